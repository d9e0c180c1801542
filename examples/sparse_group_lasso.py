"""Learn a weight for each group of a sparse group Lasso, with every step proved."""

import torch
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.terms import L1, GroupL2

torch.manual_seed(0)
RIDGE = 0.01
groups = torch.arange(60) // 10
truth = torch.randn(60) * (groups < 2) * (torch.rand(60) < 0.7)  # Four groups are of no use.
features = torch.randn(1120, 60)
targets = features @ truth + torch.randn(1120)
training, validation, test = slice(60), slice(60, 120), slice(120, None)


def error(x: Tensor, rows: slice) -> Tensor:
    return (features[rows] @ x - targets[rows]).square().mean()


log_l1 = torch.nn.Parameter(torch.tensor(-3.0))
log_weights = torch.nn.Parameter(torch.full((6,), -2.0))
problem = BilevelProblem(
    lambda x: error(x, training) + 0.5 * RIDGE * x.square().sum(),
    lambda x: error(x, validation),
    torch.zeros(60),
    mu=RIDGE,
    upper_lipschitz=2 * torch.linalg.matrix_norm(features[validation], 2) ** 2 / 60,
    nonsmooth=L1(lambda: log_l1.exp()) + GroupL2(lambda: log_weights.exp(), groups),
)
first = problem.solve(1e-3).x
optimizer = MAIDOptimizer([log_l1, log_weights], budget=2000)
optimizer.minimize(problem)
last = problem.solve(1e-3).x
print(f"Test error: {error(first, test):.2f} at the start, {error(last, test):.2f} at the end.")
print("Groups in use:", groups[last != 0].unique().tolist())
