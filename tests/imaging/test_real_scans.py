"""Measurements as instruments and people really give them, photon counts, and volumes."""

import warnings
from dataclasses import replace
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
from skimage.transform import iradon, radon
from test_scanners import EVEN, PHANTOM, SIDE, centred, coil_maps, decibels, kspace, sinogram

from maid_torch import Energy, imaging, load_model, reconstruct, restore
from maid_torch.imaging.apply.volume import Volume
from maid_torch.imaging.files.reading import open_image, survey
from maid_torch.imaging.files.scans import open_kspace, open_sensitivities, open_sinograms
from maid_torch.imaging.operators import ParallelBeam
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
        b",0\n0,0.0\n1,4.5\n2,9.0\n",
        b"0\n0.0\n4.5\n9.0\n",
        b"Scan of 3 views\n\nangle,view\n0,1\n4.5,2\n\n9,3\n,\n",
        b"Nr;Zeit;THETA\n1;7;0\n2;8;4,5\n3;2;9\n",
        b"1   0.0\n2   4.5\n3   9.0\n",
    ],
)
def test_angles_as_spreadsheets_save_them(content):
    Path("angles.csv").write_bytes(content)
    assert read_angles("angles.csv", 3).tolist() == [0, 4.5, 9]


@pytest.mark.parametrize("text", ["a,b\n0,7\n4.5,8\n9,2", "0,5\n1,50\n2,95"])
def test_a_table_whose_angles_are_not_clear_is_refused(text):
    Path("angles.csv").write_text(text)
    with pytest.raises(ValueError, match="not clear which column"):
        read_angles("angles.csv", 3)


def test_an_angle_too_many_is_not_taken_for_a_heading():
    Path("angles.csv").write_text("0\n60\n120\n180\n")
    assert len(read_angles("angles.csv", 3)) == 4


DEFECTS = {
    "stale flat field": lambda y, u: y + 0.06 + 0.04 * u,
    "beam hardening": lambda y, u: -np.log(np.exp(-4.5 * y) + np.exp(-1.5 * y)) / 2 + 0.35,
    "rings": lambda y, u: y + 0.08 * RNG(1).standard_normal(len(u)) * (RNG(2).random(len(u)) < 0.1),
    "dropped view": lambda y, u: y * (np.arange(len(y)) != len(y) - 1)[:, None],
    "hot sample": lambda y, u: y + 1e3 * np.eye(*y.shape, 30) * (np.arange(len(y)) == 0)[:, None],
}


@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("defect", DEFECTS)
def test_the_centre_is_found_in_spite_of_a_defect(defect, span):
    degrees = np.linspace(0, span, 45, endpoint=False)
    views = np.pad(radon(PHANTOM, degrees).T, ((0, 0), (18, 2)))
    views = DEFECTS[defect](views / views.max(), np.linspace(-1, 1, 68))
    views = ct.marked(views + 0.004 * RNG(0).standard_normal(views.shape))
    with warnings.catch_warnings(action="ignore"):
        assert ct.beam_for(views, degrees, None).centre == pytest.approx(42, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [slice(19, None), slice(30)])
def test_a_full_turn_about_an_axis_near_the_edge_gives_the_whole_object(command, kept):
    np.save("a.npy", radon(PHANTOM, np.arange(80) * 4.5).T[:, kept])
    printed = command("reconstruct", "ct", "a.npy", "--angles", 360, "--weight", 3, "--out", "out")
    assert float(printed.split("centre ")[1][:4].rstrip(";")) == pytest.approx(
        24 - (kept.start or 0), abs=0.3
    )
    image = np.load("out/a.npy")
    rim = (SIDE - len(image)) // 2
    assert decibels(np.pad(image, rim), PHANTOM) > 30


@pytest.mark.parametrize("views", [RNG(0).random((30, SIDE)), sinogram(EVEN[::10])])
def test_views_that_show_no_centre_ask_for_it_and_what_is_given_is_obeyed(views):
    degrees = np.linspace(0, 180, len(views), endpoint=False)
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(ValueError, match="give --centre"):
            ct.beam_for(views, degrees, None)
        assert ct.beam_for(views, degrees, 20.5).centre == 20.5


@pytest.mark.slow
def test_dataexchange_counts_with_a_dropped_view_match_a_sound_scan(command):
    degrees, flat = RNG(0).permutation(EVEN), 900 + 200 * RNG(1).random(SIDE)
    lines = sinogram(degrees) / 10
    counts = 50 + flat * np.exp(-lines)
    counts[7] = 50 + flat  # The shutter stayed open, with no object.
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts[:, None], np.deg2rad(degrees)
        file["exchange/data_white"] = np.tile(50 + flat, (3, 1, 1))
        file["exchange/data_dark"] = np.full((2, 1, SIDE), 50.0)
        file["exchange/theta"].attrs["units"] = "rad"
    np.testing.assert_allclose(open_sinograms(Path("a.h5")).read(0)[:7], lines[:7], atol=1e-9)
    command("reconstruct", "ct", "a.h5", "--out", "out")
    sound = decibels(iradon(10 * lines.T, degrees), PHANTOM)
    assert decibels(10 * np.load("out/a.npy")[0], PHANTOM) > sound - 0.5
    assert "DataExchange" in command("reconstruct", "mri", "a.h5", "--out", "other", code=2)


