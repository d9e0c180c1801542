"""The Triton kernels under its interpreter, in a process that test_fused.py starts."""

import warnings
from collections import Counter

import pytest
import torch
from runs import history, summary, weights

from maid_torch import BilevelProblem, MAIDOptimizer, imaging, restore
from maid_torch.commands import check
from maid_torch.imaging.ridges import fused, launch, ridge_sum
from maid_torch.imaging.ridges.base import Ridges
from maid_torch.imaging.ridges.cells import cells_of
from maid_torch.imaging.ridges.potentials import Bent, Fading
from maid_torch.outer.driver import drive
from maid_torch.stochastic.runner import graph_use

try:
    import standin  # It must come before any backward pass.
except AttributeError:
    standin = None

pytestmark = pytest.mark.filterwarnings("error:The ridges run without")
GUARD = 4096


@pytest.fixture
def launches(monkeypatch):
    """Count the jobs. Each tensor lies amid NaN, which a stray read spreads or a write changes."""
    counts, empty, plain = Counter(), torch.Tensor.new_empty, launch.launch

    def guarded(variant, *tensors):
        def amid_nan(like, shape, **options):
            if options:  # The interpreter's own.
                return empty(like, shape, **options)
            wholes.append(empty(like, torch.Size(shape).numel() + 2 * GUARD).fill_(torch.nan))
            return wholes[-1][GUARD:-GUARD].view(shape)

        wholes = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(torch.Tensor, "new_empty", amid_nan)
            result = plain(variant, *(amid_nan(v, v.shape).copy_(v) for v in tensors))
        for whole in wholes:
            assert torch.cat([whole[:GUARD], whole[-GUARD:]]).isnan().all()
            assert whole[GUARD:-GUARD].isfinite().all()
        counts[variant.job] += 1
        return result.clone()

    monkeypatch.setattr(fused, "launch", guarded)
    return counts


def derivatives(shape, count, size, potential, mirrored, adaptive, closed_form):
    """Return the gradient, a Hessian product, and the mixed product in each tensor."""
    torch.manual_seed(0)
    x, v = torch.randn(2, *shape, dtype=torch.float64)
    kernels = torch.randn(count, shape[1], size, size, dtype=torch.float64) / size
    gains, shapes = torch.rand(count).double(), torch.rand(count, 1, 1).double() / 2
    thresholds = 0.5 + torch.rand(cells_of(x, count * (4 if mirrored else 1))).double()
    if closed_form:
        x, v, kernels, gains, shapes, t = (
            a.float() for a in (x, v, kernels, gains, shapes, thresholds)
        )
        ridges = ridge_sum(Ridges(kernels, gains, potential(shapes), mirrored, adaptive), x)
        t = t if adaptive else None
        by_u, by_w, by_shape = ridges.slope_derivatives(x, v, t)
        mixed = (
            gains.view(-1, 1, 1, 1) * (by_u + by_w),
            (kernels * by_w).sum((1, 2, 3)),
            gains * by_shape,
        )
        found = [ridges.gradient(x, t), ridges.hessian(x, t)(v), *mixed]
        return [*found, ridges.slope_by_thresholds(x, v, t)] if adaptive else found
    leaves = [a.requires_grad_() for a in (x, kernels, gains, shapes, *[thresholds] * adaptive)]
    energies = Ridges(kernels, gains, potential(shapes), mirrored, adaptive).energies(
        x, *leaves[4:]
    )
    (gradient,) = torch.autograd.grad(energies.sum(), x, create_graph=True)
    return [gradient, *torch.autograd.grad(gradient, leaves, v)]


def assert_agrees(*case):
    for found, expected in zip(derivatives(*case, True), derivatives(*case, False), strict=True):
        assert (found.flatten() - expected.flatten()).norm() < 2e-6 * expected.norm()


@pytest.mark.parametrize(
    "case",
    [
        ((2, 1, 7, 11), 5, 7, Bent, False, False),
        ((1, 3, 5, 6), 3, 3, Bent, True, False),
        ((1, 1, 3, 9), 33, 5, Fading, True, False),  # two groups of filters
        ((3, 1, 5, 7), 2, 5, Fading, True, True),
        ((1, 3, 6, 3), 3, 3, Fading, False, True),
    ],
    ids=str,
)
def test_each_kernel_agrees_with_autograd(launches, case):
    assert_agrees(*case)
    assert launches.keys() == set(launch.JOBS[: 3 + case[-1]])


