"""A denoiser as the prior of other problems, with a weight learned from the measurements."""

import deepinv
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import skimage.data
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from runs import history, summary

from maid_torch import Energy, imaging, reconstruct
from maid_torch.imaging.apply import restorer, tiling
from maid_torch.imaging.apply import weight as prior
from maid_torch.imaging.apply.measurement import white_of
from maid_torch.imaging.holes import filled
from maid_torch.imaging.operators import check_adjoint

RNG = np.random.default_rng
SCENE = skimage.data.camera()[100:140, 190:230] / 255
KERNEL = (
    np.array([[3, 0, 0, 0, 0], [1, 2, 0, 0, 0], [0, 0, 2, 0, 1], [0, 0, 1, 2, 0], [0, 0, 0, 0, 1]])
    / 13
)


def decibels(a, b):
    return -10 * np.log10(np.mean((np.asarray(a, float) - b) ** 2))


def shaken(scene, sigma=0.01):
    frame = scipy.signal.convolve2d(scene, KERNEL, "valid")
    return frame + sigma * RNG(0).standard_normal(frame.shape)


@pytest.fixture
def blur():
    np.save("kernel.npy", KERNEL)
    return imaging.Blur.from_file("kernel.npy", real_borders=True)


def test_a_real_border_is_the_valid_convolution(blur):
    x = torch.tensor(SCENE)[None, None]
    np.testing.assert_allclose(blur(x)[0, 0], shaken(SCENE, 0), atol=1e-6)
    check_adjoint(blur, x)


@pytest.mark.slow
def test_the_learned_weight_is_about_as_good_as_the_best(blur):
    y, truth, shares = torch.tensor(shaken(SCENE)), SCENE[2:-2, 2:-2], []
    found = reconstruct("photo-grey", y, blur, progress=shares.append)
    others = [reconstruct("photo-grey", y, blur, weight=w).image for w in (0.04, 0.2)]
    assert decibels(found.image, truth) > max(decibels(x, truth) for x in others) - 0.5
    assert decibels(found.image, truth) > decibels(y, truth) + 3
    assert found.held_out_error < found.classical_error
    assert sum(shares) == pytest.approx(1)
    torch.testing.assert_close(
        reconstruct("photo-grey", y, blur, weight=found.weight).image, found.image
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.6, 1.0])
def test_the_weight_is_found_between_the_strides(blur, monkeypatch, start):
    y, model = torch.tensor(shaken(SCENE, 0.01)), imaging.TotalVariation()
    model.log_smoothing.data.fill_(-4)
    usual, strong = reconstruct(model, y, blur), prior.Setting.strong
    monkeypatch.setattr(prior.Setting, "strong", lambda *given: strong(*given) / 3**start / 1.3)
    assert reconstruct(model, y, blur).weight == pytest.approx(usual.weight, rel=0.3)


@pytest.mark.slow
def test_a_pair_of_functions_gives_scipys_minimiser_in_any_units():
    matrix, model = torch.randn(50, 64).double() / 8, imaging.FieldOfExperts(3, 3).double()
    y = matrix @ torch.tensor(SCENE[:8, :8]).flatten()
    pair = (lambda x: matrix @ x.flatten(), lambda v: (matrix.T @ v).view(8, 8))
    whites = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "maid_torch.imaging.apply.weight.white_of",
            lambda x: whites.append(white_of(x)) or whites[-1],
        )
        found = reconstruct(model, 500 * y, pair, weight=0.5).image / whites[0]
    model.sigma = prior.LEVEL

    def energy(flat):
        x = torch.tensor(flat)
        misfit, image = matrix @ x - 500 * y / whites[0], x.view(1, 1, 8, 8)
        gradient = matrix.T @ misfit + 0.5 * Energy.gradient(model, image).flatten()
        return (misfit.square().sum() / 2 + 0.5 * model(image)).item(), gradient.numpy()

    best = scipy.optimize.minimize(energy, np.zeros(64), jac=True, method="L-BFGS-B", tol=1e-14)
    np.testing.assert_allclose(found.flatten(), best.x, atol=5e-3)


@pytest.mark.slow
def test_a_deepinv_physics_and_a_complex_image():
    clean = torch.tensor(SCENE[:32, :32]).float()[None, None]
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=0.6)
    assert (
        decibels(
            reconstruct("photo-grey", physics.A(clean), physics, weight=0.02).image, clean.numpy()
        )
        > 30
    )
    wave, known = (
        (1 + 0.5j) * clean[0, 0],
        (torch.rand(32, 32) < 0.7).index_fill(0, torch.tensor([0, 1, -1]), True),
    )
    pair = (
        lambda x: known * torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(known * y, norm="ortho"),
    )
    found = reconstruct("photo-grey", pair[0](wave), pair, weight=0.02).image
    assert (found - wave).norm() < 0.6 * (pair[1](pair[0](wave)) - wave).norm()


