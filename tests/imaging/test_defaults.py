"""A default gives the right result, or refuses and names the cause."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import tifffile
import torch
from PIL import Image

from maid_torch import imaging, restore, training
from maid_torch.imaging.noise.camera import is_from_camera
from maid_torch.imaging.operators.kernels import read_kernel

RNG = np.random.default_rng
CLEAN = skimage.data.camera()[60:188:2, 150:278:2] / 255
NOISY = CLEAN + 0.05 * RNG(0).standard_normal(CLEAN.shape)


def gain(before, after, clean):
    return 10 * np.log10(np.square(before - clean).mean() / np.square(after - clean).mean())


def as_jpeg(values, quality):
    Image.fromarray(values.clip(0, 255).round().astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file))


def tensor(values):
    return torch.tensor(np.atleast_3d(values)).permute(2, 0, 1).float()


@pytest.mark.parametrize(
    "image",
    [NOISY, 0.2 * NOISY, 900 + 300 * NOISY, RNG(0).poisson(40 * CLEAN) / 40],
    ids=["white", "dark", "offset", "shot"],
)
def test_the_function_and_the_command_give_the_same(command, image):
    np.save("a.npy", image.astype("f4"))
    command("restore", "photo-grey", "a.npy", "--out", "out", "--device", "cpu")
    found = restore("photo-grey", tensor(image))[0]
    np.testing.assert_allclose(found, np.load("out/a.npy"), atol=1e-5 * np.ptp(image))


def test_a_config_from_python_means_what_its_flags_do():
    config = training.InverseConfig(start="photo-grey", patches=2, patch_size=16)
    task = training.inverse_task(config, imaging.Blur(1.0))
    assert isinstance(task.model.regularizer, imaging.WeaklyConvexRidge)
    with pytest.raises(ValueError, match="`held_out` must be"):
        training.load_images(training.ImageConfig(held_out=2))


def bell(width=1.5, shift=(0, 0), side=21):
    rows, columns = (np.arange(side) - side // 2 - each for each in shift)
    return np.exp(-0.5 * (rows[:, None] ** 2 + columns**2) / width**2)


def read(kernel):
    np.save("kernel.npy", kernel)
    return read_kernel("kernel.npy").numpy()


def test_a_measured_kernel_sees_beyond_the_frame():
    np.save("kernel.npy", kernel := np.eye(5) / 5)
    blurred = imaging.Blur.from_file("kernel.npy").double()(torch.tensor(CLEAN)[None, None])
    expected = scipy.signal.convolve2d(CLEAN, kernel, "valid")
    np.testing.assert_allclose(blurred[0, 0], expected, atol=1e-6)


@pytest.mark.parametrize("shift", [(0, 0), (4, 4), (-2.4, 0.7)])
@pytest.mark.parametrize(("offset", "noise"), [(100, 0), (100, 2), (5, 4), (3000, 20)])
def test_a_bead_loses_its_offset_and_is_centred(offset, noise, shift):
    bead = 2000 * bell(shift=shift) + offset + noise * RNG(0).standard_normal((21, 21))
    with pytest.warns(UserWarning, match="offset|off-centre"):
        found = read(bead)
    assert np.abs(found - bell() / bell().sum()).sum() < 0.02 + noise / 150


@pytest.mark.filterwarnings("error")
def test_other_kernels_stay_as_they_are():
    shake = np.zeros((21, 21))
    shake[10, 10:17] = shake[10:15, 16] = 1
    one_sided = np.pad(np.ones((1, 8)), ((7, 7), (7, 0)))
    halo = 1 / (1 - np.log(bell(1.0))) ** 1.5
    bells = [bell(width, side=side) for width in (0.7, 1.2, 2, 5) for side in (5, 7, 8, 15)]
    for kernel in (shake, scipy.ndimage.gaussian_filter(shake, 0.7), one_sided, halo, *bells):
        np.testing.assert_allclose(read(kernel), kernel / kernel.sum(), atol=1e-7)
    with pytest.raises(ValueError, match="to one side of its middle"):
        read(np.roll(shake, 4, 0))


@pytest.mark.parametrize("photons", [0.2, 1.5])
def test_few_counts_are_written_as_floats(command, photons):
    Image.fromarray(noisy := RNG(0).poisson(photons * CLEAN).astype("u1")).save("few.png")
    Image.fromarray((255 * NOISY.clip(0, 1)).astype("u1")).save("many.png")
    run = ["restore", "photo-grey", "few.png", "many.png", "--out"]
    command(*run, "out")
    command(*run, "whole", "--no-float")
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == ["few.tif", "many.png"]
    results = tifffile.imread("out/few.tif"), np.asarray(Image.open("whole/few.png"))
    floats, whole = (gain(noisy, result, photons * CLEAN) for result in results)
    assert floats > whole + 2
    assert "Skipped 2 files" in command(*run, "out", "--resume")


@pytest.mark.parametrize(
    ("dtype", "white", "right", "wrong"),
    [
        ("f4", 1, [0.05], [13]),
        ("f4", 255, [13], [0.05, 300]),
        ("f4", 0.01, [0.0005], [0.05]),
        ("u1", 255, [0.05, 13], [300]),
        ("u2", 4095, [0.05, 205], [205 / 65535, 13]),
        ("u2", 65535, [0.05, 3277], [13]),
    ],
)
def test_sigma_has_one_rule_and_a_level_in_other_units_is_refused(
    command, dtype, white, right, wrong
):
    np.save("a.npy", noisy := (white * NOISY.clip(0, 1)).astype(dtype))
    run = ["restore", "photo-grey", "a.npy", "--out", "out", "--overwrite", "--sigma"]
    for sigma in wrong:
        assert "`sigma` is" in command(*run, sigma, code=2)
    assert not Path("out").exists()
    for sigma in right:
        command(*run, sigma)
        assert gain(noisy, np.load("out/a.npy"), white * CLEAN) > 3


def test_the_function_refuses_a_level_that_cannot_be_meant():
    with pytest.raises(ValueError, match=r"8-bit scale, give 0\.051"):
        restore("photo-grey", tensor(NOISY), sigma=13)


def test_inpainting_asks_for_a_mask_unless_the_holes_are_clear(command):
    model = imaging.Reconstruction(imaging.TotalVariation(), imaging.Inpainting(), 1e-3)
    holed = (255 * CLEAN).round() * (RNG(0).random(CLEAN.shape) < 0.5)
    assert gain(holed / 255, restore(model, tensor(holed / 255))[0].numpy(), CLEAN) > 10
    lined, patched = holed.copy(), 255 * CLEAN
    lined[20:25], patched[:12, :12] = 0, 0
    for unclear in (lined, patched, as_jpeg(holed, 95), as_jpeg(holed, 60)):
        with pytest.raises(ValueError, match="give a mask"):
            restore(model, tensor(unclear / 255))
    imaging.save_model(model, "model.pt")
    Image.fromarray(holed.astype("u1")).save("a.jpg")
    assert "a JPEG does not" in command("restore", "model.pt", "a.jpg", "--out", "out", code=2)


def test_the_grain_of_a_cameras_jpeg_is_told_from_a_scene():
    def is_noisy(values, quality=85):
        return is_from_camera(tensor(as_jpeg(values, quality) / 255), None)

    smooth = scipy.ndimage.gaussian_filter(skimage.data.astronaut()[:256, :256] * 1.0, (20, 20, 0))
    grain = scipy.ndimage.gaussian_filter(RNG(0).standard_normal((256, 256, 1)), (0.7, 0.7, 0))
    assert is_noisy(smooth + 2 * grain / grain.std())
    assert not is_noisy(smooth)
    for name in ("astronaut", "chelsea", "coffee", "immunohistochemistry"):
        assert not is_noisy(getattr(skimage.data, name)()[:256, :256])
    for name in ("brick", "grass", "gravel"):
        for contrast in (1, 0.2):
            assert not is_noisy(
                smooth + contrast * (getattr(skimage.data, name)() - 128.0)[:256, :256, None]
            )
