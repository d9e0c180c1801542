"""`argmin` and `derived`."""

from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from known import MODES, Smoothing, finish, hypergradient

from maid_torch import BilevelProblem, MAIDOptimizer, argmin, derived
from maid_torch.outer.parameters import Parameters


def leaves(*shapes, dtype=torch.float64):
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]


def soft(x, y, weight):
    return (0.5 * (x - y).square() + weight.exp() * F.softplus(x.roll(1, -1) - x)).sum(-1)


LAYERS = {
    "data": lambda y, w: argmin(lambda x, y: soft(x, y, w), 0 * y, (2 * y,)),
    "chunks": lambda y, w: argmin(lambda x, y: soft(x, y, w), y, y, chunk_size=1, mu=1.0),
    "closed over": lambda y, w: argmin(lambda x: soft(x, y.sin(), w).sum(), torch.zeros_like(y)),
    "lists": lambda y, w: argmin(lambda x, y: soft(x, y, w), y[0].detach(), (list(y),)),
    "l1": lambda y, w: argmin(lambda x, y: soft(x, y, w), y, y, l1=0.3 * w.exp()),
    "bounds": lambda y, w: argmin(lambda x, y: soft(x, y, w), y, y, x_bounds=(-0.3, None)),
    "dict": lambda y, w: argmin(
        lambda x: soft(x["a"], y[0] + x["b"], w) + x["b"].square(), {"a": y[0], "b": y[0, 0]}
    )["a"],
    "complex": lambda y, w: argmin(
        lambda z: ((z - torch.complex(*y)).abs().square() + w.exp() * z.real.square()).sum(),
        torch.ones(3, dtype=torch.complex128),
    ),
    "local": lambda y, w: argmin(
        lambda x: ((x.square() - 1).square() + 0.1 * w * y * x).sum(), y.sign(), convex=False
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.filterwarnings("error")
def test_argmin_passes_gradcheck(name):
    assert torch.autograd.gradcheck(LAYERS[name], leaves((2, 3), ()), fast_mode=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-7), (torch.float64, 1e-11)])
@pytest.mark.filterwarnings("error")
def test_argmin_is_as_accurate_as_its_type_allows(dtype, tolerance):
    a, b = leaves((40, 12), (40,), dtype=dtype)
    scales = 1e4 * torch.logspace(0, 2, 12, dtype=dtype)
    x = argmin(lambda x: (a @ (scales * x) - b).square().sum(), torch.zeros(12, dtype=dtype))
    exact = torch.linalg.pinv(a.double()) @ b.double() / scales
    assert x.dtype == dtype
    ours, theirs = (torch.autograd.grad(v.sum(), (a, b)) for v in (x, exact))
    for found, wanted in zip((x, *ours), (exact, *theirs), strict=True):
        assert (found - wanted).norm() <= 3 * tolerance * wanted.norm()


def test_the_backward_pass_uses_each_task_as_it_was():
    (weights,), results = leaves((3,)), []

    def lower(x):
        return ((x - 1).square() + weight * x.square()).sum()

    for weight in weights.exp():  # noqa: B007
        results.append(argmin(lower, 0 * weights))
    ours, theirs = (
        torch.autograd.grad(v, weights)
        for v in (sum(results).sum(), 3 * (-weights).sigmoid().sum())
    )
    torch.testing.assert_close(ours, theirs)


def test_argmin_has_a_graph_only_where_one_is_wanted():
    y, w = leaves((2, 3), ())
    with torch.no_grad():
        assert not LAYERS["data"](y, w).requires_grad
    assert not LAYERS["data"](y.detach(), w.detach()).requires_grad
    assert not argmin(lambda x: x.square().sum(), y).requires_grad
    assert argmin(lambda x: x.square().sum(), y).abs().max() < 1e-12


def test_a_solve_that_falls_short_raises_in_either_pass():
    a, b = leaves((30, 20), (30,))
    best = torch.linalg.lstsq(a, b[:, None]).solution[:, 0].detach()

    def lower(x):
        return (a @ x - b).square().sum()

    with pytest.raises(RuntimeError, match=r"`argmin` fell short .* `max_iterations`"):
        argmin(lower, 0 * best, max_iterations=2)
    x = argmin(lower, best, eps=1e-3, mu=0.1, max_iterations=2)
    with pytest.raises(RuntimeError, match="backward pass of `argmin` fell short"):
        x.sum().backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shortfall_by_rounding_alone_is_no_error(dtype):
    y = torch.randn(1, 600, dtype=dtype, requires_grad=True)
    with pytest.warns(UserWarning, match="below what rounding allows"):
        x = argmin(lambda x, y: ((x - y).square() + x.cosh()).sum(1), 0 * y, y, eps=1e-30)
    torch.testing.assert_close(2 * (x - y), -x.sinh())
    x.sum().backward()
    torch.testing.assert_close(y.grad, 2 / (2 + x.detach().cosh()))


