"""`nonsmooth=`, against SciPy and finite differences."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import finish, hypergradient

from maid_torch import BilevelProblem, MAIDOptimizer, argmin
from maid_torch.outer.parameters import Parameters
from maid_torch.terms import L1, Affine, Box, GroupL2, NuclearNorm, Simplex, Term

GROUPS = torch.arange(6) // 2
EQUATIONS = torch.tensor([[1.0, 2, -1], [0, 1, 1]]).double()


class Ball(Term):
    def __init__(self, radius):
        self.radius = radius

    def prox(self, v, step):
        sizes = v.flatten(1).norm(dim=1).view(-1, 1, 1)
        return v / (sizes / self.radius()).clamp(min=1)


TERMS = {
    "l1": lambda t: L1(lambda: t[1].exp()),
    "box": lambda t: Box(lambda: -0.3 * t[1].exp(), lambda: 0.2 * t[2].exp()),
    "l1 in a box": lambda t: L1(lambda: t[1].exp()) + Box(None, lambda: 0.2 * t[2].exp()),
    "groups": lambda t: GroupL2(lambda: 3 * t[1:].exp(), GROUPS),
    "sparse groups": lambda t: L1(lambda: t[1].exp()) + GroupL2(lambda: t[2].exp(), GROUPS),
    "positive groups": lambda t: GroupL2(lambda: t[1].exp(), GROUPS) + Box(0, None),
    "nuclear": lambda t: NuclearNorm(lambda: 3 * t[1].exp()),
    "simplex": lambda t: Simplex(),
    "l1 on a simplex": lambda t: Simplex() + L1(lambda: t[1:].exp()),
    "affine": lambda t: Affine(lambda: EQUATIONS + t[1], lambda: t[2:]),
    "own": lambda t: Ball(lambda: 0.5 * t[1].exp()),
}


class Case:
    """Least squares for samples of shape (2, 3), with an independent solver."""

    def __init__(self, name, seed=0, count=2, dtype=torch.float64):
        torch.manual_seed(seed)
        self.theta = (0.2 * torch.randn(4, dtype=dtype)).requires_grad_()
        self.a, self.b = (
            torch.randn(count, 9, 6, dtype=dtype),
            2 * torch.randn(count, 9, dtype=dtype),
        )
        self.truth, self.term = torch.randn(count, 2, 3, dtype=dtype), TERMS[name](self.theta)

    def lower(self, x, a, b, truth):
        misfit = (a @ x.flatten(1)[..., None])[..., 0] - b
        return 0.5 * (misfit.square().sum(1) + self.theta[0].exp() * x.square().sum((1, 2)))

    def problem(self, **options):
        return BilevelProblem(
            self.lower,
            lambda x, a, b, truth: 0.5 * (x - truth).square().sum((1, 2)),
            0 * self.truth,
            (self.a, self.b, self.truth),
            **{"mu": lambda: self.theta[0].exp(), "upper_lipschitz": 1, "nonsmooth": self.term}
            | options,
        )

    @torch.no_grad()
    def fit(self):
        """Take plain proximal gradient steps to their fixed point."""
        a, b = self.a.double(), self.b.double()[..., None]
        hessian = a.mT @ a + self.theta[0].double().exp() * torch.eye(6).double()
        least, most = torch.linalg.eigvalsh(hessian)[:, [0, -1], None, None].unbind(1)
        x, step = 0 * self.truth.double(), 2 / (least + most)
        for _ in range(int(16 * (most / least).max())):
            x = self.term.prox(
                x - step * (hessian @ x.reshape(-1, 6, 1) - a.mT @ b).view(x.shape), step
            )
        return x

    def loss(self):
        return 0.5 * (self.fit() - self.truth).square().sum((1, 2)).mean().item()

    def differences(self):
        found = []
        for index in range(4):
            ends = []
            for nudge in (1e-5, -2e-5):
                self.theta.data[index] += nudge
                ends.append(self.loss())
            self.theta.data[index] += 1e-5
            found.append((ends[0] - ends[1]) / 2e-5)
        return torch.tensor(found, dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.filterwarnings("error")
def test_the_fit_the_interval_and_both_hypergradients(name):
    case = Case(name)
    exact, loss, wanted = case.fit(), case.loss(), case.differences()
    parameters = Parameters([{"params": [case.theta]}])
    for options in ({}, {"chunk_size": 1, "mu": None}, {"solver": "fista"}):
        problem = case.problem(**options)
        for eps in (1.0, 1e-3, 1e-9):
            solution = problem.solve(eps)
            assert solution.converged
            assert (solution.x - exact).flatten(1).norm(dim=1).max() <= solution.eps + 1e-11
            assert solution.loss_lower - 1e-11 <= loss <= solution.loss_upper + 1e-11
        assert torch.equal(solution.x == 0, exact == 0)
        z = hypergradient(solution, parameters, 1e-9).z
        torch.testing.assert_close(z, wanted, atol=1e-6, rtol=0)
    x = argmin(case.lower, 0 * exact, (case.a, case.b, case.truth), nonsmooth=case.term)
    (z,) = torch.autograd.grad(0.5 * (x - case.truth).square().sum() / len(x), case.theta)
    torch.testing.assert_close(z, wanted, atol=1e-6, rtol=0)


def root(v):
    return np.sqrt(v + 1e-14)


@pytest.mark.parametrize(
    ("term", "value", "options"),
    [
        (L1(0.4) + Box(-0.2, 0.7), lambda x: 0.4 * root(x**2).sum(), {"bounds": [(-0.2, 0.7)] * 6}),
        (
            L1(0.2) + GroupL2(0.9, GROUPS),
            lambda x: 0.2 * root(x**2).sum() + 0.9 * root((x**2).reshape(3, 2).sum(1)).sum(),
            {},
        ),
        (
            GroupL2(0.5, GROUPS) + Box(0, None),
            lambda x: 0.5 * root((x**2).reshape(3, 2).sum(1)).sum(),
            {"bounds": [(0, None)] * 6},
        ),
        (NuclearNorm(0.6), lambda x: 0.6 * np.linalg.norm(x.reshape(2, 3), "nuc"), {}),
        (
            Simplex() + L1(torch.tensor([0.1, 0.9, 0.4])),
            lambda x: x @ np.array([0.1, 0.9, 0.4] * 2),
            {
                "bounds": [(0, None)] * 6,
                "constraints": {"type": "eq", "fun": lambda x: x.reshape(2, 3).sum(1) - 1},
            },
        ),
        (
            Affine(EQUATIONS[[0, 1, 0]], torch.tensor([1.0, 2, 1])),
            lambda x: 0,
            {
                "constraints": {
                    "type": "eq",
                    "fun": lambda x: (x.reshape(2, 3) @ EQUATIONS.numpy().T - [1, 2]).ravel(),
                }
            },
        ),
    ],
)
def test_each_map_is_scipys_minimiser(term, value, options):
    v = np.array([1.3, -0.2, 0.1, 0.3, 0.8, -1.1])

    def energy(x):
        return 0.5 * np.square(x - v).sum() + value(x)

    theirs = scipy.optimize.minimize(energy, v, method="SLSQP", tol=1e-13, **options)
    ours = term.prox(torch.tensor(v).view(1, 2, 3), torch.ones(1, 1, 1)).flatten().numpy()
    assert energy(ours) <= theirs.fun + 1e-6
    np.testing.assert_allclose(ours, theirs.x, atol=2e-3)


@pytest.mark.slow
@given(
    name=st.sampled_from(list(TERMS)),
    seed=st.integers(0, 999),
    batch_size=st.sampled_from([None, 2]),
)
def test_the_exact_loss_never_rises(name, seed, batch_size):
    case = Case(name, seed, count=4)
    problem, last = case.problem(chunk_size=3), case.loss()
    optimizer = MAIDOptimizer([{"params": [case.theta], "bounds": (-1, 1)}], batch_size=batch_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(2):
            optimizer.step(lambda: problem.solve(optimizer.eps))
            record, loss = optimizer.history[-1], case.loss()
            assert record["proved"]
            assert record["loss_lower"] - 1e-10 <= loss <= min(last, record["loss_upper"]) + 1e-10
            last = loss


@pytest.mark.parametrize("name", ["sparse groups", "nuclear", "simplex", "affine"])
@pytest.mark.filterwarnings("error")
def test_float32_is_certified_in_float64(name):
    case = Case(name, dtype=torch.float32)
    case.theta.data.zero_()  # Then the exact fit takes the same numbers in either type.
    problem, exact = case.problem(), case.fit()
    for eps, dtype in ((1e-3, torch.float32), (1e-10, torch.float64)):
        solution = problem.solve(eps)
        assert solution.x.dtype == dtype
        assert (solution.x - exact).flatten(1).norm(dim=1).max() - 1e-11 <= solution.eps <= eps


def test_certify_bounds_the_error_of_any_point():
    case = Case("simplex")
    x = case.fit() + 1e-3 * torch.randn_like(case.truth)
    solution = case.problem().certify(x)
    assert torch.equal(solution.x, x)
    assert (x - case.fit()).flatten(1).norm(dim=1).max() <= solution.eps < 1
    assert solution.loss_lower <= case.loss() <= solution.loss_upper


def test_a_run_that_is_resumed_is_the_same_run():
    ends = []
    for pause in (False, True):
        case = Case("sparse groups")
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
        for _ in range(3):
            optimizer.step(lambda: problem.solve(optimizer.eps))  # noqa: B023
            if pause:
                states = problem.state_dict(), optimizer.state_dict()
                problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
                problem.load_state_dict(states[0])
                optimizer.load_state_dict(states[1])
        ends.append(case.theta.detach())
    assert torch.equal(*ends)


def nearest(y, **options):
    return argmin(lambda x: 0.5 * (x - y).square().sum(), 0 * y.detach(), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "term"),
    [
        ([0.0, 0.0, 0.1, 0.1, 3.0, 4.0], lambda w: GroupL2(w, GROUPS)),
        ([0.0] * 6, lambda w: GroupL2(w, GROUPS)),
        ([[2.0, 0, 0], [0, 2, 0], [0, 0, 0]], NuclearNorm),
        ([[2.0, 0], [0, 2], [0, 0]], NuclearNorm),
        ([[0.0, 0], [0, 0]], NuclearNorm),
        ([5.0, 0.0, 0.0], lambda w: Simplex()),
        ([5.0, -5.0], lambda w: Box(-w, w)),
    ],
)
def test_zero_groups_equal_singular_values_and_corners_have_derivatives(y, term):
    y, w = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (y, 0.7))
    assert torch.autograd.gradcheck(
        lambda y, w: nearest(y, nonsmooth=term(w)) + 0 * (w + y), (y, w), fast_mode=True
    )


def test_a_bound_is_learned_and_a_dict_has_a_term_for_some_keys():
    y, high = torch.linspace(0, 2, 20).double(), torch.tensor(0.3).double().requires_grad_()
    problem = BilevelProblem(
        lambda x: 0.5 * sum((part - y).square().sum() for part in x.values()),
        lambda x: 0.5 * (x["a"] - y.clamp(max=1.01)).square().sum(),
        {"a": 0 * y, "b": 0 * y, "free": 0 * y},
        mu=1,
        upper_lipschitz=1,
        x_bounds=(None, {"a": high}),
        nonsmooth={"b": Simplex()},
    )
    finish(MAIDOptimizer([high]), problem)
    assert high.item() == pytest.approx(1.01, abs=1e-3)
    x = problem.solve(1e-9).x
    assert x["b"].sum().item() == pytest.approx(1)
    torch.testing.assert_close(x["free"], y)


def test_numbers_for_each_sample_work_in_chunks():
    y, weights = torch.randn(5, 6).double(), torch.rand(5, 1).double().requires_grad_()
    term = GroupL2(weights, [0] * 6)
    x = argmin(lambda x, y: 0.5 * (x - y).square().sum(1), y, y, nonsmooth=term, chunk_size=2)
    wanted = y * (1 - weights / y.norm(dim=1, keepdim=True))
    torch.testing.assert_close(x, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), weights) for v in (x, wanted)))


def own(prox):
    return type("Mine", (Term,), {"prox": lambda self, v, step: prox(v, step)})()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: L1(-1.0), "must not be negative"),
        (lambda: NuclearNorm(-1.0), "must not be negative"),
        (lambda: GroupL2(lambda: -1.0, GROUPS), "must not be negative"),
        (lambda: GroupL2(1.0, [0, 1]), "`groups` has shape"),
        (lambda: GroupL2(1.0, [0.5] * 6), "whole number"),
        (lambda: GroupL2(torch.ones(2), GROUPS), "3 groups"),
        (lambda: NuclearNorm(1.0), "needs a matrix"),
        (lambda: L1(torch.ones(4)), "does not broadcast"),
        (lambda: Affine(torch.ones(2, 6), torch.tensor([1.0, 2.0])), "no solution"),
        (lambda: Affine(torch.ones(2, 5), 1.0), "a column for each"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Box(0, 1) + Box(2, 3), "empty"),
        (lambda: Box(lambda: 1.0, 0), "empty"),
        (lambda: own(lambda v, step: v[:, :3]), "must return the shape"),
        (lambda: own(lambda v, step: 1.1 * v), "stretches"),
        (lambda: own(lambda v, step: (v + v.roll(1, 1)) / 2), "not symmetric"),
        (lambda: own(lambda v, step: -v), "against each other"),
        (lambda: own(lambda v, step: v / 2), "two values of `step`"),
        (lambda: own(lambda v, step: v.detach() / (1 + step)), "graph is probably cut"),
        (lambda: torch.abs, "must be a maid_torch.terms.Term"),
    ],
)
def test_bad_terms_are_named(term, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        nearest(torch.ones(6).double(), nonsmooth=term())


def test_a_start_at_which_every_group_is_zero_is_named():
    case = Case("groups")
    case.theta.data[1:] = 9
    optimizer = MAIDOptimizer([case.theta])
    with pytest.warns(UserWarning, match="without a step"):
        finish(optimizer, case.problem())
    assert "Start with weights below" in optimizer.reason
