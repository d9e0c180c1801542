"""Fill in a matrix of low rank, with a nuclear norm whose weight is learned on held-out entries."""

import torch

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.terms import NuclearNorm

torch.manual_seed(0)
RIDGE = 0.01
places = torch.linspace(0, 1, 40)[:, None] * torch.tensor([3.0, 8.0, 15.0])
truth = places.sin() @ places.cos().T
noisy, draws = truth + 0.3 * torch.randn(40, 40), torch.rand(40, 40)
seen, held_out = draws < 0.4, draws > 0.9

log_weight = torch.nn.Parameter(torch.tensor(2.0))
problem = BilevelProblem(
    lambda x: 0.5 * ((x - noisy)[seen].square().sum() + RIDGE * x.square().sum()),
    lambda x: 0.5 * (x - noisy)[held_out].square().sum(),
    torch.zeros(40, 40),
    mu=RIDGE,
    upper_lipschitz=1.0,
    nonsmooth=NuclearNorm(lambda: log_weight.exp()),
)
first = problem.solve(1e-2).x
optimizer = MAIDOptimizer([log_weight], budget=1000)
optimizer.minimize(problem)
last = problem.solve(1e-2).x
before, after = ((x - truth).square().mean().sqrt() for x in (first, last))
print(f"Weight {log_weight.exp():.2f}. Error: {before:.2f} at the start, {after:.2f} at the end.")