def test_what_argmin_cannot_do_is_named():
    a, b = leaves((2, 5), (2,))
    with pytest.raises(ValueError, match="not strongly convex"):
        argmin(lambda x: (a @ x - b).square().sum(), 0 * a[0]).sum().backward()
    with pytest.raises(FloatingPointError, match="no result"):
        argmin(lambda x: (x - 9).log().sum(), b)
    with pytest.raises(ValueError, match="no second derivative"):
        argmin(lambda x: (x.square() + b * F.hardsigmoid(x)).sum(), b)


def with_derived(case, calls, **options):
    @derived
    def parts():
        weights = case.theta.exp()
        calls[(*case.theta.tolist(), weights.dtype)] += 1
        matrix = sum(w * d.T @ d for w, d in zip(weights, case.differences, strict=True))
        return {"matrix": matrix, "shift": case.direct * case.theta[0].sin(), "size": 12}

    return case.problem(
        lower=lambda x, y, _: 0.5 * ((x - y).square() + x @ parts()["matrix"] * x).sum(1),
        upper=lambda x, _, clean: 0.5 * (x - clean - parts()["shift"]).square().sum(1),
        **options,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_derived_value_runs_once_in_a_solve_for_each_type(dtype):
    case, calls = Smoothing(dtype=dtype, direct=0.3), Counter()
    problem, parameters = (
        with_derived(case, calls, chunk_size=1),
        Parameters([{"params": [case.theta]}]),
    )
    hypergradient(problem.solve(1e-3), parameters, 1e-3)  # The checks try other parameters.
    for value in (0.5, -0.25):
        case.theta.data.fill_(value)
        calls.clear()
        solution = problem.solve(1e-10)
        assert set(calls.values()) == {1}
        z = hypergradient(solution, parameters, 1e-10).z
        torch.testing.assert_close(z, case.exact_gradient(), atol=1e-7, rtol=0)


@pytest.mark.parametrize("change", ["frozen", "buffer", "variable", "number", "numpy"])
def test_a_derived_value_follows_whatever_changes_between_solves(change):
    theta, held = torch.zeros(3, requires_grad=True), {"shift": torch.ones(3), "gain": 1.0}
    target = derived(lambda: held["gain"] * (theta + held["shift"]))
    problem = BilevelProblem(
        lambda x: 0.5 * (x - target()).square().sum(),
        lambda x: 0.5 * x.square().sum(),
        torch.zeros(3),
        mu=1,
        upper_lipschitz=1,
    )
    assert problem.solve(1e-6).loss == pytest.approx(1.5)
    {
        "frozen": lambda: held["shift"].data.fill_(2),
        "buffer": lambda: held["shift"].mul_(2),
        "variable": lambda: held.update(shift=torch.full((3,), 2.0)),
        "number": lambda: held.update(gain=2.0),
        "numpy": lambda: held["shift"].numpy().fill(2),
    }[change]()
    solution = problem.solve(1e-6)
    assert solution.loss_lower <= 6 <= solution.loss_upper < 6.001


def test_a_parameter_behind_a_derived_value_may_be_unfrozen_and_its_hook_fires_once():
    y, a, b = leaves((3,), (), ())
    weight, seen = derived(lambda: (a + b).exp()), []
    b.requires_grad_(False)
    argmin(lambda x: soft(x, y, weight().log()), y).sum().backward()
    b.requires_grad_(True).register_hook(lambda gradient: seen.append(1) or 2 * gradient)
    found = torch.autograd.grad(argmin(lambda x: soft(x, y, weight().log()), y).sum(), (a, b))
    assert len(seen) == 1
    torch.testing.assert_close(found, (a.grad, 2 * a.grad))


@pytest.mark.slow
@pytest.mark.parametrize("options", [*({"direction": mode} for mode in MODES), {"batch_size": 2}])
def test_training_through_a_derived_value_reaches_the_optimum(options):
    case = Smoothing(dtype=torch.float32, direct=0.3, penalty=0.05)
    loss = finish(
        MAIDOptimizer([case.theta], tolerance=1e-2, **options), with_derived(case, Counter())
    )
    assert loss == pytest.approx(case.exact(case.optimum()).item(), rel=1e-3)


def test_argmin_backpropagates_through_a_derived_value():
    y, w = leaves((3,), ())
    weight = derived(lambda: w.exp())
    assert torch.autograd.gradcheck(
        lambda *_: argmin(lambda x: soft(x, y, weight().log()), y), (y, w)
    )


@pytest.mark.parametrize(
    ("function", "use", "message"),
    [
        (lambda t: t.exp(), lambda value: value.add_(1), "changed in place"),
        (lambda t: t[0].exp() + t[1].item() ** 2, lambda value: value, "graph is probably cut"),
    ],
)
def test_a_misused_derived_value_is_named(function, use, message):
    (theta,) = leaves((2,))
    value = derived(lambda: function(theta))
    problem = BilevelProblem(
        lambda x: (x - use(value())).square().sum(), torch.sum, 0 * theta, mu=2
    )
    with pytest.raises(ValueError, match=message):
        finish(MAIDOptimizer([theta]), problem)
