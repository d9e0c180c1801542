"""Both implementations of the hot loop, against autograd through a plain convolution."""

import ctypes
import functools
import itertools
import os
import shutil
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given, settings
from hypothesis import strategies as st

from maid_torch import Energy, imaging
from maid_torch.imaging.ridges import compiled, ridge_sum
from maid_torch.imaging.ridges.portable import PortableSum
from maid_torch.imaging.ridges.potentials import Bent, Fading

needs_compiler = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++") or os.environ.get("CXX") == "",
    reason="needs Linux and a C++ compiler that CXX does not switch off",
)
every_kind = pytest.mark.parametrize(
    "kind", [PortableSum, pytest.param(compiled.CompiledSum, marks=needs_compiler)]
)


def draw(batch, channels, height, width, count, size):
    kernels = torch.randn(count, channels, size, size, dtype=torch.float64) / size
    gains, bends = torch.rand(2, count, dtype=torch.float64)
    x, v = torch.randn(2, batch, channels, height, width, dtype=torch.float64)
    return kernels, gains, (1.5 * bends - 1).view(-1, 1, 1), x, v


def by_autograd(kernels, gains, shapes, x, v, fading=False, mirrored=False):
    def respond(images, kernels):
        half = kernels.shape[-1] // 2
        for axis in (2, 3):
            index = np.pad(range(images.shape[axis]), half, "symmetric" if mirrored else "reflect")
            images = images.index_select(axis, torch.from_numpy(index))
        flips = [(), (2,), (3,), (2, 3)] if mirrored else [()]
        return torch.stack([F.conv2d(images, kernels.flip(axes)) for axes in flips])

    x, on_x, on_v, shapes = (t.clone().requires_grad_() for t in (x, kernels, kernels, shapes))
    u = respond(x, on_x)
    potentials = Fading(shapes).value(u) if fading else (1 + u**2 - shapes) / (1 + u**2).sqrt()
    total = (potentials.sum((3, 4)) @ gains).sum()
    (gradient,) = torch.autograd.grad(total, x, create_graph=True)
    (product,) = torch.autograd.grad(gradient, x, v, retain_graph=True)
    (slopes,) = torch.autograd.grad(potentials.sum(), u, create_graph=True)
    *through, bent = torch.autograd.grad((slopes * respond(v, on_v)).sum(), (on_x, on_v, shapes))
    return gradient, product, *through, bent.flatten()


def in_closed_form(kind, kernels, gains, shapes, x, v, fading=False, mirrored=False):
    ridges = kind(kernels, gains, (Fading if fading else Bent)(shapes), mirrored)
    return ridges.gradient(x), ridges.hessian(x)(v), *ridges.slope_derivatives(x, v)


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.mark.slow
@pytest.mark.parametrize("style", [(False, False), (True, True)], ids=str)
@settings(max_examples=25)
@given(
    batch=st.integers(1, 3),
    channels=st.integers(1, 3),
    room=st.tuples(st.integers(1, 20), st.integers(1, 50)),
    count=st.integers(1, 9),
    half=st.sampled_from([1, 2, 3, 9]),
)
@example(batch=4, channels=1, room=(93, 93), count=30, half=1)  # several blocks
@example(batch=1, channels=1, room=(30, 22), count=2, half=3)  # a last band of one row
@example(batch=1, channels=1, room=(130, 9), count=2, half=2)  # a border added in place
def test_agrees_with_autograd(style, batch, channels, room, count, half):
    tensors = draw(batch, channels, half + room[0], half + room[1], count, 2 * half + 1)
    reference = by_autograd(*tensors, *style)
    kinds = [PortableSum] + [compiled.CompiledSum] * (not needs_compiler.args[0])
    types = (torch.float64, 1e-12), (torch.float32, 1e-4)
    for kind, (dtype, tolerance) in itertools.product(kinds, types):
        results = in_closed_form(kind, *(tensor.to(dtype) for tensor in tensors), *style)
        for found, expected in zip(results, reference, strict=True):
            assert found.dtype == dtype
            assert (found - expected).norm() <= tolerance * (1 + expected.norm()), (kind, dtype)


