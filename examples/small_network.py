"""Learn the weight decay of a small network, whose training loss has many local minima."""

import torch
from torch import Tensor, nn
from torch.func import functional_call

from maid_torch import BilevelProblem, MAIDOptimizer

torch.manual_seed(0)
inputs = 4 * torch.rand(3, 40, 1, dtype=torch.float64) - 2
targets = (2 * inputs).sin() + 0.2 * torch.randn_like(inputs)
training, validation, test = zip(inputs, targets, strict=True)

network = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1)).double()
log_decay = nn.Parameter(torch.tensor(-3.5, dtype=torch.float64))


def error(weights: dict[str, Tensor], inputs: Tensor, targets: Tensor) -> Tensor:
    return (functional_call(network, weights, inputs) - targets).square().mean()


def lower(weights: dict[str, Tensor]) -> Tensor:
    return error(weights, *training) + log_decay.exp() * sum(
        w.square().sum() for w in weights.values()
    )


problem = BilevelProblem(
    lower, lambda w: error(w, *validation), dict(network.named_parameters()), convex=False
)
first = problem.solve(1e-2).x
optimizer = MAIDOptimizer([log_decay], tolerance=1e-2)
status = optimizer.minimize(problem)
last = problem.solve(1e-2).x

print(f"{status}: weight decay {log_decay.exp():.2g}")
print(f"Test error: {error(first, *test):.3f} at the start, {error(last, *test):.3f} now.")