def test_bad_arguments_name_their_cause(blur):
    y = torch.rand(16, 16)
    for words, arguments, options in [
        ("adjoint does not match", (y, (lambda x: 2 * x, lambda v: v)), {}),
        ("must be positive", (y, blur), {"weight": -1}),
        ("larger than the image", (y[:4], blur), {"weight": 1}),
        ("too few measurements", (y[:8, :8], blur), {}),
        ("infinite", (y / 0, blur), {}),
        ("real or complex", (y.long(), blur), {}),
    ]:
        with pytest.raises(ValueError, match=words):
            reconstruct("photo-grey", *arguments, **options)


def test_measurements_that_the_prior_cannot_predict_are_refused():
    order = torch.randperm(576)
    pair = (lambda x: x.flatten()[order], lambda y: y[order.argsort()].view(24, 24))
    with pytest.raises(ValueError, match="no better than the classical"):
        reconstruct(imaging.TotalVariation(), torch.randn(576), pair)


@pytest.mark.slow
def test_the_command_deblurs_colour_in_tiles_and_keeps_the_units(command, blur, monkeypatch):
    scene = skimage.data.astronaut()[90:106, 150:310] / 255
    frame = np.dstack([shaken(scene[..., c]) for c in range(3)])
    tifffile.imwrite("a.tif", (60000 * frame.clip(0, 1)).astype("u2"), resolution=(7, 7))
    flags = ["restore", "photo-color", "a.tif", "--kernel", "kernel.npy", "--weight", 0.05]
    assert "weight 0.05, as given" in command(*flags, "--out", "whole")
    monkeypatch.setattr(restorer, "tiling", tiling.Tiling(side=40))
    command(*flags, "--out", "tiled")
    whole, tiled = (tifffile.imread(f"{name}/a.tif") / 60000 for name in ("whole", "tiled"))
    assert decibels(whole, scene[2:-2, 2:-2]) > decibels(frame, scene[2:-2, 2:-2]) + 4
    assert decibels(tiled, whole) > 45
    with tifffile.TiffFile("tiled/a.tif") as file:
        assert file.pages[0].resolution == (7, 7)


@pytest.mark.slow
def test_the_command_inpaints_better_than_interpolation(command):
    scene = skimage.data.camera()[100:164, 190:254] / 255
    known = RNG(0).random(scene.shape) < 0.5
    Image.fromarray(known).save("mask.png")
    np.save("a.npy", np.where(known, scene, 1.0))
    flags = ["a.npy", "--mask", "mask.png", "--out", "out"]
    assert "learned" in command("restore", "photo-grey", *flags)
    sums, shares = (scipy.ndimage.gaussian_filter(v, 0.7) for v in (scene * known, 1.0 * known))
    interpolated = np.where(known, scene, sums / shares)
    assert decibels(np.load("out/a.npy"), scene) > decibels(interpolated, scene) + 2


def test_the_command_refuses_what_does_not_fit(command, blur):
    np.save("small.npy", SCENE[:4])
    flags = ["restore", "photo-grey", "small.npy", "--out", "out"]
    assert "larger than the image" in command(*flags, "--kernel", "kernel.npy", code=2)
    assert "the mask has 5×5" in command(*flags, "--mask", "kernel.npy", code=2)
    assert "--kernel or --mask" in command(*flags, "--weight", 1, code=2)


@given(height=st.integers(1, 20), width=st.integers(1, 20), share=st.floats(0, 1))
def test_holes_are_filled_within_the_range_of_what_is_known(height, width, share):
    image, holes = 1 + torch.rand(2, height, width), torch.rand(2, height, width) < share
    holes[:, -1, -1] = False
    found = filled(image.masked_fill(holes, torch.nan))
    assert torch.equal(found[~holes], image[~holes])
    assert ((found > 0.999) & (found < 2.001)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", ["deblur --kernel kernel.npy", "inpaint", "superres", "mri", "ct --views 12", "ct"]
)
def test_training_goes_on_from_a_denoiser_and_says_that_it_is_unproved(
    command, small, blur, problem
):
    imaging.save_model(start := imaging.WeaklyConvexRidge(8, 3, concavity=0.5), "start.pt")
    flags = ["--start", "start.pt", "--budget", 700 if problem == "ct" else 5, "--out", "run"]
    assert "unproved" in command("train", *problem.split(), *small, *flags)
    assert summary("run")["proved"] is False
    model = imaging.load_reconstruction("run")
    first = pytest.approx((model.regularizer.sigma / 0.05) ** 2, rel=1e-6)
    assert (model.log_weight.exp().item() == first) == (not history("run"))
    assert torch.equal(model.regularizer.raw_kernels, start.raw_kernels) == (not history("run"))
    assert history("run") or problem != "ct"