@every_kind
def test_no_bends_are_bends_of_zero(kind):
    kernels, gains, bends, x, v = draw(2, 1, 20, 20, 3, 5)
    found = in_closed_form(kind, kernels, gains, None, x, v)
    expected = by_autograd(kernels, gains, 0 * bends, x, v)
    torch.testing.assert_close(found[:-1], expected[:-1])  # There is no bend to differentiate in.


@every_kind
def test_takes_views_and_leaves_them_alone(kind):
    *weights, x, v = draw(2, 3, 20, 20, 3, 3)
    views, copies = (x.mT, v[:1].expand_as(v)), (x.mT.contiguous(), v[[0, 0]])
    results = in_closed_form(kind, *weights, *views)
    torch.testing.assert_close(results, by_autograd(*weights, *copies))
    torch.testing.assert_close(views, copies, rtol=0, atol=0)


@every_kind
def test_nan_reaches_its_own_image_and_no_other(kind):
    kernels, gains, bends, x, _ = draw(3, 1, 9, 9, 2, 3)
    weights = kernels, gains, Bent(bends)
    x[1, 0, -1, -1] = torch.nan
    assert kind(*weights).gradient(x).flatten(1).isnan().any(1).tolist() == [False, True, False]


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("size", [3, 15, 17, 31])
@pytest.mark.parametrize("mirrored", [False, True])
def test_threads_change_no_bit_of_an_image_and_results_repeat(threads, size, mirrored):
    tensors = *draw(2, 1, 130, 30, 3, size), False, mirrored
    alone = in_closed_form(compiled.CompiledSum, *tensors)
    threads(5)
    first, *others = (in_closed_form(compiled.CompiledSum, *tensors) for _ in range(4))
    torch.testing.assert_close(first, alone)
    torch.testing.assert_close(first[:2], alone[:2], rtol=0, atol=0)
    torch.testing.assert_close(others, [first] * 3, rtol=0, atol=0)


@needs_compiler
def test_wrong_shapes_never_reach_the_compiled_code():
    kernels, gains, bends, x, v = draw(2, 2, 8, 8, 2, 7)
    ridges = compiled.CompiledSum(kernels, gains, Bent(bends))
    with pytest.raises(ValueError, match="too small"):
        ridges.gradient(x[..., :3])
    with pytest.raises(ValueError, match="2 channels"):
        ridges.gradient(x[:, :1])
    with pytest.raises(RuntimeError, match="size"):
        ridges.hessian(x)(v[..., :7])
    with pytest.raises(RuntimeError, match="size"):
        ridges.slope_derivatives(x, v[..., :7])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "kind"),
    [
        pytest.param("c++", compiled.CompiledSum, marks=needs_compiler),
        *((broken, PortableSum) for broken in ("", "no-such-compiler", "false", "true", "'")),
    ],
)
def test_the_compiled_code_is_used_if_and_only_if_it_builds(monkeypatch, compiler, kind):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(compiled, "libraries", functools.cache(compiled.libraries.__wrapped__))
    model, x = imaging.FieldOfExperts(3, 3), torch.rand(2, 1, 8, 8)
    assert type(ridge_sum(model.ridges(), x)) is kind
    torch.testing.assert_close(model.gradient(x), Energy.gradient(model, x))


@pytest.mark.slow
@needs_compiler
def test_a_folder_where_no_program_may_run_is_named(monkeypatch, caplog):
    def noexec(path):
        raise OSError("failed to map segment from shared object")

    monkeypatch.setattr(ctypes, "CDLL", noexec)
    assert compiled.libraries.__wrapped__("Bent", False, False) == {}
    assert "TMPDIR" in caplog.text


def test_a_failure_to_compile_is_said_once_with_its_cause(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(compiled, "libraries", functools.cache(compiled.libraries.__wrapped__))
    for _ in range(2):
        imaging.FieldOfExperts(3, 3).gradient(torch.rand(1, 1, 8, 8))
    assert len(caplog.messages) == (sys.platform == "linux")
    assert all("no-such-compiler" in text and "slower" in text for text in caplog.messages)