@pytest.mark.parametrize("pixels", [8, 20, 70])  # parts of rows, rows, and images
def test_a_batch_that_is_cut_into_tiles_gives_the_same(monkeypatch, launches, pixels):
    monkeypatch.setattr(launch.Variant, "floats", fused._TILE_FLOATS // pixels)
    assert_agrees((3 if pixels > 35 else 1, 1, 5, 7), 2, 3, Fading, True, True)
    assert min(launches.values()) > 1


def test_restore_takes_the_kernels_and_repeats_exactly(monkeypatch, launches):
    model, noisy = imaging.FieldOfExperts(3, 3, min_smoothing=0.1), 0.5 + 0.1 * torch.randn(1, 6, 7)
    found = [restore(model, noisy, sigma=0.1, noise="white") for _ in range(2)]
    assert torch.equal(*found)
    assert (count := launches["gradient"]) > 4
    monkeypatch.setenv(fused.SWITCH, "0")
    torch.testing.assert_close(
        found[0], restore(model, noisy, sigma=0.1, noise="white"), atol=2e-4, rtol=0
    )
    assert launches["gradient"] == count


def test_a_tiny_foe_trains_as_it_does_without_them(monkeypatch, command, small, launches):
    flags = [
        *small,
        "--patches",
        2,
        "--patch-size",
        8,
        "--held-out",
        0,
        "--experts",
        3,
        "--kernel-size",
        3,
    ]
    flags += ["--batch-size", 1, "--budget", 36, "--min-smoothing", 0.05]
    monkeypatch.setattr("maid_torch.training.image_source.Source.held_out", lambda _: ([], ""))
    command("train", "foe", *flags, "--out", "fused")
    assert launches.keys() == {"gradient", "product", "mixed"}
    monkeypatch.setenv(fused.SWITCH, "0")
    command("train", "foe", *flags, "--out", "plain")
    assert history("fused")[0]["decrease"] > 0
    assert summary("fused")["loss"] == pytest.approx(summary("plain")["loss"], rel=1e-3)
    torch.testing.assert_close(weights("fused"), weights("plain"), atol=1e-2, rtol=0)


@pytest.mark.parametrize("use_float64", [True, False])
def test_no_certificate_comes_from_a_kernel(launches, use_float64):
    energy, y = imaging.Reconstruction(imaging.FieldOfExperts(3, 3)), torch.rand(1, 1, 6, 6)
    upper = lambda x, y: x.square().sum((1, 2, 3))  # noqa: E731
    problem = BilevelProblem(
        energy, upper, y, y, mu=1.0, upper_lipschitz=2.0, use_float64=use_float64
    )
    problem.certify(y)  # It also tries the functions.
    launches.clear()
    assert problem.certify(y + 0.1).proved
    assert not launches
    problem.solve(0.1)
    assert bool(launches) == use_float64


def test_check_reports_them(monkeypatch):
    first_use = fused.first_use
    monkeypatch.setattr(fused, "first_use", lambda job, _, __, device: first_use(job, 2, 3, device))
    passed, words = check._kernels(None, None, torch.device("cpu"))
    assert passed
    assert words.startswith("in use")
    monkeypatch.setattr(fused, "use", fused.KernelUse())
    monkeypatch.setattr(fused, "launch", lambda *given: -launch.launch(*given))
    assert check._kernels(None, None, torch.device("cpu")) == (
        False,
        "not in use: the gradient kernel is off by 2",
    )


def no_triton(*_):
    raise ModuleNotFoundError("No module named 'triton'", name="triton")


def raising(error):
    def broken(*_):
        raise error

    return broken


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (no_triton, "not installed"),
        (raising(RuntimeError("Failed to find C compiler. Please specify via CC")), "C compiler"),
        (raising(PermissionError(13, "Permission denied", "/cache")), "TRITON_CACHE_DIR"),
        (raising(Exception("out of resource: shared memory")), "shared memory"),
        (lambda *given: 1.001 * launch.launch(*given), "off by 0.001"),
        (lambda *given: torch.nan * launch.launch(*given), "off by nan"),
    ],
)
def test_after_any_fault_the_portable_path_is_used_with_one_line(monkeypatch, fault, words):
    monkeypatch.setattr(fused, "use", fused.KernelUse())
    monkeypatch.setattr(fused, "launch", fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_agrees((1, 1, 4, 5), 2, 3, Fading, False, True)
    (line,) = (str(each.message) for each in caught if "Triton" in str(each.message))
    assert words in line
    assert "\n" not in line
    assert fused.use.faulty == ("off by" in words)


@pytest.mark.skipif(standin is None, reason="This PyTorch cannot register a device from Python.")
def test_a_recorded_minibatch_holds_the_kernels(monkeypatch):
    """A graph is replayed only once it has given what an eager minibatch does."""
    recorded, record = Counter(), standin.Module.CUDAGraph.record
    monkeypatch.setattr(
        standin.Module.CUDAGraph,
        "record",
        lambda graph, func, *rest: recorded.update([str(func)]) or record(graph, func, *rest),
    )
    with standin.accelerator():
        y = torch.rand(2, 1, 4, 4).to(standin.DEVICE)
        energy = imaging.Reconstruction(imaging.FieldOfExperts(2, 3, min_smoothing=0.1)).to(y)
        upper = lambda x, y: (x - y.mean((2, 3), True)).square().sum((1, 2, 3))  # noqa: E731
        problem = BilevelProblem(energy, upper, y, y, mu=1.0, upper_lipschitz=2.0)
        drive(MAIDOptimizer(energy.parameters(), batch_size=1), problem, max_steps=1)
    assert graph_use(problem._level).refusal is None
    assert graph_use(problem._level).replays > 4
    assert recorded["maid_torch.ridges.default"] >= 5
