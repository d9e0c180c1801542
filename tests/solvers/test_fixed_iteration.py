"""The solvers of a minibatch, which take a fixed number of steps."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import scheduled

from maid_torch import BilevelProblem, Energy, MAIDOptimizer
from maid_torch.solvers.fixed_iteration import fixed_descent, fixed_solve
from maid_torch.stochastic.estimate import Estimator
from maid_torch.stochastic.length import RoundLength
from maid_torch.stochastic.plan import Plan
from maid_torch.stochastic.schedule import Schedule
from maid_torch.stochastic.update import Adam


def identity(v):
    return v


def quadratic(size):
    """Return three matrices, their product with rows, and right-hand sides."""
    root, rhs = torch.randn(3, size, size).double(), torch.randn(3, size).double()
    matrix = root @ root.mT + torch.eye(size)
    return matrix, lambda v: (matrix @ v[..., None])[..., 0], rhs


@given(size=st.integers(1, 5), scale=st.sampled_from([1e-2, 1.0, 1e3]), warm=st.booleans())
def test_the_solvers_reach_the_minimum_of_a_quadratic(size, scale, warm):
    (matrix, product, rhs), scale = quadratic(size), torch.tensor(scale).double()
    exact = torch.linalg.solve(matrix, rhs)
    guess = 3 * exact if warm else None
    solved = fixed_solve(product, rhs, guess, scale, identity, 1 if warm else size)
    torch.testing.assert_close(solved, exact)
    x, *_ = fixed_descent(lambda x: product(x) - rhs, torch.randn_like(rhs), scale, identity, 40)
    assert ((x - exact) * product(x - exact)).sum(1).max() < 1e-6


@given(size=st.integers(4, 8), solver=st.sampled_from(["descent", "solve"]))
def test_they_take_scipys_steps_and_one_more_that_is_as_long_as_the_last(size, solver):
    (matrix, product, rhs), scale = quadratic(size), torch.tensor(1e3).double()
    if solver == "solve":
        found = fixed_solve(product, rhs, None, scale, identity, 2)
    else:
        found, *_ = fixed_descent(lambda x: product(x) - rhs, 0 * rhs, scale, identity, 3)
    for a, b, x in zip(matrix.numpy(), rhs.numpy(), found.numpy(), strict=True):
        way = [scipy.sparse.linalg.cg(a, b, maxiter=n, rtol=0)[0] for n in (1, 2, 3)]
        steps, residuals = np.diff(way, axis=0), b - np.array(way[:2]) @ a
        lengths = (steps * residuals).sum(1) / (residuals**2).sum(1)
        np.testing.assert_allclose(x, way[1] + steps[1] * lengths[0] / lengths[1], atol=1e-9)


def test_a_descent_steps_back_from_outside_the_domain():
    x, one = torch.full((1, 1), 3.0), torch.ones(1, 1)
    found, *_ = fixed_descent(lambda x: x.log(), x, 100 * one, identity, 5)
    assert abs(found.item() - 1) < 0.5  # The first trial is negative.


@pytest.mark.parametrize(("x", "scale", "expected"), [(1, 0.3, 0.3), (2, 1e-9, 2e-9), (2, 5, 0.25)])
def test_the_scale_survives_a_solved_row_and_a_trial_that_rounding_swallows(x, scale, expected):
    start, scale = torch.full((1, 1), float(x)), torch.tensor(float(scale))
    found, _, scale = fixed_descent(lambda x: 4 * (x - 1), start, scale, identity, 4)
    assert scale.item() == pytest.approx(expected)
    assert 1 <= found.item() <= x


@given(seed=st.integers(0, 99))
def test_a_perfect_preconditioner_leaves_only_rounding_which_does_not_grow(seed):
    stiffness, target = torch.rand(2, 64, 3, generator=torch.Generator().manual_seed(seed)) + 0.1
    x, *_ = fixed_descent(
        lambda x: stiffness * (x - target), 0 * target, torch.ones(()), lambda v: v / stiffness, 12
    )
    torch.testing.assert_close(x, target)


def test_a_first_round_succeeds_where_mu_says_nothing_of_the_step_length(monkeypatch):
    """With gaps in the data, `mu` is a thousandth of the curvature, and the slopes saturate."""
    clean = torch.randn(64, 4).repeat_interleave(8, 1)
    noisy, seen = clean + 0.2 * torch.randn_like(clean), (torch.rand_like(clean) < 0.7).float()
    theta, failures, failed = torch.zeros((), requires_grad=True), [], Schedule.after_failure

    def lower(x, noisy, seen, clean):
        roughness = theta.exp() * (x.diff().square() + 0.01).sqrt().sum(1)
        return 0.5 * (seen * (x - noisy).square() + 1e-3 * x.square()).sum(1) + roughness

    def upper(x, noisy, seen, clean):
        return 0.5 * (x - clean).square().sum(1)

    monkeypatch.setattr(Schedule, "after_failure", lambda *v: failures.append(1) or failed(*v))
    problem = BilevelProblem(lower, upper, noisy, (noisy, seen, clean), mu=1e-3, upper_lipschitz=1)
    optimizer = MAIDOptimizer([theta], batch_size=8)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert not failures
    assert optimizer.history[0]["decrease"] > 0
    assert theta < -0.3


class Stiffening(Energy):
    """Smoothing with a preconditioner that does nothing, so the solves lag as θ grows."""

    def __init__(self):
        self.theta = torch.tensor(-1.0, requires_grad=True)

    def __call__(self, x, noisy, clean):
        return 0.5 * (
            (x - noisy).square().sum(1) + (4 * self.theta).exp() * x.diff().square().sum(1)
        )

    def preconditioner(self, x, noisy, clean):
        return None


def stiffening():
    lower, clean = Stiffening(), (torch.linspace(0, 6, 256) + 6 * torch.rand(512, 1)).sin()
    noisy = clean + torch.randn_like(clean)
    problem = BilevelProblem(
        lower,
        lambda x, noisy, clean: 0.5 * (x - clean).square().sum(1),
        noisy,
        (noisy, clean),
        mu=1.0,
        upper_lipschitz=1.0,
    )

    def exact(theta):
        differences = np.diff(np.eye(256), axis=0)
        matrix = np.eye(256) + np.exp(4 * theta) * differences.T @ differences
        return (
            0.5 * ((np.linalg.solve(matrix, noisy.T.numpy()).T - clean.numpy()) ** 2).sum(1).mean()
        )

    return problem, lower.theta, exact


@pytest.mark.slow
def test_rounds_whose_solves_lag_give_them_more_steps_and_end_near_the_optimum(monkeypatch):
    (problem, theta, exact), counts, estimate = stiffening(), [], Estimator.estimate

    def spy(self, theta, iterations):
        counts.append(iterations.gradients)
        estimate(self, theta, iterations)

    monkeypatch.setattr(Estimator, "estimate", spy)
    optimizer = MAIDOptimizer([theta], batch_size=4)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert len(counts) == len(optimizer.course.rounds[0][2])  # No round failed.
    assert max(counts) > 2 * counts[0]
    assert len(set(counts)) <= 8  # Each would have a graph.
    optimizer.step(lambda: problem.solve(optimizer.eps))
    best = scipy.optimize.minimize_scalar(exact, bounds=(0, 3)).fun
    assert exact(theta.item()) < 1.01 * best


def test_the_parameters_wait_for_solves_that_lag(monkeypatch):
    def moved(lag):
        torch.manual_seed(0)
        (problem, theta, _), estimate = stiffening(), Estimator.estimate
        with monkeypatch.context() as patch:
            patch.setattr(Estimator, "estimate", lambda *v: (estimate(*v), v[0].lag.fill_(lag)))
            optimizer = MAIDOptimizer([theta], batch_size=4)
            scheduled(optimizer, length=RoundLength(first=8))
            optimizer.step(lambda: problem.solve(optimizer.eps))
        return theta.item() + 1

    assert moved(0.0) == moved(0.9 * Adam().max_lag)
    assert moved(2 * Adam().max_lag) == pytest.approx(moved(0.0) / 4, rel=0.1)


@given(planned=st.integers(3, 20), lags=st.lists(st.floats(0, 50), max_size=30))
def test_the_count_follows_the_lag_within_limits(planned, lags):
    schedule, plan, count = Schedule(), Plan(0.03, 192, gradients=planned), planned
    most, limit = int(max(schedule.gradient_multiples) * planned), schedule.optimizer.max_lag
    for lag in [*lags, *[0.0] * most]:
        before, count = count, schedule.next_gradients(plan, 0, count, lag)
        assert planned <= count <= schedule.rounded_gradients(plan, count) <= most
        assert (
            count > before or before == most
            if lag > 1.01 * limit
            else lag > limit or count <= before
        )
    assert count == planned
    allowed = {schedule.rounded_gradients(plan, wanted) for wanted in range(999)}
    assert len(allowed) <= len(schedule.gradient_multiples) + 2
