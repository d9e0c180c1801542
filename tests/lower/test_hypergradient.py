import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, error_bound, hypergradient

from maid_torch import BilevelProblem, ErrorConstants, MAIDOptimizer
from maid_torch.outer.parameters import Parameters
from maid_torch.terms import GroupL2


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


def least_squares(seed, dtype):
    """½‖Ax − Bθ − y‖² under ½‖x − c‖², with its true constants and its exact gradient."""
    generator = torch.Generator().manual_seed(seed)
    a, b, y, c = (torch.randn(n, 6, generator=generator).to(dtype) for n in (6, 4, 3, 3))
    a, theta = a + 3 * torch.eye(6), torch.nn.Parameter(torch.ones(4, dtype=dtype))
    inverse, wide = a.double().inverse(), b.double()
    gradient = (((theta.double() @ wide + y) @ inverse - c) @ inverse.T @ wide.T).mean(0)
    problem = BilevelProblem(
        lambda x, y, c: 0.5 * (x @ a - theta @ b - y).square().sum(1),
        lambda x, y, c: 0.5 * (x - c).square().sum(1),
        0 * y,
        (y, c),
        mu=torch.linalg.svdvals(a.double())[-1].item() ** 2,
        upper_lipschitz=1.0,
        error_constants=ErrorConstants(torch.linalg.norm(wide @ a.double().T, 2).item(), 0, 0, 0),
    )
    return problem, theta, gradient.detach()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
def test_with_the_true_constants_omega_bounds_the_error_at_every_accuracy(seed, dtype):
    for eps in (100, 1, 1e-2, 1e-5, 1e-11):
        for delta in (100, 0.1, 1e-4, 1e-11):
            problem, theta, exact = least_squares(seed, dtype)
            (z,), omega = problem.hypergradient(problem.solve(eps), [theta], delta)
            assert (z.dtype, theta.grad) == (dtype, None)
            assert (z - exact).norm() <= omega
    assert omega < 1e-6 * exact.norm()


def test_the_history_has_the_omega_that_a_user_gets_for_the_same_work():
    (problem, theta, _), (other, start, _) = (least_squares(0, torch.float64) for _ in "ab")
    optimizer = MAIDOptimizer([theta], direction="gradient", eps=1e-4)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    solution = other.solve(1e-4)
    before = other.work
    (z,), omega = other.hypergradient(solution, [start], 1e-4)
    record = optimizer.history[0]
    assert (record["omega"], record["grad_norm"]) == pytest.approx((omega, z.norm().item()))
    assert 2 <= other.work - before < record["work"] - before
    optimizer = MAIDOptimizer([start])
    optimizer.step(lambda: other.solve(optimizer.eps))
    assert math.isnan(optimizer.history[0]["omega"])


@pytest.mark.parametrize("mu", [1.0, None])
@pytest.mark.parametrize("kind", ["l1", "group"])
def test_a_terms_weight_gets_its_gradient(kind, mu):
    y = torch.tensor([[3.0, -4.0], [0.1, 0.2]], dtype=torch.float64)
    weight = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
    term = {"l1": weight} if kind == "l1" else {"nonsmooth": GroupL2(weight, [0, 0])}
    lower, upper = lambda x, y: 0.5 * (x - y).square().sum(1), lambda x, y: 0.5 * (x * x).sum(1)
    problem = BilevelProblem(lower, upper, y, y, mu=mu, **term)
    solution = problem.solve(1e-9)
    (z,), omega = problem.hypergradient(solution, [weight], 1e-9)
    assert z.item() == pytest.approx(-5 / 2 if kind == "l1" else -4 / 2)
    assert omega < 1e-5
    weight.data += 1e-9
    with pytest.raises(ValueError, match="have moved"):
        problem.hypergradient(solution, [weight], 1e-9)


def test_params_come_as_an_optimizer_takes_them():
    case, frozen, unused = Smoothing(), torch.ones(3), torch.ones(2, 2, requires_grad=True)
    problem = case.problem()
    solution, groups = problem.solve(1e-9), [{"params": frozen}, {"params": [unused, case.theta]}]
    for params in (groups, iter([frozen, unused, case.theta]), [("a", unused), ("b", case.theta)]):
        with torch.no_grad():
            (*others, z), omega = problem.hypergradient(solution, params, 1e-9, bound=False)
        torch.testing.assert_close(z, case.exact_gradient())
        assert torch.equal(others[-1], 0 * unused)
        assert math.isnan(omega)


def test_a_solution_must_be_of_this_problem_at_these_parameters():
    case = Smoothing()
    problem, params = case.problem(), [case.theta]
    solution = problem.solve(0.1)
    for delta in (0, -1, math.nan):
        with pytest.raises(ValueError, match="`delta` must be positive"):
            problem.hypergradient(solution, params, delta)
    with pytest.raises(ValueError, match="another problem"):
        case.problem().hypergradient(solution, params, 0.1)
    with pytest.raises(TypeError, match="what `solve` or `certify` returned"):
        problem.hypergradient(solution.x, params, 0.1)
    start = case.theta.detach().clone()
    case.theta.data[1] += 1e-12
    with pytest.raises(ValueError, match="have moved"):
        problem.hypergradient(solution, params, 0.1)
    problem.solve(0.1)
    case.theta.data = start  # A line search comes back to its start.
    assert problem.hypergradient(solution, params, 0.1)[1] < math.inf
    case.theta = torch.nn.Parameter(start + 1)
    with pytest.raises(ValueError, match="have moved"):
        problem.hypergradient(solution, [case.theta], 0.1)
