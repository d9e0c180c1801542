"""`Argmin`, second derivatives, and the layer among the rest of PyTorch."""

import copy
import threading
from collections import Counter

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from maid_torch import Argmin, BilevelProblem, argmin

ROUTES = pytest.mark.parametrize("options", [{}, {"convex": False}], ids=["dense", "iterative"])


class Ridge(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_weight, self.calls = nn.Parameter(torch.tensor(0.3)), Counter()

    def forward(self, x, a, b):
        self.calls["lower"] += 1
        misfit = (a @ x[..., None])[..., 0] - b
        return misfit.square().sum(1) + self.log_weight.exp() * x.square().sum(1)

    def exact(self, a, b):
        matrix = a.mT @ a + self.log_weight.exp() * torch.eye(a.shape[2]).to(a)
        return torch.linalg.solve(matrix, a.mT @ b[..., None])[..., 0]


def task(count=3, size=4, dtype=torch.float64):
    a, b = (torch.randn(count, 9, *s, dtype=dtype, requires_grad=True) for s in ([size], []))
    return Ridge().to(dtype), torch.zeros(count, size, dtype=dtype), a, b


@pytest.mark.slow
@ROUTES
@pytest.mark.filterwarnings("error")
def test_second_derivatives_pass_gradgradcheck(options):
    y, w = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3), ()))

    def fit(y, w):
        def lower(x, y):
            return (0.5 * (x - y).square() + w.exp() * F.softplus(x.roll(1, -1) - y * x)).sum(1)

        return argmin(lower, y, y.sin(), **options)

    assert torch.autograd.gradgradcheck(fit, (y, w), fast_mode=True)


@ROUTES
def test_hessians_are_those_of_a_dense_solve_and_a_third_derivative_raises(options):
    model, x0, a, b = task()
    fits = (lambda a: argmin(model, x0, (a, b), **options), lambda a: model.exact(a, b))
    v = torch.randn_like(a)
    ours, theirs = (torch.autograd.functional.hvp(lambda a: f(a).pow(3).sum(), a, v) for f in fits)  # noqa: B023
    torch.testing.assert_close(ours, theirs)
    value = fits[0](a).sum() + a.pow(4).sum()
    for _ in range(2):
        value = torch.autograd.grad(value, a, create_graph=True)[0].square().sum()
    with pytest.raises(RuntimeError, match="no third"):
        torch.autograd.grad(value, a)


