"""Implicit MAML: learn the weights from which a ReLU network adapts to a new sine wave."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from maid_torch import Argmin

torch.manual_seed(0)
SHOTS, PULL = 10, 2.0
network = nn.Sequential(nn.Linear(1, 40), nn.ReLU(), nn.Linear(40, 40), nn.ReLU(), nn.Linear(40, 1))
shared = dict(network.named_parameters())
predict = torch.vmap(lambda weights, inputs: functional_call(network, weights, inputs))


def tasks(count: int) -> tuple[Tensor, Tensor]:
    """Draw sine waves of random height and phase, with 40 points of each."""
    inputs, (height, phase) = 10 * torch.rand(count, 40, 1) - 5, torch.rand(2, count, 1, 1)
    return inputs, (0.1 + 4.9 * height) * (inputs + torch.pi * phase).sin()


def energy(weights: dict[str, Tensor], inputs: Tensor, targets: Tensor) -> Tensor:
    """Each task's squared error, and a pull towards the shared weights."""
    distance = sum((weights[name] - shared[name]).square().flatten(1).sum(1) for name in shared)
    return (predict(weights, inputs) - targets).square().mean((1, 2)) + PULL / 2 * distance


layer = Argmin(energy, iterations=16)


def adapt(inputs: Tensor, targets: Tensor) -> dict[str, Tensor]:
    start = {name: w.detach().expand(len(inputs), *w.shape) for name, w in shared.items()}
    return layer(start, (inputs[:, :SHOTS], targets[:, :SHOTS]))


def error(inputs: Tensor, targets: Tensor) -> Tensor:
    return F.mse_loss(predict(adapt(inputs, targets), inputs[:, SHOTS:]), targets[:, SHOTS:])


test = tasks(100)
before = error(*test).item()
optimizer = torch.optim.Adam(network.parameters(), 0.02, (0.8, 0.99))
for _ in range(300):
    optimizer.zero_grad()
    error(*tasks(8)).backward()
    nn.utils.clip_grad_norm_(network.parameters(), 10.0)
    optimizer.step()
after = error(*test).item()
print(f"Squared error on new tasks: {before:.2f} before training, {after:.2f} after.")
