"""Where runs end, and with which status."""

import pytest
import torch
from known import MODES, Smoothing, finish

from maid_torch import BilevelProblem, MAIDOptimizer


@pytest.fixture(scope="module")
def optimum():
    return Smoothing(penalty=0.05).optimum()


def assert_reaches(optimum, case, **options):
    optimizer = case.train(**options)
    assert optimizer.status == "converged"
    torch.testing.assert_close(case.theta.detach().cpu().double(), optimum, atol=2e-3, rtol=0)
    return optimizer


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1.0, 1e6, 1e20])
def test_the_scale_of_the_loss_does_not_matter(optimum, device, dtype, scale):
    assert_reaches(optimum, Smoothing(0, dtype, device, scale, penalty=0.05))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(optimum, size):
    assert_reaches(optimum, Smoothing(dtype=torch.float32, size=size, penalty=0.05 * size**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"eps": 1e6},
        {"eps": 1e-20},
        {"delta": 1e6},
        {"step_size": 1e-12},
        {"step_size": 1e12},
        {"direction": "gradient"},
        {"direction": "gradient", "eps": 1e6, "step_size": 50.0},
        {"direction": "gradient", "eps": 1e-12, "step_size": 0.01},
    ],
    ids=str,
)
def test_first_guesses_do_not_matter(optimum, options):
    assert_reaches(optimum, Smoothing(penalty=0.05), **options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(-15.0, -15.0), (6.0, -8.0)])
def test_a_far_start_reaches_the_optimum(optimum, start):
    assert_reaches(optimum, Smoothing(penalty=0.05, start=start))


@pytest.mark.slow
def test_the_papers_accuracy_both_shrinks_and_grows():
    case, asked = Smoothing(penalty=0.05), []
    problem = case.problem(solver="fista")
    optimizer = MAIDOptimizer([case.theta], direction="gradient", eps=1e-4)
    while not optimizer.done:
        asked.append(optimizer.eps)
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert asked[:2] == pytest.approx([1e-4, 1.25e-4])
    assert min(asked) < 1e-6


def test_the_papers_step_is_along_the_gradient_with_its_constants():
    case = Smoothing()
    problem, before, gradient = case.problem(), case.theta.detach().clone(), case.exact_gradient()
    optimizer = MAIDOptimizer(
        [case.theta], direction="gradient", eps=1e-9, step_size=0.1, step_growth=1.5
    )
    optimizer.step(lambda: problem.solve(optimizer.eps))
    torch.testing.assert_close(case.theta.detach(), before - 0.1 * gradient)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert optimizer.history[1]["step_size"] == pytest.approx(0.15)


def scalar_problem(start, upper, lower=None, dtype=torch.float64):
    theta = torch.nn.Parameter(torch.tensor(start, dtype=dtype))
    lower = lower or (lambda x, theta: 0.5 * (x - theta).square())
    problem = BilevelProblem(
        lambda x: lower(x, theta), upper, torch.zeros(1, dtype=dtype), mu=1.0, upper_lipschitz=2.0
    )
    return theta, problem


def test_each_search_restarts_from_the_first_guess():
    theta, problem = scalar_problem(1.0, lambda x: x.square())
    optimizer = MAIDOptimizer([theta], direction="gradient", step_size=7.0, max_backtracks=1)
    tried = []

    def closure():
        if theta not in (0, 1, 2):  # The start, and the probes of the loss's scale.
            tried.append((1 - theta.item()) / 2)
        return problem.certify(theta[None] + 0.5 * min(optimizer.eps, 1e-3))

    optimizer.step(closure)
    assert tried == pytest.approx([7, 7, 3.5, 7, 3.5, 1.75, 7, 3.5, 1.75, 0.875], rel=1e-3)


@pytest.mark.parametrize("direction", MODES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "upper",
    [lambda x: (x - 2).square() + 1, lambda x: (x - 2).square(), lambda x: 0 * x],
    ids=["positive", "zero", "constant"],
)
def test_a_start_at_the_optimum_converges_at_once(direction, dtype, upper):
    theta, problem = scalar_problem(2.0, upper, dtype=dtype)
    optimizer = MAIDOptimizer([theta], direction=direction)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert (optimizer.status, theta.item()) == ("converged", 2.0)
    assert optimizer.work < 100


@pytest.mark.parametrize("direction", MODES)
def test_a_start_at_an_inexact_optimum_converges_promptly(optimum, direction):
    optimizer = assert_reaches(
        optimum, Smoothing(penalty=0.05, start=optimum.tolist()), direction=direction
    )
    assert len(optimizer.history) <= 5
    assert optimizer.work < 2000


@pytest.mark.parametrize(("start", "offset"), [(20.0, 0.0), (2.0, 1e6)])
def test_neither_a_steep_start_nor_an_offset_passes_for_convergence(start, offset):
    theta, problem = scalar_problem(
        start,
        lambda x: (x - 1).square() + offset,
        lambda x, theta: 0.5 * (x - theta.exp()).square(),
    )
    finish(MAIDOptimizer([theta]), problem)
    assert theta.item() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("direction", MODES)
def test_a_solver_that_fails_is_never_reported_as_convergence(direction):
    case = Smoothing()
    problem = case.problem()
    optimizer = MAIDOptimizer([case.theta], direction=direction)
    # At the clean signal the upper loss and its gradient are zero, so z is zero as well.
    optimizer.step(lambda: problem.certify(case.clean))
    assert optimizer.status == "precision limit"
    assert case.theta.tolist() == [-1, -1]


@pytest.mark.parametrize("direction", MODES)
@pytest.mark.parametrize("budget", [0.5, 3, 100])
def test_the_budget_is_never_exceeded(direction, budget):
    case = Smoothing()
    problem = case.problem()
    optimizer = MAIDOptimizer([case.theta], direction=direction, budget=budget)
    finish(optimizer, problem)
    assert optimizer.status == "budget spent"
    assert budget - 1 <= optimizer.work <= budget
    assert optimizer.work == pytest.approx(problem.work)
    record = optimizer.history[-1]
    assert record["loss_lower"] <= case.exact() <= record["loss_upper"]
