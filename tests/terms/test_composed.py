"""Terms of an affine map, against their duals and against closed forms."""

import io

import numpy as np
import pytest
import scipy.optimize
import torch
from duals import KINDS, Dual, gradient
from sklearn.svm import SVC

from maid_torch import Argmin, BilevelProblem, MAIDOptimizer, argmin
from maid_torch.solvers import systems
from maid_torch.terms import (
    L1,
    L21,
    Affine,
    Box,
    Composed,
    GroupL2,
    Hinge,
    NuclearNorm,
    Simplex,
    Term,
)

SCIPY = 2e-6  # how well it finds a minimiser


def close(found, expected, tolerance):
    torch.testing.assert_close(found.double(), expected.double(), rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_hold_the_exact_loss_and_the_hypergradient_is_its_slope(kind, seed):
    case = Dual(kind, seed)
    problem, exact, slope = case.problem(), case.minimiser(), case.exact_gradient()
    for eps in (1e3, 1.0, 0.1, 1e-2, 1e-4):
        solution = problem.solve(eps)
        assert (solution.converged, solution.proved) == (True, kind != "qp")
        if solution.proved or eps < 1:
            assert (solution.x - exact).norm() <= solution.eps + SCIPY
            assert (
                solution.loss_lower - 5 * SCIPY
                <= case.upper(exact)
                <= solution.loss_upper + 5 * SCIPY
            )
    (z,), omega = problem.hypergradient(solution, [case.theta], 1e-6)
    close(z, slope, 3e-3)
    assert omega < 1e-3
    x = argmin(case.lower, 0 * case.y, nonsmooth=case.term())
    close(x, exact, SCIPY)
    close(torch.autograd.grad(case.upper(x), case.theta)[0], slope, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [("fused", {}), ("svm", {"mu": None}), ("tv", {"upper_lipschitz": None}), ("qp", {})],
)
@pytest.mark.parametrize("direction", ["lbfgs", "gradient"])
def test_every_step_lowers_the_exact_loss_and_says_if_it_is_proved(kind, options, direction):
    case = Dual(kind)
    case.target = case.minimiser(case.theta.detach() - 0.7)  # so that the best x is not flat
    problem, optimizer = case.problem(**options), MAIDOptimizer([case.theta], direction=direction)
    losses = [case.exact()]
    for _ in range(2):
        optimizer.step(lambda: problem.solve(optimizer.eps))
        losses.append(case.exact())
    assert losses[0] > losses[1] > losses[2]
    assert {record["proved"] for record in optimizer.history} == {kind == "fused"}


def signals(count=6, size=60, dtype=torch.float32):
    clean = torch.randn(count, 4, dtype=dtype).repeat_interleave(size // 4, 1)
    return clean + 0.3 * torch.randn_like(clean), clean


def denoising(log_weight, noisy, clean, **options):
    return BilevelProblem(
        lambda x, y, c: 0.5 * (x - y).square().sum(1),
        lambda x, y, c: 0.5 * (x - c).square().sum(1),
        lambda y, c: y,
        (noisy, clean),
        mu=1.0,
        upper_lipschitz=1.0,
        nonsmooth=Composed(L1(log_weight.exp), lambda x: x.diff()),
        **options,
    )


def by_dual(noisy, weight):
    d = np.diff(np.eye(noisy.shape[1]))
    fits = (
        scipy.optimize.lsq_linear(d, y, (-weight, weight), "bvls", 1e-14)
        for y in noisy.double().numpy()
    )
    return noisy.double() - torch.from_numpy(np.array([d @ fit.x for fit in fits]))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["chunks", "minibatches", "stream"])
def test_a_batch_in_float32_learns_the_best_weight(device, way):
    (noisy, clean), log_weight = signals(), torch.nn.Parameter(torch.tensor(-2.0, device=device))
    stream = [(noisy.to(device), clean.to(device))] if way == "stream" else None
    problem = denoising(log_weight, noisy.to(device), clean.to(device), chunk_size=4, stream=stream)
    batch_size = None if way == "chunks" else 3
    optimizer = MAIDOptimizer([log_weight], batch_size=batch_size, budget=150 if stream else 900)
    optimizer.minimize(problem)

    def loss(weight):
        return 0.5 * (by_dual(noisy, weight) - clean).square().sum(1).mean().item()

    last, found = optimizer.history[-1], loss(log_weight.exp().item())
    assert last["loss_lower"] <= found <= last["loss_upper"]
    assert found < (1.02 * min(map(loss, (0.4, 0.6, 0.9))) if way == "chunks" else loss(np.exp(-2)))


def test_a_weight_that_flattens_all_is_named_with_the_factor_that_frees_a_jump():
    (noisy, clean), log_weight = signals(1, 12), torch.nn.Parameter(torch.tensor(6.0))
    with pytest.warns(UserWarning, match="loss is flat here") as caught:
        MAIDOptimizer([log_weight]).minimize(denoising(log_weight, noisy, clean))
    flattening = (noisy - noisy.mean()).cumsum(1).abs().max() / log_weight.exp()
    assert 0.75 < float(str(caught[0].message).split()[-3]) / flattening < 1.05


def test_multipliers_are_saved_and_resumed():
    log_weight, data = torch.nn.Parameter(torch.zeros(())), signals(2, 16)
    first, second = denoising(log_weight, *data), denoising(log_weight, *data)
    solution, file = first.solve(1e-3), io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    again = second.solve(1e-3)
    assert torch.equal(again.x, solution.x)
    assert again.x.shape == data[0].shape
    assert second.work - first.work <= 3 < first.work / 5
    with pytest.raises(ValueError, match="needs multipliers"):
        first.certify(solution.x)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["banded", "dense", "iterative"])
