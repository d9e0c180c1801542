import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, finish

from maid_torch import BilevelProblem, MAIDOptimizer


@given(
    seed=st.integers(0, 1000),
    eps=st.sampled_from([10.0, 0.1, 1e-4, 1e-10]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    solver=st.sampled_from(["lbfgs", "fista"]),
    convex=st.booleans(),
)
def test_solve_keeps_its_promises(device, seed, eps, dtype, solver, convex):
    case = Smoothing(seed, dtype, device, convex=convex)
    solution = case.problem(solver=solver).solve(eps)
    assert solution.converged
    assert (solution.x.cpu() - case.minimiser()).norm(dim=1).max() <= solution.eps <= eps
    assert solution.loss_lower <= case.exact() <= solution.loss_upper


@pytest.mark.parametrize(("convex", "low"), [(True, 8 - 4 * 3), (False, 8 - 4 * 3 - 4.5)])
def test_the_interval_spans_the_ball_downhill_of_the_point(convex, low):
    problem = BilevelProblem(
        lambda x: (x - 1).square(),
        lambda x: 0.5 * x.square(),
        torch.zeros(1),
        mu=2.0,
        upper_lipschitz=1.0,
        upper_convex=convex,
    )
    solution = problem.certify(torch.tensor([4.0]))
    found = solution.eps, solution.loss_lower, solution.loss, solution.loss_upper
    assert found == pytest.approx((3, low, 8, 8 + 4.5))  # The minimiser lies between 1 and 4.


def test_a_residual_that_rounds_to_zero_does_not_close_the_interval():
    third = torch.tensor(1 / 3)  # 3 · third − 1 is zero in float32, and only there.
    for use_float64 in (True, False):
        problem = BilevelProblem(
            lambda x: 1.5 * x.square() - x,
            lambda x: x,
            third[None],
            mu=3.0,
            upper_lipschitz=0.0,
            use_float64=use_float64,
        )
        solution = problem.certify(third[None])
        assert solution.loss_lower <= 1 / 3 <= solution.loss_upper


def test_float32_widens_only_when_it_must():
    problem = Smoothing(dtype=torch.float32).problem()
    assert problem.solve(1e-3).x.dtype == torch.float32
    assert problem.solve(1e-10).x.dtype == torch.float64


@pytest.mark.parametrize(("use_float64", "floor"), [(False, 1e-4), (True, 1e-13)])
def test_an_unreachable_accuracy_says_how_close_it_came(use_float64, floor):
    case = Smoothing(dtype=torch.float32)
    problem = case.problem(use_float64=use_float64)
    solution = problem.solve(1e-30)
    assert (solution.converged, solution.status) == (False, "stalled")
    assert 1e-30 < solution.eps < floor
    assert solution.loss_lower <= case.exact() <= solution.loss_upper
    assert problem.work < 300


def test_the_iteration_limit_is_reported():
    assert Smoothing().problem(max_iterations=2).solve(1e-9).status == "iteration limit"


def test_code_that_cannot_run_in_float64_stays_in_float32():
    case = Smoothing(dtype=torch.float32)

    def lower(x, *data):
        if x.dtype != torch.float32:
            raise RuntimeError("expected scalar type Float but found Double")
        return case.lower(x, *data)

    with pytest.warns(UserWarning, match="does not run in float64"):
        assert case.problem(lower=lower).solve(1e-3).converged


def test_work_counts_every_sample_evaluated_and_drops_those_that_are_done():
    case, sizes = Smoothing(), []

    def lower(x, *data):
        sizes.extend([len(x)] * x.requires_grad)  # A value alone is no work.
        return case.lower(x, *data)

    start = case.noisy.clone()
    start[0] = case.minimiser()[0]
    problem = case.problem(lower=lower, x0=start)
    problem.solve(1e30)
    sizes.clear()
    problem.solve(1e-8)
    assert problem.work - 1 == pytest.approx(sum(sizes) / 3)
    assert max(sizes[1:]) == 2


def test_a_second_solve_starts_warm():
    problem = Smoothing().problem()
    problem.solve(1e-8)
    work = problem.work
    problem.solve(1e-8)
    assert problem.work == work + 1


def test_functions_may_close_over_a_value_for_each_sample():
    y, weights = torch.ones(3, 2), torch.nn.Parameter(torch.tensor([0.5, 2.0, 7.0]))
    problem = BilevelProblem(
        lambda x, y: (x - y).square().sum(1) + weights * x.square().sum(1),
        lambda x, y: (x - 0.25).square().sum(1),
        y,
        y,
        mu=2.0,
        upper_lipschitz=2.0,
    )
    finish(MAIDOptimizer([{"params": [weights], "bounds": (0, None)}]), problem)
    assert weights.tolist() == pytest.approx([3, 3, 3], abs=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 0.0}, "`mu` must be positive"),
        ({"mu": math.nan}, "`mu` must be positive"),
        ({"upper_lipschitz": -1.0}, "`upper_lipschitz`"),
        ({"solver": "newton"}, "`solver`"),
        ({"chunk_size": 0}, "`chunk_size`"),
        ({"x0": torch.zeros(3, 12, dtype=torch.int64)}, "`x0` must be a float32 or float64"),
        ({"x0": torch.full((3, 12), math.nan)}, "`x0` is not finite"),
        ({"x0": torch.zeros(0, 12)}, "one or more samples"),
        ({"data": (torch.zeros(3, 12), torch.zeros(4, 12))}, r"`data\[1\]` has shape \(4, 12\)"),
        ({"lower": lambda x, *data: x.square().sum()}, r"`lower` must return .* shape \(3,\)"),
        ({"upper": lambda x, *data: x.square()}, r"`upper` must return .* shape \(3, 12\)"),
        ({"upper": lambda x, *data: 1.0}, "`upper` must return a tensor"),
        ({"penalty": lambda: torch.ones(2)}, "single numbers"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Smoothing().problem(**options).solve(0.1)


def test_certify_and_solve_check_their_arguments():
    problem = Smoothing().problem()
    with pytest.raises(ValueError, match=r"shape \(3, 11\)"):
        problem.certify(torch.zeros(3, 11))
    with pytest.raises(ValueError, match="`eps`"):
        problem.solve(math.nan)
