import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, error_bound, hypergradient

from maid_torch import BilevelProblem, ErrorConstants
from maid_torch.outer.parameters import Parameters


def view(*tensors):
    return Parameters([{"params": tensors}])


@pytest.mark.slow
@given(seed=st.integers(0, 1000), convex=st.booleans(), chunk_size=st.sampled_from([1, 2, None]))
def test_matches_the_closed_form(device, seed, convex, chunk_size):
    case = Smoothing(seed, device=device, convex=convex, direct=0.2, penalty=0.1)
    solution = case.problem(chunk_size=chunk_size).solve(1e-11)
    z = hypergradient(solution, view(case.theta), 1e-11).z
    torch.testing.assert_close(z, case.exact_gradient(), atol=1e-9, rtol=0)


def softplus_problem(device="cpu"):
    layer = torch.nn.Linear(4, 3).to(device, torch.float64)
    y, target = torch.randn(2, 5, 4, dtype=torch.float64).to(device)

    def lower(x, y, target):
        return 0.5 * (x - y).square().sum(1) + torch.nn.functional.softplus(2 * layer(x)).sum(1)

    def upper(x, y, target):
        return 0.5 * (x - target).square().sum(1)

    problem = BilevelProblem(lower, upper, y, (y, target), mu=1.0, upper_lipschitz=1.0)
    return problem, view(*layer.parameters())


def test_matches_finite_differences(device):
    problem, parameters = softplus_problem(device)
    theta = parameters.read()
    z = hypergradient(problem.solve(1e-12), parameters, 1e-12).z
    for i, move in enumerate(1e-5 * torch.eye(len(theta), dtype=torch.float64)):
        losses = []
        for point in (theta + move, theta - move):
            parameters.write(point)
            losses.append(problem.solve(1e-13).loss)
        assert z[i].item() == pytest.approx((losses[0] - losses[1]) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("accuracy", [0.3, 1e-2, 1e-5])
def test_estimated_omega_covers_the_error_and_shrinks_with_it(accuracy):
    problem, parameters = softplus_problem()
    solution = problem.solve(accuracy)
    gradient = hypergradient(solution, parameters, accuracy)
    omega, constants = error_bound(solution, gradient, parameters)
    exact = hypergradient(problem.solve(1e-13), parameters, 1e-13).z
    assert (gradient.z - exact).norm() <= omega <= 50 * accuracy
    assert constants["mixed_lipschitz"] > 0
    assert constants["inverse_hessian_lipschitz"] > 0
    assert constants["direct_lipschitz"] == 0


def linear_problem(**options):
    matrix = torch.diag(torch.tensor([5.0, 1.0, 0.5], dtype=torch.float64))
    theta = torch.nn.Parameter(torch.ones(3, dtype=torch.float64))
    problem = BilevelProblem(
        lambda x: (x - matrix @ theta).square().sum(1),
        lambda x: 0.5 * (x - theta).square().sum(1),
        torch.zeros(1, 3, dtype=torch.float64),
        mu=2.0,
        upper_lipschitz=1.0,
        **options,
    )
    return problem, view(theta)


def test_estimates_find_known_constants():
    problem, parameters = linear_problem()
    solution = problem.solve(100.0)
    gradient = hypergradient(solution, parameters, 1e-9)
    _, constants = error_bound(solution, gradient, parameters)
    expected = {
        "mixed_norm": 10,
        "mixed_lipschitz": 0,
        "inverse_hessian_lipschitz": 0,
        "direct_lipschitz": 1,
    }
    assert constants == pytest.approx(expected, abs=1e-3)


def test_supplied_constants_give_the_theorem_and_cost_nothing():
    problem, parameters = linear_problem(error_constants=ErrorConstants(10, 2, 3, 4))
    solution = problem.solve(100.0)
    gradient = hypergradient(solution, parameters, 100.0)
    work = problem.work
    omega, _ = error_bound(solution, gradient, parameters)
    eps, delta, slope, mu = solution.eps, gradient.delta, 3**0.5, 2
    c = 10 / mu + 3 * slope * 10 + 2 * slope / mu
    assert omega == pytest.approx(c * eps + 10 / mu * delta + 2 / mu * eps**2 + 4 * eps)
    assert problem.work == work
