"""Measurements as instruments and people really give them, photon counts, and volumes."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import skimage.data
import tifffile
import torch
from PIL import Image
from skimage.transform import radon
from test_scanners import EVEN, PHANTOM, SIDE, centred, coil_maps, decibels, kspace, sinogram

from maid_torch import Energy, imaging, load_model, reconstruct, restore
from maid_torch.imaging.apply.volume import Volume
from maid_torch.imaging.files.scans import open_sensitivities
from maid_torch.imaging.operators.inpainting import read_mask
from maid_torch.imaging.scanners import ct, mri
from maid_torch.imaging.scanners.angles import read_angles

RNG = np.random.default_rng
SCENE = skimage.data.camera()[60:156:2, 150:246:2] / 255
LINE = np.exp(-(np.arange(-3, 4) ** 2) / 3)
KERNEL = np.outer(LINE, LINE) / LINE.sum() ** 2


@pytest.fixture
def blur():
    np.save("kernel.npy", KERNEL)
    return imaging.Blur.from_file("kernel.npy", real_borders=True)


def blurred(scene):
    return scipy.signal.convolve2d(scene, KERNEL, "valid")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_strong_noise_under_a_blur_is_removed_with_no_false_alarm(blur):
    y, truth = blurred(SCENE) + 0.2 * RNG(0).standard_normal((42, 42)), SCENE[3:-3, 3:-3]
    found = reconstruct("photo-grey", torch.tensor(y).float(), blur)
    assert decibels(found.image.numpy(), truth) > decibels(y, truth) + 4
    assert not found.classical


def test_a_prior_that_loses_hands_over_to_the_classical_method(command):
    class Dark(imaging.Regularizer):
        def forward(self, x):
            return 1e3 * x.square().sum((1, 2, 3))

    y = torch.tensor(SCENE).float().masked_fill(torch.rand(48, 48) < 0.3, torch.nan)
    with pytest.warns(UserWarning, match="the result is the classical one"):
        found = reconstruct(Dark(), y, imaging.Blur(0.3))
    assert found.classical
    assert decibels(found.image.numpy(), SCENE) > 20
    with pytest.raises(ValueError, match="does not explain the measurements"):
        reconstruct(Dark(), y, imaging.Blur(0.3), weight=1)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["white", "shot"])
def test_the_bound_and_the_likelihood_give_scipys_minimiser(noise):
    class Squares(imaging.Regularizer):
        def forward(self, x):
            return 0.5 * x.square().sum((1, 2, 3))

    matrix = torch.tensor(RNG(0).random((60, 36)) ** 8) + torch.eye(60, 36)
    y = torch.tensor(
        RNG(2).poisson(matrix @ (60.0 * torch.tensor(RNG(1).random(36) < 0.5)).double()) * 1.0
    )
    pair = (lambda x: matrix @ x.flatten(), lambda v: (matrix.T @ v).view(6, 6))
    ours = reconstruct(Squares(), y, pair, weight=0.01, noise=noise, nonnegative=True).image
    a, counts, dark = matrix.numpy(), y.numpy(), max(0.0, -y.min().item())

    def energy(x):
        rates = a @ x + dark + 1e-9
        slopes = counts.mean() * (1 - counts / rates) if noise == "shot" else a @ x - counts
        fit = counts.mean() * (rates - counts * np.log(rates)) if noise == "shot" else slopes**2 / 2
        return fit.sum() + 0.005 * x @ x, a.T @ slopes + 0.01 * x

    best = scipy.optimize.minimize(
        energy, np.full(36, 30.0), jac=True, bounds=[(0, None)] * 36, tol=1e-14
    )
    assert (best.x == 0).any()
    assert ours.min() == 0
    np.testing.assert_allclose(ours.flatten(), best.x, atol=0.5)


def test_the_command_deconvolves_photons(command, blur):
    np.save("a.npy", y := RNG(0).poisson(blurred(40 * SCENE)).astype("f4"))
    flags = ["--kernel", "kernel.npy", "--noise", "shot", "--weight", 0.3, "--out", "out"]
    command("restore", "photo-grey", "a.npy", *flags)
    x, truth = np.load("out/a.npy"), 40 * SCENE[3:-3, 3:-3]
    assert x.min() >= 0
    assert decibels(x, truth) > decibels(y, truth) + 2


def noisy_volume():
    clean = scipy.ndimage.gaussian_filter(RNG(0).standard_normal((12, 20, 22)), 2.5)
    clean = (0.5 + 0.15 * clean / clean.std()).astype("f4")
    return clean, (clean + 0.1 * RNG(1).standard_normal(clean.shape)).astype("f4")


@pytest.mark.slow
def test_a_volume_beats_its_planes_in_every_format(command):
    clean, noisy = noisy_volume()
    np.save("a.npy", noisy)
    both = np.stack([noisy, noisy[::-1]], 1)
    tifffile.imwrite("b.tif", both, imagej=True, metadata={"axes": "ZCYX"})
    nibabel.save(nibabel.Nifti1Image(noisy.transpose(1, 2, 0), np.eye(4)), "c.nii")
    flags = ["restore", "photo-grey", "--sigma", 0.1]
    assert "--volume" in command(*flags, "a.npy", "--out", "planes")
    command(*flags, "a.npy", "b.tif", "c.nii", "--volume", "--out", "out")
    found = np.load("out/a.npy")
    assert decibels(found, clean) > decibels(np.load("planes/a.npy"), clean) + 0.7
    np.testing.assert_allclose(tifffile.imread("out/b.tif")[:, 0], found, atol=1e-4)
    assert decibels(tifffile.imread("out/b.tif")[::-1, 1], found) > 35
    np.testing.assert_allclose(
        nibabel.load("out/c.nii").get_fdata().transpose(2, 0, 1), found, atol=1e-4
    )
    python = restore("photo-grey", torch.tensor(noisy), sigma=0.1, volume=True, exact=False)
    np.testing.assert_allclose(python, found, atol=1e-4)
    np.save("flat.npy", noisy[0])
    assert "needs a stack" in command(*flags, "flat.npy", "--volume", "--out", "out", code=2)


def test_a_volumes_gradient_is_autograds():
    volume = Volume(load_model("photo-grey").double(), 8, 0.4)
    x = torch.rand(1, 8, 9, 10).double()
    torch.testing.assert_close(volume.gradient(x), Energy.gradient(volume, x))


def test_dead_detectors_are_found_and_no_others():
    views = sinogram(EVEN) + 0.02 * RNG(0).standard_normal((30, SIDE))
    for sound in (views, sinogram(EVEN)):
        assert not np.isnan(ct.marked(sound)).any()
    views[:, 15], views[:, 20], views[:, 30], views[3, 7] = 0, 50, 0.02 * views[:, 0], np.inf
    missing = np.isnan(ct.marked(views))
    assert np.flatnonzero(missing.all(0)).tolist() == [15, 20, 30]
    assert missing.sum() == 3 * 30 + 1


@pytest.mark.parametrize(("span", "cut"), [(180, 0), (360, 0), (360, 22)])
def test_the_centre_is_found_also_where_the_object_leaves_the_view(span, cut):
    degrees = np.linspace(0, span, 40, endpoint=False)
    views = np.roll(radon(np.pad(PHANTOM, 8), degrees).T, 3, 1)[:, cut : 64 - cut + 6 * bool(cut)]
    with pytest.warns(UserWarning, match="wider") if cut else np.errstate():
        beam = ct.beam_for(views, degrees, None)
    assert beam.centre == pytest.approx(35 - cut, abs=0.3)


@pytest.mark.slow
def test_a_stack_with_air_in_its_middle_from_a_tiff(command):
    views = sinogram(EVEN).astype("f4")
    tifffile.imwrite("a.tif", np.stack([views, 0 * views, views]), photometric="minisblack")
    command("reconstruct", "ct", "a.tif", "--weight", 30, "--out", "out")
    first, middle, _ = np.load("out/a.npy")
    assert not middle.any()
    assert decibels(first, PHANTOM) > 28
    np.save("counts.npy", 1000 * np.exp(-views / 10))
    assert "logarithm" in command("reconstruct", "ct", "counts.npy", "--out", "out", code=2)


@pytest.mark.parametrize(
    "content",
    [
        b"angle\r\n0\r\n4.5\r\n9",
        b"0;4.5;9",
        b"0,4.5,9,",
        b"Winkel\n0\n4,5\n9\n",
        b",angle\n0,0\n1,4.5\n2,9\n",
        '"0°"\t"4.5°"\t"9°"'.encode("cp1252"),
        "0\r\n4.5\r\n9".encode("utf-16"),
        "# views\n0\n4.5\n9".encode("utf-8-sig"),
    ],
)
def test_angles_as_spreadsheets_save_them(content):
    Path("angles.csv").write_bytes(content)
    assert read_angles("angles.csv", 3).tolist() == [0, 4.5, 9]


def test_rounding_in_the_gaps_and_a_shifted_echo_change_nothing():
    exact = torch.tensor(kspace())
    wanted = mri.measurement(exact)
    for data in (torch.fft.fft2(torch.fft.ifft2(exact)), exact.roll((7, 5), (1, 2))):
        mri.check_kspace(data, calibrates=True)
        found = mri.measurement(data)
        assert torch.equal(found.known, wanted.known)
        torch.testing.assert_close(found.values, wanted.values)


def test_only_an_object_that_folds_over_gets_a_second_set_of_sensitivities():
    images = coil_maps() * PHANTOM
    folded = np.pad(images, ((0, 0), (0, 0), (12, 12))).reshape(4, SIDE, 3, 24).sum(2)
    for coils, sets in ((images, 1), (folded, 2)):
        maps = mri.measurement(torch.tensor(centred(np.fft.fft2, coils)).cfloat()).operator.parts
        assert len(maps) == sets
    maps, coils = torch.view_as_complex(maps), torch.tensor(folded).cfloat()
    parts = maps * (maps.conj() * coils).sum(1, keepdim=True)
    assert (coils - parts.sum(0)).norm() < 0.3 * (coils - parts[0]).norm()


def test_sensitivities_are_images_with_any_number_of_sets():
    maps = (RNG(0).standard_normal((5, 6, 7, 3, 2)) + 1j).astype("c8")
    Path("m.hdr").write_text("# Dimensions\n5 6 7 3 2\n")
    Path("m.cfl").write_bytes(maps.tobytes("F"))
    np.testing.assert_array_equal(
        open_sensitivities(Path("m.cfl")).read(4), maps[4].transpose(3, 2, 0, 1)
    )
    np.save("real.npy", np.abs(coil_maps()))
    assert open_sensitivities(Path("real.npy")).shape == (1, 4, SIDE, SIDE)


def test_fastmris_header_gives_the_padding_and_the_crop(command):
    full = centred(np.fft.fft2, coil_maps() * PHANTOM).astype("c8")
    padded = full * (np.abs(np.arange(SIDE) - 24 + 0.5) < 20)
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = np.stack([0 * padded, padded])
        file["ismrmrd_header"] = (
            "<ismrmrdHeader><encodedSpace><matrixSize><x>48</x><y>48</y></matrixSize></encodedSpace>"
            "<reconSpace><matrixSize><x>32</x><y>30</y></matrixSize></reconSpace><encodingLimits>"
            "<kspace_encoding_step_1><minimum>0</minimum><maximum>39</maximum><center>20</center>"
            "</kspace_encoding_step_1></encodingLimits></ismrmrdHeader>"
        )
    command("reconstruct", "mri", "a.h5", "--weight", 0.1, "--out", "out")
    wanted = np.linalg.norm(centred(np.fft.ifft2, padded), axis=0)[8:40, 9:39]
    np.testing.assert_allclose(np.load("out/a.npy"), [0 * wanted, wanted], atol=1e-5)


def test_a_mask_is_missing_where_it_is_zero_or_transparent():
    known = RNG(0).random((9, 9)) < 0.7
    masks = [
        known * np.arange(1, 10),
        *(np.dstack([np.full((9, 9, 3), v), 255 * known]) for v in (0, 255)),
    ]
    for mask in masks:
        Image.fromarray(mask.astype("u1")).save("mask.png")
        np.testing.assert_array_equal(read_mask("mask.png"), known)


@pytest.mark.filterwarnings("error")
def test_a_faulty_kernel_is_named_and_a_sound_one_is_not():
    def load(kernel):
        np.save("k.npy", kernel)
        return imaging.Blur.from_file("k.npy")

    for sound in (
        KERNEL,
        np.ones((7, 7)),
        np.ones((1, 9)),
        np.eye(7),
        np.eye(7) * np.arange(9, 2, -1),
    ):
        assert load(sound).kernel.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="fftshift"):
        load(np.fft.ifftshift(KERNEL))
    with pytest.warns(UserWarning, match="off-centre"):
        load(np.pad(KERNEL, (0, 8)))
    with pytest.warns(UserWarning, match="offset"):
        load(1000 * np.pad(KERNEL, 2) + 100)
