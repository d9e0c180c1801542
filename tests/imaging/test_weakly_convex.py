"""The bound on the weakly convex regulariser's curvature, and the denoisers in the package."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from runs import ROOT, history

from maid_torch import Energy, imaging, load_model, restore
from maid_torch.deepinv import Prior
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.regularizers.frame_bound import frame_bound
from maid_torch.imaging.ridges.filter_bank import correlate
from maid_torch.imaging.ridges.potentials import Fading


def units(*shape):
    return torch.eye(int(np.prod(shape)), dtype=torch.float64).view(-1, *shape)


def worst_case(model, height, width):
    """Return the least eigenvalue if every response had its least curvature."""
    kernels, gains, potential = model.ridges().spelt_out
    responses = correlate(units(model.channels, height, width), kernels, repeat_edge=True)
    roots = (responses * (gains.view(-1, 1, 1) * potential.shapes).sqrt()).flatten(1)
    return -torch.linalg.eigvalsh(roots @ roots.T)[-1]


@given(
    seed=st.integers(0, 1000),
    channels=st.sampled_from([1, 2, 3]),
    size=st.sampled_from([3, 5, 7]),
    shape=st.tuples(st.integers(4, 13), st.integers(4, 13)),
    amount=st.sampled_from([0.0, 1.0, 5.0]),
)
def test_no_weights_size_or_border_break_the_bound(seed, channels, size, shape, amount):
    torch.manual_seed(seed)
    model = imaging.WeaklyConvexRidge(16, size, concavity=0.9, channels=channels).double()
    for weights in model.requires_grad_(False).parameters():
        weights += amount * torch.randn_like(weights)
    assert worst_case(model, *shape) >= -0.9


def test_weights_trained_to_break_the_bound_come_near_it_and_fail():
    model = imaging.WeaklyConvexRidge(8, 5).double()
    attack = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        attack.zero_grad()
        (lowest := worst_case(model, 7, 9)).backward()
        assert lowest >= -0.99
        attack.step()
    assert lowest < -0.95


def test_an_image_chosen_to_break_the_bound_fails():
    model = load_model("photo-grey").double().requires_grad_(False)
    x = (0.2 * torch.randn(1, 1, 8, 8, dtype=torch.float64)).requires_grad_()
    attack, lowest = torch.optim.Adam([x], 0.05), []
    for _ in range(25):
        hessian = model.hessian(x.detach().expand(64, -1, -1, -1))(units(1, 8, 8)).view(64, 64)
        values, vectors = torch.linalg.eigh(hessian)
        lowest.append(values[0].item())
        v = vectors[:, 0].view_as(x)
        (gradient,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        (product,) = torch.autograd.grad(gradient, x, v, create_graph=True)
        (x.grad,) = torch.autograd.grad((product * v).sum(), x)
        attack.step()
    assert -0.99 <= min(lowest) < -0.6
    dense = Energy.hessian(model, x.detach().expand(64, -1, -1, -1))(units(1, 8, 8)).view(64, 64)
    assert torch.linalg.eigvalsh(dense)[0] >= -0.99


@pytest.mark.slow
@given(frequency=st.floats(0.05, 3.1), channels=st.sampled_from([1, 3]))
def test_the_frame_bound_covers_a_peak_between_its_grid_points(frequency, channels):
    wave = (frequency * torch.arange(-4, 5).double()).cos()
    kernels = (torch.randn(channels, 1, 1) * wave.outer(wave))[None]
    peak = 4 * torch.fft.fft2(kernels, (1024, 1024)).abs().square().sum(1).max()
    assert peak <= frame_bound(kernels) <= 1.02 * peak


def test_the_fading_potential_is_its_formula():
    u, fade = torch.linspace(-300, 300, 6001).double().requires_grad_(), 0.01
    values = Fading(torch.tensor(fade).double()).value(u)
    (slope,) = torch.autograd.grad(values.sum(), u, create_graph=True)
    w = (0.8 * fade * u).clamp(-1, 1)
    torch.testing.assert_close(slope, u / (1 + u * u).sqrt() - 1.25 * w + 0.25 * w**5)
    assert torch.autograd.grad(slope.sum(), u)[0].min() >= -fade


def test_sums_that_are_not_strongly_convex_have_no_mu_and_no_prox():
    model = imaging.WeaklyConvexRidge(8, 3)
    assert imaging.Reconstruction(model).mu == pytest.approx(0.01)
    assert imaging.Reconstruction(model, imaging.Blur(), 1e-3).mu == 0
    x = torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match=r"`gamma` below 1\.01"):
        Prior(model).prox(x, gamma=1.5)
    z = Prior(model).prox(x, gamma=0.9)
    assert (z - x + 0.9 * model.gradient(z)).abs().max() < 1e-3


@pytest.mark.slow
def test_it_trains_and_goes_on_from_a_model(command, small):
    flags = ["train", "wcrr", *small, "--experts", 8, "--kernel-size", 3, "--concavity", 0.8]
    command(*flags, "--budget", 200, "--out", "first")
    command(*flags, "--budget", 200, "--out", "second", "--start", "first")
    assert history("second")[0]["loss"] < history("first")[0]["loss"]
    assert "experts = 8, not 16" in command(*flags, "--experts", 16, "--start", "first", code=2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("photo-grey", 7.5), ("photo-color", 9)])
def test_the_packaged_denoisers_work_by_name(command, name, least):
    assert (ROOT / f"maid_torch/imaging/weights/{name}.pt").stat().st_size < 200_000
    clean = skimage.data.astronaut()[60:156, 170:266]
    noisy = (clean + 25.5 * np.random.default_rng(0).standard_normal(clean.shape)).clip(0, 255)
    Image.fromarray(noisy.astype(np.uint8)).save("noisy.png")
    command("restore", name, "noisy.png", "--out", "restored")
    clean = torch.tensor(clean / 255).permute(2, 0, 1)[None]
    before, after = (
        psnr(imaging.read_image(p)[None], clean) for p in ("noisy.png", "restored/noisy.png")
    )
    assert after > before + least


def test_a_path_comes_before_a_packaged_name():
    Path("photo-grey").mkdir()
    imaging.save_model(imaging.TotalVariation(), "photo-grey/model.pt")
    assert isinstance(load_model("photo-grey"), imaging.TotalVariation)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["photo-grey", "photo-grey-adaptive"])
def test_a_large_image_in_tiles_is_within_a_level_of_a_fine_solve(name):
    """Its odd sides would put the second tile across the cells of an adaptive model."""
    clean = torch.tensor(skimage.data.camera()[None, 100:167, 60:400] / 255).float()
    clean = clean.repeat(1, 1, 3)[..., :987]
    noisy = clean + 0.1 * torch.randn_like(clean)
    fine = minimise(imaging.load_reconstruction(name), noisy[None])[0]
    errors = (restore(name, noisy, sigma=0.1, exact=True) - fine).abs()
    assert errors.square().mean().sqrt() < 0.1 / 255
    assert errors.max() < 1 / 255
