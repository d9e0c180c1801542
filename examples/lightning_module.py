"""MAIDOptimizer under Lightning's manual optimisation."""

from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from maid_torch import BilevelProblem, MAIDOptimizer


class Smoother(lightning.LightningModule):
    """Learns how strongly to smooth noisy signals. One training step is one step of MAID."""

    def __init__(self, noisy: Tensor, clean: Tensor) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.log_weight = torch.nn.Parameter(torch.tensor(-3.0))
        self.noisy, self.clean = torch.nn.Buffer(noisy), torch.nn.Buffer(clean)
        self.saved_problem: dict[str, Any] | None = None

    def lower(self, x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - noisy).square().sum(1) + self.log_weight.exp() * x.diff().square().sum(1)

    def upper(self, x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - clean).square().sum(1)

    def configure_optimizers(self) -> MAIDOptimizer:
        return MAIDOptimizer(self.parameters())

    def train_dataloader(self) -> DataLoader[int]:
        # MAID takes the whole training set at every step, so an epoch is one dummy batch.
        return DataLoader([0])  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        # By now Lightning has moved the buffers to their device.
        data = self.noisy, self.clean
        self.problem = BilevelProblem(
            self.lower, self.upper, self.noisy, data, mu=1.0, upper_lipschitz=1.0, upper_convex=True
        )
        if self.saved_problem:
            self.problem.load_state_dict(self.saved_problem)

    def training_step(self, batch: Tensor) -> None:
        optimizer: Any = self.optimizers()
        loss = optimizer.step(closure=lambda: self.problem.solve(optimizer.eps))
        self.log("loss", loss.item(), prog_bar=True, batch_size=1)
        self.trainer.should_stop = optimizer.done

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.problem.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.saved_problem = checkpoint["problem"]


if __name__ == "__main__":
    clean = 0.1 * torch.randn(8, 64).cumsum(1)
    module = Smoother(clean + 0.3 * torch.randn_like(clean), clean)
    lightning.Trainer(devices=1, max_epochs=100, logger=False, enable_checkpointing=False).fit(
        module
    )
    print(f"The learned weight is {module.log_weight.exp().item():.3f}.")
