"""Plateaus, on which a small gradient is no sign of a minimum."""

import pytest
import torch
from hard import descend

from maid_torch import BilevelProblem, MAIDOptimizer


def ridges(unit, proved=False, size=6):
    """Return a problem with a log-penalty for each feature, those, and their exact loss."""
    generator = torch.Generator().manual_seed(1)
    draws = torch.randn(41, size + 1, generator=generator, dtype=torch.float64)
    features, targets = draws[1:, 1:], draws[1:, 1:] @ (0.3 * draws[0, 1:]) + draws[1:, 0]
    (a, a_valid), (b, b_valid) = (unit * features).split([12, 28]), targets.split([12, 28])
    logs = torch.nn.Parameter(torch.zeros(size).double())

    def upper(x):
        return 0.5 * (a_valid @ x - b_valid).square().sum()

    def exact(logs=logs):
        return upper(torch.linalg.solve(a.T @ a + logs.detach().exp().diag(), a.T @ b)).item()

    least, largest = torch.linalg.svdvals(a)[-1] ** 2, torch.linalg.svdvals(a_valid)[0] ** 2
    constants = {"mu": lambda: least + logs.min().exp(), "upper_lipschitz": largest}
    problem = BilevelProblem(
        lambda x: 0.5 * ((a @ x - b).square().sum() + logs.exp() @ x.square()),
        upper,
        0 * a[0],
        **constants if proved else {},
    )
    return problem, logs, exact


def downhill(exact, logs):
    """Return the least loss that one log-penalty leads to without a rise."""
    moves = torch.cat([torch.eye(len(logs)), -torch.eye(len(logs))])
    paths = torch.tensor([[exact(logs + k * move) for k in range(25)] for move in moves])
    return paths[:, 1:][(paths.diff() <= 1e-9).cummin(1).values].min().item()


@pytest.mark.slow
@pytest.mark.parametrize("proved", [False, True])
@pytest.mark.parametrize("unit", [1e-3, 30, 1e4])
def test_a_run_converges_only_where_no_penalty_leads_downhill(unit, proved):
    problem, logs, exact = ridges(unit, proved)
    descend(problem, [logs], exact, tolerance=1e-3)
    assert downhill(exact, logs) > 0.99 * exact()


@pytest.mark.slow
def test_the_result_of_minimize_hardly_depends_on_the_features_units():
    losses = []
    for unit in (1e-3, 1, 30, 1e4):
        problem, logs, exact = ridges(unit)
        MAIDOptimizer([logs]).minimize(problem)
        losses.append(exact())
    assert max(losses) < 1.02 * min(losses)


def test_max_move_holds_on_a_plateau_too():
    problem, logs, _ = ridges(1e3)
    optimizer = MAIDOptimizer([logs], max_move=0.5)
    for _ in range(3):
        before = logs.detach().clone()
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert (logs - before).abs().max() <= 0.5 + 1e-12
