"""Unknown noise, unusual ranges, real pairs, no clean images, and measured operators."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import torch
from PIL import Image
from runs import summary

from maid_torch import imaging, load_model, restore
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.operators import check_adjoint
from maid_torch.imaging.pairs import recorrupted

CAMERA = skimage.data.camera() / 255
CLEAN = CAMERA[100:164, 180:244]
RNG = np.random.default_rng
QUICK = ["--patches", 4, "--patch-size", 32, "--budget", 120]


def decibels(a, b, white=1):
    return 10 * np.log10(white**2 / np.mean((np.asarray(a, float) - b) ** 2))


def folder(name, change=lambda x: x, suffix=".npy"):
    Path(name).mkdir()
    for i in range(5):
        image = change(CAMERA[60 + 30 * i :, 170:][:64, :64])
        (np.save if suffix == ".npy" else tifffile.imwrite)(f"{name}/{i}{suffix}", image)
    return name


def noised(sigma):
    rng = RNG(0)
    return lambda x: x + sigma * rng.standard_normal(x.shape)


@pytest.fixture
def tv():
    model = imaging.TotalVariation()
    model.log_weight.data.fill_(-2.6)
    model.log_smoothing.data.fill_(-4)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.3])
@pytest.mark.parametrize("name", ["camera", "moon", "brick"])
@pytest.mark.parametrize("padding", [0, 200])
def test_the_estimate_of_the_noise_is_close(name, sigma, padding):
    image = np.pad(noised(sigma)(getattr(skimage.data, name)()[:256, :256] / 255), (0, padding))
    assert estimate_sigma(torch.tensor(image)[None]) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("sigma", [0.02, 0.3])
def test_auto_is_as_good_as_the_true_level_and_is_the_default(tv, sigma):
    clean = CAMERA[100:228, 180:308]
    noisy = torch.tensor(noised(sigma)(clean))[None]
    found, known = (decibels(restore(tv, noisy, sigma=s), clean) for s in ("auto", sigma))
    assert found > known - 0.3
    torch.testing.assert_close(
        restore(tv, 1e4 * noisy, sigma="auto") / 1e4,
        restore(tv, noisy, sigma="auto"),
        atol=0.1 * sigma,
        rtol=0,
    )
    assert torch.equal(restore(tv, noisy), restore(tv, noisy, sigma="auto"))


def test_the_command_says_its_level_and_leaves_a_clean_image_alone(command):
    np.save("clean.npy", CLEAN)
    np.save("usual.npy", noised(0.1)(CLEAN))
    np.save("flat.npy", np.full((32, 32), 0.3))
    printed = command("restore", "photo-grey", "clean.npy", "usual.npy", "flat.npy", "--out", "out")
    assert "usual.npy (noise level 0.1: the model's" in printed
    assert decibels(np.load("out/clean.npy"), CLEAN) > 45
    np.testing.assert_allclose(np.load("out/flat.npy"), 0.3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.draws
def test_twelve_bit_data_train_and_evaluate_as_eight_bit_data_do(command):
    def white(top):
        return lambda x: (top * x / CAMERA.max()).round().astype("u2" if top > 255 else "u1")

    command("train", "tv", *QUICK, "--data", folder("eight", white(255), ".tif"), "--out", "8")
    printed = command(
        "train", "tv", *QUICK, "--data", folder("d", white(4095), ".tif"), "--out", "12"
    )
    assert "white is taken to be 4095" in printed
    assert summary("12")["psnr_restored"] == pytest.approx(summary("8")["psnr_restored"], abs=0.05)
    assert np.asarray(Image.open("12/images.png").convert("L"))[100:250, 50:300].max() > 150
    scores = [
        command("evaluate", "12", "--data", *v).split()[-3]
        for v in (["eight"], ["d"], ["d", "--white", 16383])
    ]
    assert float(scores[0]) == pytest.approx(float(scores[1]), abs=0.05)
    assert float(scores[2]) > float(scores[1]) + 3


def test_pairs_of_unequal_exposure_are_matched_and_unrelated_ones_refused(command):
    rng = RNG(0)
    pairs = [
        "--data",
        folder("clean"),
        "--noisy",
        folder("dim", lambda x: rng.poisson(25 * x) / 250),
    ]
    assert "matched to the exposure" in command("train", "tv", *QUICK, *pairs, "--out", "run")
    assert summary("run")["psnr_restored"] > summary("run")["psnr_noisy"] + 5
    before, after = map(float, command("evaluate", "run", *pairs).split()[-4:-2])
    assert after > before + 5
    pairs[-1] = folder("other", lambda x: rng.random(x.shape))
    assert "same scene" in command("train", "tv", *QUICK, *pairs, code=2)


def test_a_model_of_correlated_noise_keeps_its_level_on_such_noise(command):
    rng = RNG(0)

    def smooth(x):
        return x + 0.2 * scipy.ndimage.gaussian_filter(rng.standard_normal(x.shape), 0.6)

    command(
        "train", "tv", *QUICK, "--data", folder("c"), "--noisy", folder("n", smooth), "--out", "run"
    )
    printed = command("restore", "run", "n/4.npy", "--out", "out")
    level = float(printed.split("level ")[1].split(":")[0])
    assert level == pytest.approx(load_model("run").sigma, rel=0.2)


def test_a_result_that_is_no_better_is_warned_of(command, tv, photos):
    tv.log_weight.data.fill_(-1.0)
    imaging.save_model(tv, "harsh.pt")
    assert "no better than the input" in command(
        "evaluate", "harsh.pt", "--data", photos, "--sigma", 0.005
    )
    flags = ["--regularizer", "tv", "--damping", 0.5, "--budget", 5, "--data", photos]
    assert "no better than the input" in command("train", "superres", *QUICK, *flags)


def test_a_recorrupted_pair_has_independent_noises():
    target, observed = recorrupted(0.2 * torch.randn(1, 300, 300), 0.2, 0.1, [0]).flatten(1)
    assert observed.std().item() == pytest.approx(0.1, rel=0.01)
    assert torch.corrcoef(torch.stack([target, observed]))[0, 1].abs() < 0.01


@pytest.mark.slow
def test_noisy_images_alone_teach_as_much_as_clean_ones(command):
    flags = ["train", "tv", "--patches", 16, "--patch-size", 32, "--budget", 150]
    command(*flags, "--data", folder("clean"), "--sigma", 0.06, "--out", "seen")
    printed = command(*flags, "--noisy", folder("noisy", noised(0.06)), "--out", "blind")
    assert all(word in printed for word in ("Gaussian", "independent", "estimated", "no PSNR"))
    assert not any("psnr" in key for key in summary("blind"))
    assert load_model("blind").sigma == pytest.approx(0.06, rel=0.1)
    seen, blind = (
        float(command("evaluate", run, "--data", "clean", "--noisy", "noisy").split()[-3])
        for run in ("seen", "blind")
    )
    assert blind > seen - 0.2
    assert "only denoising" in command("train", "deblur", *flags[2:], "--noisy", "noisy", code=2)


def test_one_stack_is_enough_to_train_on(command):
    Path("data/deep").mkdir(parents=True)
    tifffile.imwrite(
        "data/deep/a.tif", np.stack([1e3 * np.rot90(CLEAN, i) - 500 for i in range(5)]).astype("i2")
    )
    assert "4 planes; 1 held out" in command(
        "train", "tv", *QUICK, "--data", "data", "--out", "run"
    )
    assert summary("run")["psnr_restored"] > summary("run")["psnr_noisy"] + 4


@pytest.mark.parametrize("shape", [(5, 5), (4, 7)])
def test_a_measured_kernel_convolves_as_scipy_does(shape):
    np.save("kernel.npy", kernel := 900 * RNG(0).random(shape))
    blur, x = imaging.Blur.from_file("kernel.npy", False).double(), torch.tensor(CLEAN)[None, None]
    expected = scipy.ndimage.convolve(CLEAN, kernel / kernel.sum(), mode="reflect")
    np.testing.assert_allclose(blur(x)[0, 0], expected, atol=1e-6)
    check_adjoint(blur, x)


@pytest.mark.slow
def test_a_kernel_from_a_file_serves_training_and_restoring(command):
    np.save("kernel.npy", kernel := np.tri(5) * np.eye(5)[::-1] + np.eye(5))
    np.save("a.npy", blurred := noised(0.03)(scipy.ndimage.convolve(CLEAN, kernel / kernel.sum())))
    flags = [
        "--regularizer",
        "tv",
        "--damping",
        0.005,
        "--data",
        folder("d"),
        *QUICK,
        "--budget",
        300,
    ]
    command("train", "deblur", *flags, "--kernel", "kernel.npy", "--out", "run")
    imaging.save_model(
        imaging.Reconstruction(load_model("run"), imaging.Blur(3.0), 0.005), "other.pt"
    )
    command("restore", "run", "a.npy", "--out", "own")
    command("restore", "other.pt", "a.npy", "--out", "given", "--kernel", "kernel.npy")
    np.testing.assert_allclose(np.load("own/a.npy"), np.load("given/a.npy"), atol=1e-5)
    assert decibels(np.load("own/a.npy"), CLEAN) > decibels(blurred, CLEAN) + 2
    assert "train inpaint" in command(
        "restore", "run", "a.npy", "--out", "x", "--mask", "kernel.npy", code=2
    )


def test_with_a_mask_black_is_known_and_nan_is_missing(command, tv):
    clean, known = skimage.data.shepp_logan_phantom()[::8, ::8], RNG(0).random((50, 50)) < 0.5
    imaging.save_model(imaging.Reconstruction(tv, imaging.Inpainting(), 1e-3), "model.pt")
    np.save("zeros.npy", clean * known)
    np.save("holes.npy", np.where(known, clean, np.nan))
    Image.fromarray(known).save("mask.png")
    command("restore", "model.pt", "zeros.npy", "--mask", "mask.png", "--out", "out")
    command("restore", "model.pt", "holes.npy", "--out", "out")
    np.testing.assert_allclose(np.load("out/zeros.npy"), np.load("out/holes.npy"))
    assert np.load("out/zeros.npy")[:5, :5].max() < 0.02
    assert "give a mask" in command("restore", "model.pt", "zeros.npy", "--out", "guessed", code=2)
    imaging.save_model(imaging.Reconstruction(tv, imaging.Blur(), 1e-3), "blur.pt")
    assert "NaN pixels" in command("restore", "blur.pt", "holes.npy", "--out", "x", code=2)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_an_mri_mask_from_a_file_may_be_one_sided(command, tv, centred):
    clean, mask = CLEAN[:40, :48], np.zeros((40, 48), bool)
    mask[14:] = True  # partial Fourier: by symmetry, nothing is lost
    np.save("mask.npy", mask if centred else np.fft.ifftshift(mask))
    np.save("a.npy", np.fft.ifft2(np.fft.ifftshift(mask) * np.fft.fft2(clean)).real)
    imaging.save_model(imaging.Reconstruction(tv, imaging.FourierSampling(8), 1e-3), "model.pt")
    command("restore", "model.pt", "a.npy", "--mask", "mask.npy", "--sigma", 0.002, "--out", "out")
    assert decibels(np.load("out/a.npy"), clean) > decibels(np.load("a.npy"), clean) + 8
    flags = ["--regularizer", "tv", "--damping", 0.1, "--data", folder("d"), *QUICK]
    command("train", "mri", *flags, "--mask", "mask.npy", "--out", "run")
    assert imaging.load_reconstruction("run").operator.pattern.shape == (40, 48)
