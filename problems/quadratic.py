"""The paper's least-squares problem, whose solution, loss and constants are all known."""

from dataclasses import dataclass
from typing import Literal

import torch

from maid_torch import BilevelProblem, ErrorConstants, training


@dataclass
class Config(training.Config):
    """Minimise ‖A₁x − b₁‖², where x minimises ‖A₂x + A₃θ − b₂‖²."""

    budget: float = 150_000
    dtype: Literal["float32", "float64"] = "float64"


def build(config: Config) -> training.Task:
    a1, a2, a3 = torch.rand(3, 1000, 10, dtype=torch.float64)
    x1, x2, centre = torch.rand(3, 10, dtype=torch.float64)
    noise = 0.01 * torch.randn(2, 1000, dtype=torch.float64)
    b1, b2 = a1 @ x1 + noise[0], a2 @ x2 + a3 @ centre + noise[1]
    theta = torch.ones(10, dtype=getattr(torch, config.dtype), device=config.device)
    a1, a2, a3, b1, b2 = working = [v.to(theta) for v in (a1, a2, a3, b1, b2)]
    model = torch.nn.ParameterDict({"theta": theta})

    # The minimiser is affine in θ, so the exact loss is ‖matrix θ − target‖².
    e1, e2, e3, c1, c2 = (v.cpu().double() for v in working)
    through = e1 @ torch.linalg.pinv(e2)
    matrix, target = -through @ e3, c1 - through @ c2

    def exact_loss(theta: torch.Tensor) -> float:
        return (matrix @ theta.detach().cpu().double() - target).square().sum().item()

    curvatures = 2 * torch.linalg.svdvals(e2).square()
    problem = BilevelProblem(
        lambda x: (x @ a2.T + a3 @ model["theta"] - b2).square().sum(1),
        lambda x: (x @ a1.T - b1).square().sum(1),
        theta.new_zeros(1, 10),
        mu=curvatures[-1].item(),
        lower_lipschitz=curvatures[0].item(),
        upper_lipschitz=2 * torch.linalg.matrix_norm(e1, 2).item() ** 2,
        upper_convex=True,
        error_constants=ErrorConstants(2 * torch.linalg.matrix_norm(e2.T @ e3, 2).item(), 0, 0, 0),
    )
    return training.Task(
        model,
        problem,
        exact_loss=lambda: exact_loss(model["theta"]),
        optimal_loss=exact_loss(torch.linalg.pinv(matrix) @ target),
    )
