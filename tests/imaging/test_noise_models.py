"""Noise as instruments make it: telling its kind, measuring it, and removing it."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.data
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.transform import resize

from maid_torch import imaging, restore
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise import Camera, Rician, Shot, estimate_sigma, identified

RNG = np.random.default_rng
UNIT = Scale(0, 1)
GREY = skimage.data.camera()[60:188, 160:288] / 255
COLOUR = skimage.data.astronaut()[40:168, 160:288] / 255
RAMP = np.linspace(0.02, 1, 192)[:, None].repeat(192, 1)


def planes(array):
    return torch.tensor(np.atleast_3d(array)).permute(2, 0, 1).float()


def gain(noisy, result, clean):
    before, after = (np.mean((np.asarray(v, float) - clean) ** 2) for v in (noisy, result))
    return 10 * np.log10(before / after)


def counted(clean, photons, read=0.0, seed=0):
    rng = RNG(seed)
    return (rng.poisson(photons * clean) + read * rng.standard_normal(clean.shape)) / photons


def mottled(clean, sigma=0.15):
    noise = scipy.ndimage.gaussian_filter(RNG(0).standard_normal(clean.shape), (1, 1, 0))
    return clean + sigma * noise


def magnitude(clean, sigma):
    first, second = sigma * RNG(0).standard_normal((2, *clean.shape))
    return np.hypot(clean + first, second)


@given(photons=st.floats(5, 2000), read=st.floats(0, 2), bias=st.floats(0, 0.5))
def test_the_fit_finds_a_sensors_gain_and_makes_its_noise_even(photons, read, bias):
    image = planes(counted(RAMP, photons, read) + bias)
    shot = Shot([image], UNIT)
    assert shot.gain == pytest.approx(1 / photons, rel=0.2)
    levels = shot.stabilised(image)[0, 64:].std(1).view(2, -1).mean(1)
    np.testing.assert_allclose(levels, shot.level(image), rtol=0.08)


@pytest.mark.parametrize("mean", [0.1, 0.5, 2, 30])
def test_the_inverse_has_no_bias_even_at_few_photons(mean):
    shot = Shot([torch.ones(1, 4, 4)], UNIT)
    shot.gain, shot._mean = 1.0, 3.0
    counts = torch.arange(200.0).double()
    expected = shot.stabilised(counts) @ torch.tensor(scipy.stats.poisson.pmf(counts, mean))
    assert shot.inverted(expected).item() == pytest.approx(mean, abs=0.02)


@given(signal=st.floats(0.3, 30))
def test_the_rician_inverse_undoes_scipys_mean(signal):
    rician = Rician([torch.ones(1, 4, 4)], UNIT, 0.1)
    mean = torch.tensor([0.1 * scipy.stats.rice.mean(signal)])
    assert rician.inverted(mean).item() == pytest.approx(0.1 * signal, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["camera", "moon", "astronaut", "coffee", "coins", "chelsea"])
def test_white_noise_and_clean_photographs_count_as_white(name):
    clean = getattr(skimage.data, name)()[:256, :256]
    Image.fromarray(clean).save(jpeg := io.BytesIO(), "JPEG", quality=85)
    noisy = [clean / 255 + s * RNG(0).standard_normal(clean.shape) for s in (0, 0.02, 0.1)]
    for image in (np.asarray(Image.open(jpeg)) / 255, *noisy):
        assert identified([planes(image)], UNIT) == "white"


def test_clipping_and_colourful_texture_are_not_taken_for_other_noise():
    dark = (0.3 * GREY + 0.1 * RNG(0).standard_normal(GREY.shape)).clip(0)
    Image.fromarray(skimage.data.immunohistochemistry()).save(
        jpeg := io.BytesIO(), "JPEG", quality=50
    )
    for image in (dark, np.asarray(Image.open(jpeg)) / 255):
        assert identified([planes(image)], UNIT) == "white"


def test_auto_finds_shot_noise_and_removes_more_than_white_would(command):
    clean = 0.01 + GREY**2
    np.save("a.npy", noisy := (100 + 88 * counted(clean, 40, 0.7)).round().astype("u2"))
    assert "shot noise of variance 2." in command("restore", "photo-grey", "a.npy", "--out", "auto")
    assert "white noise" in command(
        "restore", "photo-grey", "a.npy", "--out", "white", "--noise", "white"
    )
    auto, white = (gain(noisy, np.load(f"{f}/a.npy"), 100 + 88 * clean) for f in ("auto", "white"))
    assert auto > max(6, white + 3)


def test_a_stack_is_fitted_once_for_each_channel(command):
    photons = 20, 200
    stack = [[1000 * counted(RAMP[::3, ::3], p, seed=z) for p in photons] for z in range(3)]
    tifffile.imwrite("a.tif", np.array(stack, "f4"), imagej=True, metadata={"axes": "ZCYX"})
    printed = command("restore", "photo-grey", "a.tif", "--out", "out")
    gains = [float(words.split()[0]) for words in printed.split("of variance ")[1:]]
    assert gains == pytest.approx([1000 / p for p in photons], rel=0.2)


@pytest.mark.slow
def test_camera_noise_is_found_by_its_mottling_or_its_iso(command):
    def saved(name, values, **options):
        Image.fromarray((255 * values.clip(0, 1)).round().astype("u1")).save(name, **options)
        return command("restore", "photo-color", name, "--out", "out")

    clean = scipy.ndimage.gaussian_filter(COLOUR, (1, 1, 0))
    assert "camera noise" in saved("strong.png", noisy := mottled(clean))
    assert gain(noisy, np.asarray(Image.open("out/strong.png")) / 255, clean) > 2.5
    assert "; white noise" in saved("mild.png", mild := mottled(clean, 0.004))
    exif = Image.Exif()
    exif[0x8769] = {0x8827: 6400}
    assert "; camera noise" in saved("iso.jpg", mild, exif=exif, quality=98)


def test_the_camera_level_of_a_large_image_with_holes_is_that_of_a_part():
    image = 0.5 + 0.03 * torch.randn(1, 64, 1700)
    small = Camera([], UNIT).level(image[..., :256])
    image[..., 300:900] = torch.nan
    assert Camera([], UNIT).level(image) == pytest.approx(small, rel=0.1)


def test_rician_noise_is_found_and_its_bias_removed(command):
    clean = 1000 * resize(skimage.data.shepp_logan_phantom(), (128, 128))
    np.save("a.npy", noisy := magnitude(clean, 60).astype("f4"))
    assert "Rician noise" in command("restore", "photo-grey", "a.npy", "--out", "out")
    assert gain(noisy, np.load("out/a.npy"), clean) > 7
    assert Rician([planes(noisy)], UNIT).sigma == pytest.approx(60, rel=0.08)
    assert not Rician([planes(counted(GREY, 30))], UNIT).evident
    for ground in (60, 100, 115, 130):  # White noise that is cut off at zero has no such bias.
        clipped = (clean + ground + 60 * RNG(0).standard_normal(clean.shape)).clip(0)
        assert not Rician.is_evident([planes(clipped)], UNIT)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["photo-grey", "photo-color"])
def test_channels_may_differ_in_level(model):
    noisy = planes(COLOUR + np.array([0.08, 0.02, 0.12]) * RNG(0).standard_normal(COLOUR.shape))
    found, least = (restore(model, noisy, sigma=s, exact=False) for s in ("auto", 0.02))
    clean = planes(COLOUR).numpy()
    assert gain(noisy, found, clean) > max(8, gain(noisy, least, clean) + 4)


def test_python_takes_any_units_and_keeps_its_default():
    noisy = planes(counted(GREY[:64], 30))
    unit, large = (restore("photo-grey", s * noisy, noise="shot", exact=False) for s in (1, 300))
    torch.testing.assert_close(large / 300, unit, atol=2e-3, rtol=0)
    small = noisy[:, :16, :16]
    assert torch.equal(
        restore("photo-grey", small, sigma=0.1, noise="auto"),
        restore("photo-grey", small, sigma=0.1),
    )


def test_contradictions_are_refused():
    image = torch.randn(1, 16, 16)
    blurring = imaging.Reconstruction(imaging.TotalVariation(), imaging.Blur(), 0.01)
    for words, model, options in [
        ("must be one of", "photo-grey", {"noise": "pink"}),
        ("only one of the two", "photo-grey", {"noise": "shot", "sigma": 0.1}),
        ("negative values", "photo-grey", {"noise": "rician"}),
        ("Only a denoiser", blurring, {"noise": "camera"}),
    ]:
        with pytest.raises(ValueError, match=words):
            restore(model, image, **options)


@pytest.mark.slow
def test_training_without_clean_images_stabilises_shot_noise(command):
    Path("in").mkdir()
    clean = 0.01 + GREY**2
    for seed in range(2):
        np.save(f"in/{seed}.npy", noisy := counted(clean, 40, seed=seed))
    flags = ["train", "tv", "--noisy", "in", "--patches", 8, "--patch-size", 32, "--budget", 150]
    gains = {}
    for kind in ("auto", "white"):
        printed = command(*flags, "--noise", kind, "--out", kind)
        assert ("shot in 1" in printed) == (kind == "auto")
        gains[kind] = gain(noisy, restore(kind, planes(noisy), sigma="auto", noise=kind)[0], clean)
    assert gains["auto"] > max(gains["white"] + 1, 6.5)


@pytest.mark.parametrize("sigma", [5, 25])
@pytest.mark.parametrize("sky", [0, 255])
def test_noise_that_is_clipped_in_a_part_of_the_image_does_not_lower_the_level(sigma, sky):
    clean = 64 + scipy.ndimage.gaussian_filter(skimage.data.camera()[200:400, 200:400] / 2, 1)
    clean[:70] = sky
    noisy = (clean + sigma * RNG(0).standard_normal(clean.shape)).round().clip(0, 255)
    assert estimate_sigma(torch.tensor(noisy[None])) == pytest.approx(sigma, rel=0.1)