def test_a_nonsmooth_layer_refuses_second_derivatives():
    model, x0, a, b = task()
    loss = argmin(model, x0, (a, b), l1=0.1).sum() + b.square().sum()
    (gradient,) = torch.autograd.grad(loss, b, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(gradient.sum(), b)


WRAPPERS = {
    "compile": lambda f: torch.compile(f, backend="aot_eager"),
    "checkpoint": lambda f: lambda a: checkpoint(f, a, use_reentrant=False),
    "reentrant": lambda f: lambda a: checkpoint(f, a, use_reentrant=True),
}


@pytest.mark.slow
@ROUTES
@pytest.mark.parametrize("name", WRAPPERS)
def test_the_layer_is_right_inside(name, options):
    model, x0, a, b = task()
    layer, found = Argmin(model, **options), []
    for fit in (WRAPPERS[name](lambda a: layer(x0, (a.sin(), b)).exp()),) * 2 + (
        lambda a: model.exact(a.sin(), b).exp(),
    ):
        a.grad = model.log_weight.grad = None
        fit(a).sum().backward()
        found.append((a.grad, model.log_weight.grad))
    torch.testing.assert_close(found[:2], found[2:] * 2)


@ROUTES
@pytest.mark.parametrize("closed_over", [False, True])
def test_features_from_autocast_are_fitted_in_full_precision(closed_over, options):
    (model, x0, inputs, b), network = task(dtype=torch.float32), nn.Linear(4, 4)
    with torch.autocast("cpu", torch.bfloat16):
        a = network(inputs)
        arguments = (lambda x: model(x, a, b), x0) if closed_over else (model, x0, (a, b))
        x = argmin(*arguments, **options)
    exact = model.exact(a.float(), b)
    torch.testing.assert_close(x, exact, atol=1e-5, rtol=0)
    ours, theirs = (torch.autograd.grad(v.sum(), network.weight, None, True) for v in (x, exact))
    torch.testing.assert_close(ours, theirs, atol=0.03, rtol=0.03)


@ROUTES
def test_an_overflow_passes_through_in_its_own_sample(options):
    model, x0, a, b = task()
    weights = torch.ones_like(x0).index_fill(0, torch.tensor(1), torch.inf)
    (gradient,) = torch.autograd.grad(argmin(model, x0, (a, b), **options), b, weights)
    assert gradient.isfinite().any(1).tolist() == [True, False, True]


def test_torch_func_is_refused_in_our_own_words():
    model, x0, a, b = task()
    for transform in (torch.func.grad, torch.func.vmap):
        with pytest.raises(RuntimeError, match="`argmin` does not run under"):
            transform(lambda b: argmin(model, x0, (a, b)).sum())(b.detach())


def test_the_module_tries_once_for_each_kind_of_call_and_survives_copies():
    model, x0, a, b = task(dtype=torch.float32)
    layer, counts = Argmin(model), []
    for count in (3, 3, 2, 3):
        model.calls.clear()
        x = layer(x0[:count], (a[:count], b[:count]))
        torch.testing.assert_close(x, model.exact(a, b)[:count])
        counts.append(model.calls["lower"])
    assert counts[1] == counts[3] <= 4 < 10 < min(counts[0], counts[2])
    assert list(layer.parameters()) == [model.log_weight]
    other = copy.deepcopy(layer).to(torch.float64)
    other.lower.log_weight.data += 1
    data = a.double(), b.double()
    torch.testing.assert_close(other(x0.double(), data), other.lower.exact(*data))
    with pytest.raises(TypeError, match="options of `argmin`"):
        Argmin(model, tolerance=1)


def test_the_module_trains_in_distributed_data_parallel():
    model, x0, a, b = task()
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        layer = nn.parallel.DistributedDataParallel(Argmin(model))
        for _ in range(2):
            layer(x0, (a, b)).sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    (wanted,) = torch.autograd.grad(model.exact(a, b).sum(), model.log_weight)
    torch.testing.assert_close(model.log_weight.grad, 2 * wanted)


@given(seed=st.integers(0, 999), far=st.sampled_from([0.0, 3.0, 300.0]))
def test_newton_steps_find_the_minimiser_from_a_poor_start(seed, far):
    torch.manual_seed(seed)
    a, b = torch.randn(12, 3).double(), torch.randn(12).double()

    def lower(x):
        return (1 + (a @ x - b).square()).sqrt().sum() + F.softplus(x).sum() + 1e-3 * x @ x

    x = argmin(lower, far * torch.randn(3).double())
    theirs = scipy.optimize.minimize(lambda v: lower(torch.tensor(v)).item(), [0.0] * 3, tol=1e-9)
    assert (x - torch.tensor(theirs.x)).norm() < 1e-4
    assert torch.autograd.functional.jacobian(lower, x).norm() < 1e-9


@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_a_singular_or_indefinite_sample_is_named(curvature):
    weights, y = torch.ones(3, 2).double(), torch.ones(3, 2).double().requires_grad_()
    weights[1, 0] = curvature
    layer = Argmin(lambda x, w, y: (w * (x - y).square()).sum(1))
    layer(0 * weights, (weights.abs() + 1, y))
    with pytest.raises(ValueError, match=r"convex.*in sample 1"):
        layer(0 * weights, (weights, y)).sum().backward()


def test_solves_that_overlap_in_threads_leave_the_switches_as_they_were():
    inside, first_ended, seen = threading.Barrier(2), threading.Event(), []

    def switches():
        return torch.backends.cuda.flash_sdp_enabled(), torch.backends.cuda.matmul.fp32_precision

    def solve(second):
        waits = [inside.wait, *[first_ended.wait] * second]

        def lower(x, _):
            while waits:
                waits.pop(0)(30)
            seen.append(switches())
            return x.square().sum(1)

        x0 = torch.ones(1, 2)
        BilevelProblem(lower, lambda x, _: x.sum(1), x0, x0, mu=2).solve(1e-3)
        first_ended.set()

    before = switches()
    threads = [threading.Thread(target=solve, args=(second,)) for second in (False, True)]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert set(seen) == {(False, "ieee")}
    assert switches() == before != (False, "ieee")