def test_only_what_no_image_explains_is_taken_out_of_the_views():
    beam, views = ParallelBeam(SIDE, EVEN.tolist()), sinogram(EVEN)
    views = views + 0.01 * views.max() * RNG(0).standard_normal(views.shape)
    np.testing.assert_allclose(ct.measurement(views, beam, "cpu").values[0, 0], views, rtol=1e-6)
    hardened = views * (1 + 0.2 * np.cos(np.deg2rad(2 * EVEN)))[:, None]
    masses = ct.measurement(hardened, beam, "cpu").values[0, 0].sum(1)
    assert masses.std() < 0.01 * masses.mean()


@pytest.mark.parametrize("air", [(1, 1), (12, 0), (0, 12), (30, 2), (2, 30)])
def test_no_more_is_taken_out_than_is_wrong_wherever_the_axis_is(air):
    views = np.pad(sinogram(EVEN), ((0, 0), air))
    wrong = 0.2 * views * np.cos(np.deg2rad(2 * EVEN))[:, None]
    beam = ParallelBeam(views.shape[1], EVEN.tolist(), SIDE // 2 + air[0])
    taken = views + wrong - ct.measurement(views + wrong, beam, "cpu").values[0, 0].numpy()
    assert 0.3 < np.linalg.norm(taken) / np.linalg.norm(wrong) < 1.2


@pytest.mark.parametrize(("names", "words"), [("d/xml d/data", "ISMRMRD"), ("a/b", "only a/b")])
def test_another_hdf5_layout_is_named(names, words):
    with h5py.File("a.h5", "w") as file:
        file.update(dict.fromkeys(names.split(), np.ones(3)))
    for opened in (open_kspace, open_sinograms):
        with pytest.raises(ValueError, match=f"{words}.*numpy.save"):
            opened(Path("a.h5"))


def test_a_bart_volume_is_cut_into_slices_whatever_its_coils():
    volume = (RNG(0).standard_normal((5, 6, 3, 8)) + 1j).astype("c8")
    Path("v.hdr").write_text("5 6 3 8\n")
    Path("v.cfl").write_bytes(volume.tobytes("F"))
    hybrid = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(volume, 0), axis=0, norm="ortho"), 0)
    scan = open_kspace(Path("v.cfl"))
    np.testing.assert_allclose(
        list(map(scan.read, range(5))), hybrid.transpose(0, 3, 1, 2), atol=1e-5
    )


def test_sinograms_that_were_saved_page_by_page_are_all_read():
    for page in (stack := RNG(0).random((5, 9, 8), "f4")):
        tifffile.imwrite("a.tif", page, append=True)
    scan = open_sinograms(Path("a.tif"))
    np.testing.assert_array_equal(list(map(scan.read, range(scan.slices))), stack)


def rewritten(name, factor=1):
    file = open_image(Path(name))
    larger = (v.samples.repeat(factor, 0).repeat(factor, 1) for v in file.pages())
    file.write(Path("b.tif"), ".tif", map(lambda v, s: replace(v, samples=s), file.pages(), larger))
    return tifffile.TiffFile("b.tif")


@pytest.mark.parametrize(("raster", "first"), [(1, 0), (2, 0.5)])
def test_an_enlarged_geotiff_keeps_its_ground_and_its_mask(raster, first):
    tags = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster))]
    with tifffile.TiffWriter("a.tif") as out:
        out.write(SCENE.astype("f4"), extratags=tags, metadata=None)
        out.write(mask := np.tri(48, dtype=bool), subfiletype=4, photometric="mask", metadata=None)
    assert len(survey(Path("a.tif")).shapes) == 1
    with rewritten("a.tif", 2) as tiff:
        assert tiff.pages[0].tags.valueof(33550) == (5, 5, 0)
        assert tiff.pages[0].tags.valueof(33922) == (first, first, 0, 5e5, 4e6, 0)
        assert tiff.pages[1].is_mask
        np.testing.assert_array_equal(tiff.pages[1].asarray()[::2, ::2], mask)


def test_an_ome_tiffs_planes_keep_their_places_after_a_thumbnail():
    with tifffile.TiffWriter("a.ome.tif", ome=True) as out:
        out.write((stack := RNG(0).random((3, 8, 8), "f4"))[0, ::2, ::2], subfiletype=1)
        out.write(stack, photometric="minisblack", metadata={"axes": "ZYX"})
    with rewritten("a.ome.tif") as tiff:
        assert tiff.series[-1].axes == "ZYX"
        np.testing.assert_array_equal(tiff.series[-1].asarray(), stack)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--kernel", "kernel.npy", "--weight", 0.3]], ids=len)
def test_a_very_bright_pixel_stays_and_harms_no_other(command, blur, flags):
    np.save("plain.npy", noisy := (SCENE + 0.05 * RNG(0).standard_normal((48, 48))).astype("f4"))
    noisy[5, 5] = 1e6
    np.save("star.npy", noisy)
    command("restore", "photo-grey", "plain.npy", "star.npy", *flags, "--out", "out")
    plain, star = np.load("out/plain.npy"), np.load("out/star.npy")
    assert decibels(star[12:], plain[12:]) > 42
    assert star[5, 5] == pytest.approx(1e6, rel=1e-3)
    if not flags:
        np.testing.assert_allclose(
            restore("photo-grey", torch.tensor(noisy)[None])[0], star, 1e-3, 1e-4
        )


def test_partial_fourier_lines_from_the_first_column_are_moved_to_the_middle():
    lines = torch.tensor(kspace())
    lines[..., :16] = 0
    mri.check_kspace(stored := lines.roll(-16, 2), calibrates=True)
    torch.testing.assert_close(mri.measurement(stored).values, mri.measurement(lines).values)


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
