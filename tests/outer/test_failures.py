"""Bad problems name their cause, and nothing that goes wrong loses the last accepted state."""

import math

import pytest
import torch
from known import MODES, Smoothing, finish

from maid_torch import BilevelProblem, MAIDOptimizer

pytestmark = pytest.mark.parametrize("direction", MODES)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["lower", "upper", "mu", "penalty"])
def test_a_trial_point_that_is_not_finite_backtracks(direction, where):
    theta = torch.nn.Parameter(torch.tensor(0.3))
    visited = []

    def poison(name):
        visited.append(theta.item())
        return math.nan if name == where and theta < 0 else 0.0

    problem = BilevelProblem(
        lambda x: 0.5 * (x - theta).square() + poison("lower"),
        lambda x: (x - 0.1).square() + 1 + poison("upper"),
        torch.zeros(1),
        mu=lambda: 1.0 + poison("mu"),
        upper_lipschitz=2.0,
        penalty=lambda: torch.tensor(poison("penalty")),
    )
    optimizer = MAIDOptimizer([theta], direction=direction)
    finish(optimizer, problem)
    assert min(visited) < 0
    assert (optimizer.status, theta.item()) == ("converged", pytest.approx(0.1, abs=1e-4))


def first_step(direction, case, **options):
    problem, optimizer = case.problem(**options), MAIDOptimizer([case.theta], direction=direction)
    optimizer.step(lambda: problem.solve(optimizer.eps))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": lambda x, *data: (x - 100).log().sum(1)}, "lower level's energy .* not finite"),
        ({"upper": lambda x, *data: math.inf * x.sum(1)}, "upper loss .* not finite"),
        ({"penalty": lambda: torch.tensor(math.inf)}, "penalty is not finite"),
        ({"mu": lambda: -1.0}, "`mu` is -1"),
    ],
)
def test_a_start_that_is_not_finite_raises(direction, options, message):
    with pytest.raises(FloatingPointError, match=message):
        first_step(direction, Smoothing(), **options)


def test_parameters_that_are_not_finite_raise(direction):
    with pytest.raises(FloatingPointError, match="parameters: they are not finite"):
        first_step(direction, Smoothing(start=(math.nan, 0.0)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solver", ["lbfgs", "fista"])
def test_wrong_curvature_raises(direction, dtype, solver):
    case = Smoothing(dtype=dtype)
    with pytest.raises(ValueError, match="negative curvature"):
        first_step(direction, case, solver=solver, lower=lambda *a: -case.lower(*a))
    with pytest.raises(ValueError, match="below `mu` = 4"):
        first_step(direction, case, solver=solver, mu=4.0)
    assert case.theta.tolist() == [-1, -1]


def test_the_adjoint_sees_a_saddle_that_the_lower_solver_starts_on(direction):
    case = Smoothing()
    with pytest.raises(ValueError, match="negative curvature"):
        first_step(direction, case, lower=lambda *a: -case.lower(*a), x0=case.minimiser())


def test_a_loss_that_no_parameter_reaches_raises(direction):
    case = Smoothing()
    problem = case.problem()
    for params in ([torch.nn.Parameter(torch.ones(2))], [case.theta.requires_grad_(False)]):
        optimizer = MAIDOptimizer(params, direction=direction)
        with pytest.raises(ValueError, match="No parameter reaches the loss"):
            optimizer.step(lambda o=optimizer: problem.solve(o.eps))


def test_a_closure_must_return_a_solution(direction):
    optimizer = MAIDOptimizer([Smoothing().theta], direction=direction)
    with pytest.raises(TypeError, match=r"must return problem\.solve"):
        optimizer.step(lambda: torch.zeros(()))


@pytest.mark.slow
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_in_the_closure_leaves_no_trace(direction, error):
    def run(fail):
        case = Smoothing(dtype=torch.float32)
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta], direction=direction)
        for _ in range(4):
            accepted = case.theta.detach().clone()

            def failing(accepted=accepted):
                solution = problem.solve(optimizer.eps)
                if not torch.equal(case.theta, accepted):
                    raise error
                return solution

            if fail:
                with pytest.raises(error):
                    optimizer.step(failing)
                assert torch.equal(case.theta, accepted)
            optimizer.step(lambda: problem.solve(optimizer.eps))
        return case.theta.tolist(), [record["loss"] for record in optimizer.history]

    assert run(fail=True) == run(fail=False)


@pytest.mark.slow
def test_a_failed_search_restores_the_parameters(direction):
    case = Smoothing(dtype=torch.float32, start=(0.1, -0.7))
    start = case.theta.detach().clone()
    # Any move costs more than it gains, and autograd cannot see that.
    problem = case.problem(penalty=lambda: 100.0 * (case.theta != start).any())
    optimizer = MAIDOptimizer(
        [case.theta], direction=direction, step_shrink=0.1, accuracy_shrink=0.1
    )
    loss = optimizer.step(lambda: problem.solve(optimizer.eps))
    assert optimizer.done
    assert optimizer.status == "precision limit"
    assert torch.equal(case.theta, start)
    assert loss.item() == pytest.approx(case.exact().item())
