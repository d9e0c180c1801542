"""Find the conductivity k in −(k u′)′ = f from noisy temperatures, through its energy."""

import torch
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer, argmin

torch.manual_seed(0)
CELLS = 40
nodes, middles = torch.linspace(0, 1, CELLS + 1)[1:-1], (torch.arange(CELLS) + 0.5) / CELLS
sources = 100 * (-((nodes - torch.linspace(0.1, 0.9, 5)[:, None]) / 0.08).square()).exp()
true_log_k = (-((middles - 0.35) / 0.12).square()).exp() - 0.5 * (middles > 0.7)


def energy(u: Tensor, f: Tensor, log_k: Tensor) -> Tensor:
    """Its minimiser solves the equation, with u = 0 at both ends. Each source is a sample."""
    slopes = CELLS * torch.nn.functional.pad(u, (1, 1)).diff()
    return (0.5 * (log_k.exp() * slopes.square()).sum(1) - (f * u).sum(1)) / CELLS


measured = argmin(lambda u, f: energy(u, f, true_log_k), 0 * sources, sources)
measured += 0.01 * torch.randn_like(measured)
log_k = torch.nn.Parameter(torch.zeros(CELLS))
problem = BilevelProblem(
    lambda u, f, measured: energy(u, f, log_k),
    lambda u, f, measured: (u - measured).square().sum(1),
    0 * sources,
    (sources, measured),
    penalty=lambda: 0.005 * log_k.diff().square().sum(),
)
status = MAIDOptimizer([log_k]).minimize(problem)
error = (log_k - true_log_k).norm() / true_log_k.norm()
print(f"{status}: the relative error of log k is {error:.1%}.")