def test_each_linear_solver_gives_the_same_image_and_gradient(monkeypatch, solver):
    noisy = torch.rand(2, 8, 9, dtype=torch.float64, requires_grad=True)
    term = Composed(L21(0.1, 1), gradient)

    def solved():
        x = argmin(lambda x, y: 0.5 * (x - y).square().sum((1, 2)), noisy, noisy, nonsmooth=term)
        return x, torch.autograd.grad(x.sin().square().sum(), noisy)[0]

    used, original = [], systems.Band.inverse
    monkeypatch.setattr(systems.Band, "inverse", lambda *a: used.append(1) or original(*a))
    expected = solved()
    assert used
    if solver == "banded":  # Here against finite differences.
        move, x = 1e-6 * torch.randn_like(noisy), expected[0]
        noisy.data += move
        change = solved()[0].sin().square().sum() - x.sin().square().sum()
        assert change.item() == pytest.approx((expected[1] * move).sum().item(), rel=1e-3)
        return
    monkeypatch.setattr(systems, "_SMALL" if solver == "dense" else "_MAX_ENTRIES", 100)
    torch.testing.assert_close(solved(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_an_svm_with_a_free_intercept_is_scikit_learns():
    a = torch.randn(40, 3, dtype=torch.float64)
    b = (a.sum(1) + 0.5 + torch.randn(40)).sign()
    start = {"w": torch.zeros(3).double(), "b": torch.zeros(()).double()}
    hinge = Composed(Hinge(0.5), lambda x: 1 - b * (a @ x["w"] + x["b"]))
    x = argmin(lambda x: 0.5 * x["w"] @ x["w"], start, nonsmooth=hinge)
    fit = SVC(C=0.5, kernel="linear", tol=1e-9).fit(a, b)
    close(torch.cat([x["w"], x["b"][None]]), torch.tensor([*fit.coef_[0], *fit.intercept_]), 1e-5)
    assert not x["w"].requires_grad


def test_a_linear_programme_is_scipys():
    a, b = torch.randn(15, 3, dtype=torch.float64), torch.randn(15, dtype=torch.float64)
    term = Composed(L1(1.0), lambda x: a @ x - b)
    x = argmin(lambda x: 0 * x.sum(), torch.zeros(3).double(), nonsmooth=term)
    equal = {"A_eq": np.hstack([a, np.eye(15), -np.eye(15)]), "b_eq": b.numpy()}
    bounds = [(None, None)] * 3 + [(0, None)] * 30
    close(
        x,
        torch.tensor(scipy.optimize.linprog([0] * 3 + [1] * 30, bounds=bounds, **equal).x[:3]),
        1e-8,
    )


def test_a_smooth_part_that_is_not_quadratic():
    counts = torch.tensor([1.0, 2.0, 30.0, 34.0], dtype=torch.float64)
    term = Composed(L1(3.0), torch.eye(4).double().diff(dim=0).to_sparse())
    x = argmin(lambda x: (x.exp() - counts * x).sum(), 0 * counts, nonsmooth=term)
    close(x.exp(), torch.tensor([3.0, 3.0, 30.0, 31.0]), 1e-9)


@pytest.mark.parametrize(
    "term",
    [
        Box(0, None) + Affine(torch.ones(1, 5), 1.0),
        Simplex() + Box(None, 2.0),
        Composed(Box(0, None) + Affine(torch.ones(1, 5), 2.0), lambda x: 2 * x),
        Composed(Composed(Simplex(), torch.eye(5) / 3), lambda x: 3 * x),
    ],
)
def test_sums_without_a_proximal_map_give_the_simplex_and_its_derivative(term):
    y = torch.randn(3, 5, dtype=torch.float64, requires_grad=True)
    x = Argmin(lambda x, y: 0.5 * (x - y).square().sum(1), nonsmooth=term)(0 * y, y)
    expected = Simplex().prox(y, torch.ones(3, 1))
    close(x, expected, 1e-6)
    close(*(torch.autograd.grad(v.square().sum(), y)[0] for v in (x, expected)), 1e-6)


@pytest.mark.slow
def test_a_batch_of_programmes_has_derivatives_in_all_its_data():
    g, h, q = (torch.randn(2, *shape, dtype=torch.float64) for shape in ((4, 3), (4,), (3,)))
    below = Composed(Box(None, 0), lambda x, g, h, q: (g @ x[..., None])[..., 0] - h)
    layer = Argmin(lambda x, g, h, q: (x * x / 2 + q * x).sum(1), nonsmooth=below, chunk_size=1)
    data = [v.requires_grad_() for v in (g, h.abs() / 4, q)]
    assert torch.autograd.gradcheck(lambda *data: layer(0 * q, data), data, fast_mode=True)


@pytest.mark.parametrize(
    "term",
    [
        L1(torch.rand(3)),
        Hinge(0.7),
        L21(torch.rand(3), 1),
        L21(0.5, -1),
        NuclearNorm(0.4),
        GroupL2(0.6, [0, 1, 1, 0, 2, 2]),
    ],
)
def test_a_terms_proximal_map_minimises_its_value(term):
    v, step = torch.randn(1, 2, 3, dtype=torch.float64), torch.full((1, 1, 1), 0.8).double()
    points = (
        term.prox(v, step) + 1e-3 * torch.randn(200, 2, 3) * (torch.arange(200) > 0)[:, None, None]
    )
    assert (0.8 * term.value(points) + 0.5 * (points - v).square().sum((1, 2))).argmin() == 0


class Shrink(Term):
    def prox(self, v, step):
        return v - v.clamp(-step, step)


class Doubled(Shrink):
    def value(self, v):
        return 2 * v.abs().sum(1)


class Ball(Term):
    def prox(self, v, step):
        return v / v.norm(dim=1, keepdim=True).clamp(min=1)


def small(term, **options):
    y = torch.tensor([[3.0, -1.0, 0.5], [0.0, 1.0, 2.0]], dtype=torch.float64)
    options = {"mu": 1.0, "upper_lipschitz": 2.0, "nonsmooth": term} | options
    functions = lambda x, y: 0.5 * (x - y).square().sum(1), lambda x, y: x.square().sum(1)
    return BilevelProblem(*functions, 0 * y, y, **options)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (Composed(L1(1.0), lambda x: x.square()), {}, "not affine"),
        (Composed(L1(1.0), lambda x: x.clamp(-50, 50)), {}, "not affine"),
        (Composed(L1(1.0), lambda x: x.detach() + x), {}, "graph is probably cut"),
        (Composed(L1(1.0), lambda x: x - x.mean(0)), {}, "rows of x interact"),
        (Composed(L1(1.0), lambda x: x.diff(dim=0)), {}, "must keep the first axis"),
        (Composed(L1(1.0), torch.ones(2, 4)), {}, "a column for each entry"),
        (Composed(L21(1.0, 0), lambda x: x), {}, "axis within a sample"),
        (Composed(Shrink(), lambda x: x.diff()), {}, "`Shrink` has no `value`"),
        (Composed(Doubled(), lambda x: x.diff()), {}, "not the term of its `prox`"),
        (Composed(L1(1.0), lambda x: x.diff()), {"mu": 2.0}, "below `mu`"),
        (Composed(L1(1.0), lambda x: x.diff()), {"solver": "fista"}, "solver of its own"),
        (Box(0, None) + Affine(torch.ones(1, 3), -1.0), {}, "infeasible"),
        (Ball() + Box(1, None), {"mu": None}, "infeasible"),
    ],
)
def test_bad_input_is_named(term, options, message):
    with pytest.raises(ValueError, match=message):
        small(term, **options).solve(1e-3)


def test_a_term_needs_no_value_where_nothing_is_proved():
    exact = small(Composed(L1(1.0), lambda x: x.diff())).solve(1e-5).x
    found = small(Composed(Shrink(), lambda x: x.diff()), upper_lipschitz=None).solve(1e-5)
    close(found.x, exact, 2e-5)
    assert not found.proved
    assert not small(Ball() + Box(0, None)).solve(1e-3).proved
    with pytest.raises(ValueError, match="infeasible"):
        argmin(lambda x: x @ x, torch.zeros(2), nonsmooth=Ball() + Box(1, None))


@pytest.mark.slow
def test_a_step_to_constraints_that_nothing_satisfies_is_turned_down():
    top = torch.nn.Parameter(torch.tensor(0.8, dtype=torch.float64))
    term = Box(0, top) + Affine(torch.ones(1, 3), 1.0)
    MAIDOptimizer([top], budget=1500).minimize(small(term))
    assert 1 / 3 - 1e-4 <= top.item() < 0.4
