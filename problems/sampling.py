"""Learning the operator: which frequencies an MRI scan should sample."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from torch import Tensor

from maid_torch.imaging import FourierSampling, Reconstruction, TotalVariation, save_model
from maid_torch.training import InverseConfig, Task, image_task, load_images


@dataclass
class Config(InverseConfig):
    """Learn a sparse sampling pattern. --config FILE reads these options from YAML."""

    regularizer: ClassVar[Literal["tv"]] = "tv"  # type: ignore[misc]  # It is no option here.

    budget: float = 1500
    sparsity: float = 0.005
    """The price of a frequency at full weight, in units of the loss."""


def build(config: Config) -> Task:
    config.require("sparsity", config.sparsity > 0, "positive")
    images, size = load_images(config), config.patch_size
    # Each weight serves 2×2 frequencies. A finer pattern learns the accidents of the patches.
    operator = FourierSampling(size // 2, learn=True)
    operator.pattern.data.fill_(0.5)
    # TV stays at its best for denoising. Were it learned, it and the pattern would shrink together,
    # which cuts the penalty and loses nothing.
    regularizer = TotalVariation(channels=images.channels, sigma=images.sigma).requires_grad_(False)
    regularizer.log_weight.fill_(-2.6)
    regularizer.log_smoothing.fill_(-4.0)

    def penalty() -> Tensor:
        return config.sparsity * operator.weights(size, size).sum()

    model = Reconstruction(regularizer, operator, config.damping)
    task = image_task(config, images, model, penalty=penalty)
    task.groups = [{"params": [operator.pattern], "bounds": (0.0, 1.0)}]
    judge = task.report
    assert judge is not None

    def report(folder: Path) -> tuple[dict[str, Any], str]:
        # The penalty shrinks the weights that it keeps, but a scanner measures those in full.
        operator.in_full = True
        save_model(model, folder / "model.pt")
        results, line = judge(folder)
        return results, f"{line}\nTo learn a regulariser for it: train mri --pattern {folder}"

    task.report = report
    return task
