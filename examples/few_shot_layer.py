"""Learn features on a stream of tasks with Adam, so that five points suffice to fit a new one."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch import Argmin

torch.manual_seed(0)
SHOTS = 5
features = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 8))


def tasks(count: int) -> tuple[Tensor, Tensor]:
    """Draw sine waves of random height and phase, with 30 points of each."""
    inputs, (height, phase) = 6 * torch.rand(count, 30, 1) - 3, torch.rand(2, count, 1)
    return inputs, (0.5 + height) * (1.5 * inputs[..., 0] + 6.3 * phase).sin()


def fit(head: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Each task's energy: a robust loss, which has no closed form, and a ridge term."""
    misfit = (a @ head[..., None])[..., 0] - b
    return (1 + misfit.square()).sqrt().sum(1) + 0.05 * head.square().sum(1)


layer = Argmin(fit)


def predict(inputs: Tensor, targets: Tensor) -> Tensor:
    """Fit each task's head to its first few points, and return its values at all of them."""
    a = features(inputs)
    head = layer(torch.zeros(len(a), 8), (a[:, :SHOTS], targets[:, :SHOTS]))
    return (a @ head[..., None])[..., 0]


def error(inputs: Tensor, targets: Tensor) -> Tensor:
    return F.mse_loss(predict(inputs, targets)[:, SHOTS:], targets[:, SHOTS:])


test = tasks(100)
before = error(*test).item()
optimizer = torch.optim.Adam(features.parameters(), 0.05)
for _ in range(60):
    optimizer.zero_grad()
    error(*tasks(16)).backward()
    optimizer.step()
after = error(*test).item()
print(f"Squared error on new tasks: {before:.3f} before training, {after:.3f} after.")
