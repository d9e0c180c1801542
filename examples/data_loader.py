"""Learn a small network that sets the smoothing of signals, from a DataLoader with fresh noise."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from maid_torch import BilevelProblem, MAIDOptimizer, argmin

torch.manual_seed(0)


class Steps(Dataset[tuple[Tensor, Tensor]]):
    """Signals that are flat between a few jumps. Each gets new noise whenever it is read."""

    def __init__(self, count: int) -> None:
        self.clean = (torch.randn(count, 64) * (torch.rand(count, 64) < 0.06)).cumsum(1)

    def __len__(self) -> int:
        return len(self.clean)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.clean[index] + 0.2 * torch.randn(64), self.clean[index]


network = nn.Sequential(nn.Conv1d(1, 8, 7, padding=3), nn.SiLU(), nn.Conv1d(8, 1, 1))


def lower(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
    weights = 8 * network(3 * noisy.diff()[:, None])[:, 0].sigmoid()
    return 0.5 * ((x - noisy).square().sum(1) + (weights * x.diff().square()).sum(1))


def upper(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
    return 0.5 * (x - clean).square().sum(1)


def first_guess(noisy: Tensor, clean: Tensor) -> Tensor:
    return noisy


def look(moment: Mapping[str, Any]) -> None:
    with torch.no_grad():
        x = argmin(lower, test[0], test, mu=1.0, eps=1e-2)
    curve.append((moment["work"], upper(x, *test).mean().item()))


proof, test = (next(iter(DataLoader(Steps(count), count))) for count in (32, 100))
loader = DataLoader(Steps(10_000), batch_size=64, shuffle=True)
problem = BilevelProblem(
    lower, upper, first_guess, proof, stream=loader, mu=1.0, upper_lipschitz=1.0
)
curve: list[tuple[float, float]] = []
look({"work": 0})
optimizer = MAIDOptimizer(network.parameters(), budget=500)
status = optimizer.minimize(problem, callback=look)
print(f"{status}: the test loss fell from {curve[0][1]:.3f} to {curve[-1][1]:.3f}.")
