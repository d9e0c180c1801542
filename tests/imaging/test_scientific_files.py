"""Stacks, units and metadata through ``maid-torch restore``, read back by other libraries."""

import io
import struct
import tracemalloc
from pathlib import Path

import imagecodecs
import matplotlib as mpl
import nibabel
import numpy as np
import pytest
import scipy.io
import skimage.data
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from maid_torch import imaging

CLEAN = skimage.data.camera()[100:148, 180:236] / 255
FIRE = mpl.colormaps["inferno"](np.arange(256), bytes=True)[:, :3]


def noisy(*planes):
    return CLEAN + 0.1 * np.random.default_rng(0).standard_normal((*planes, *CLEAN.shape))


def counts(*planes, dtype=np.uint16):
    return (np.iinfo(dtype).max * noisy(*planes).clip(0, 1)).astype(dtype)


def assert_denoised(after, before, clean):
    """Each plane, whose axes are the last two, must have gained 4 dB."""
    assert (after.shape, after.dtype) == (before.shape, before.dtype)
    errors = [np.square(v.astype(float) - clean).mean((-2, -1)) for v in (after, before)]
    assert (errors[0] < 0.4 * errors[1]).all()


@pytest.fixture
def restored(command):
    model = imaging.TotalVariation()
    model.log_weight.data.fill_(-2.6)
    model.log_smoothing.data.fill_(-4)
    imaging.save_model(model, "model.pt")

    def run(name, *flags, code=0):
        run.printed = command(
            "restore", "model.pt", name, "--out", "out", "--overwrite", *flags, code=code
        )
        return Path("out", name)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("u2", 2000, 900),
        ("i2", 2000, -1000),
        ("i1", 150, -75),
        ("u4", 1e6, 1e6),
        ("i4", 1e3, 2e9),
        ("i8", 1e12, 0),
        ("f4", 1e-4, 0),
        ("f4", 5e4, 0),
        ("f8", 1e-3, 1e6),
        ("f2", 100, 0),
    ],
)
@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_any_type_and_range_comes_back_in_its_own(restored, dtype, gain, offset, suffix):
    save, load = (np.save, np.load) if suffix == ".npy" else (tifffile.imwrite, tifffile.imread)
    save(f"a{suffix}", before := (gain * noisy() + offset).astype(dtype))
    assert_denoised(load(restored(f"a{suffix}")), before, gain * CLEAN + offset)
    assert "in the file's units" in restored.printed


@pytest.mark.parametrize("flags", ["--sigma 0.04884", "--sigma 200", "--sigma 0.1 --white 2000"])
def test_a_given_level_is_a_part_of_white_or_in_counts(restored, flags):
    tifffile.imwrite("a.tif", before := (2000 * noisy() + 900).astype("u2"))
    assert_denoised(tifffile.imread(restored("a.tif", *flags.split())), before, 2000 * CLEAN + 900)
    assert "noise level 200 in" in restored.printed


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"byteorder": ">"}])
def test_an_imagej_hyperstack_keeps_its_axes_calibration_and_tables(restored, options):
    tables = [np.ascontiguousarray(FIRE.T), np.ascontiguousarray(FIRE.T[::-1])]
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 2.5, "LUTs": tables, "Info": "µ note"}
    before = counts(2, 2, 2)
    tifffile.imwrite("a.tif", before, imagej=True, resolution=(10, 8), metadata=metadata, **options)
    with tifffile.TiffFile(restored("a.tif")) as after, tifffile.TiffFile("a.tif") as original:
        assert_denoised(after.asarray(), before, 65535 * CLEAN)
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (10, 8))
        np.testing.assert_equal(after.imagej_metadata, original.imagej_metadata)


def test_an_ome_file_keeps_its_series_and_its_xml(restored):
    with tifffile.TiffWriter("a.ome.tif", bigtiff=True) as file:
        metadata = {"axes": "CZYX", "PhysicalSizeX": 0.3, "PhysicalSizeXUnit": "µm"}
        file.write(counts(2, 2), metadata=metadata, compression="zlib", tile=(16, 16))
        file.write(counts(dtype=np.uint8)[:40])
    with tifffile.TiffFile(restored("a.ome.tif")) as after:
        assert after.ome_metadata == tifffile.tiffcomment("a.ome.tif")
        assert_denoised(after.series[0].asarray(), counts(2, 2), 65535 * CLEAN)
        assert_denoised(after.series[1].asarray(), counts(dtype=np.uint8)[:40], 255 * CLEAN[:40])


@pytest.mark.slow
@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize(
    ("photometric", "extras"), [("minisblack", [0]), ("rgb", [0]), ("minisblack", [0, 2, 0])]
)
def test_a_channel_is_alpha_only_where_the_file_says_so(restored, planar, photometric, extras):
    before, axis = (
        counts(len(extras) + (3 if photometric == "rgb" else 1)),
        2 * (planar == "contig"),
    )
    options = {"photometric": photometric, "planarconfig": planar, "extrasamples": extras}
    tifffile.imwrite("a.tif", np.moveaxis(before, 0, axis), **options)
    with tifffile.TiffFile(restored("a.tif")) as file:
        after = np.moveaxis(file.asarray(), axis, 0)
        assert list(file.pages[0].extrasamples) == extras
    alpha = np.array([False] * (len(before) - len(extras)) + [kind == 2 for kind in extras])
    np.testing.assert_array_equal(after[alpha], before[alpha])
    assert_denoised(after[~alpha], before[~alpha], 65535 * CLEAN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planes", "last"),
    [
        ((2,), False),
        ((7,), False),
        ((2,), True),
        ((4,), True),
        ((9,), True),
        ((2, 3), False),
        ((2, 3), True),
    ],
)
def test_arrays_of_any_channels_or_planes(restored, planes, last):
    before, axis = noisy(*planes), -1 if last else -3
    np.save("a.npy", np.moveaxis(before, -3, axis))
    assert_denoised(np.moveaxis(np.load(restored("a.npy")), axis, -3), before, CLEAN)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.nii"])
def test_a_stack_is_never_in_memory_whole(restored, name):
    stack = np.zeros((60, 128, 128), np.float64)
    nifti = lambda name, array: nibabel.Nifti1Image(array.T, np.eye(4)).to_filename(name)  # noqa: E731
    {"a.tif": tifffile.imwrite, "a.npy": np.save, "a.nii": nifti}[name](name, stack)
    tracemalloc.start()
    try:
        restored(name, "--sigma", 0.1)
        assert tracemalloc.get_traced_memory()[1] < stack.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_nifti_keeps_its_affine_type_and_scaling(restored, name, dtype):
    affine = np.array([[0, 0.5, 0, 10], [-0.7, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image((2000 * noisy(2, 2) - 1000).T, affine, dtype=dtype)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(name)
    before, after = nibabel.load(name), nibabel.load(restored(name))
    assert after.header == before.header
    assert (after.dataobj.slope, after.dataobj.inter) == (
        before.dataobj.slope,
        before.dataobj.inter,
    )
    assert_denoised(after.get_fdata().T, before.get_fdata().T, 2000 * CLEAN - 1000)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.gif", "a.bmp"])
def test_a_lookup_table_stays_one(restored, name):
    image = Image.fromarray(before := counts(dtype=np.uint8))
    image.putpalette(FIRE.tobytes())
    image.save(name, optimize=False)
    after = Image.open(restored(name))
    assert (after.mode, after.getpalette()) == ("P", FIRE.flatten().tolist())
    assert_denoised(np.asarray(after), before, 255 * CLEAN)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_white_is_zero_keeps_its_polarity(restored, dtype):
    tifffile.imwrite("a.tif", before := counts(dtype=dtype), photometric="miniswhite")
    page = tifffile.TiffFile(io.BytesIO(Path(restored("a.tif")).read_bytes())).pages[0]
    assert page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    assert_denoised(page.asarray(), before, np.iinfo(dtype).max * CLEAN)


@pytest.mark.parametrize("mode", ["P", "CMYK"])
@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_a_tiff_on_its_side_is_not_scrambled(mode, orientation):
    image = Image.fromarray(skimage.data.astronaut()[:40, 200:230]).convert(mode)
    (exif := (expected := image.convert("RGB")).getexif())[274] = orientation
    image.save("a.tif", exif=exif)
    found = (255 * imaging.read_image("a.tif")).round().permute(1, 2, 0)
    np.testing.assert_array_equal(found, ImageOps.exif_transpose(expected))


def test_a_bmp_keeps_its_alpha(restored):
    pixels = np.moveaxis(counts(4, dtype=np.uint8), 0, 2).copy()
    Path("a.bmp").write_bytes(imagecodecs.bmp_encode(pixels))
    np.testing.assert_array_equal(np.asarray(Image.open(restored("a.bmp")))[..., 3], pixels[..., 3])


@pytest.mark.parametrize("mode", ["P", "RGB"])
def test_a_profile_is_kept_only_for_its_own_colours(restored, mode):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(counts(dtype=np.uint8)).convert(mode).save("a.png", icc_profile=profile)
    assert Image.open(restored("a.png")).info.get("icc_profile") == (
        profile if mode == "RGB" else None
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tif", "16.png"])
def test_a_photograph_keeps_its_exif_data_and_is_upright_once(restored, name):
    image = Image.fromarray(counts() if name == "16.png" else np.dstack(counts(3, dtype=np.uint8)))
    exif = Image.Exif()
    exif[271], exif[274], exif[0x8769] = "Maker", 6, {0x9003: "2020:01:02 03:04:05"}
    image.save(name, exif=exif.tobytes())
    after = Image.open(restored(name))
    assert (after.getexif()[271], after.getexif().get(274, 1), after.size) == (
        "Maker",
        1,
        CLEAN.shape,
    )
    assert after.getexif().get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"


def test_other_formats_are_named_with_a_way_to_convert_them(restored):
    np.savez("a.npz", x=CLEAN)
    scipy.io.savemat("a.mat", {"x": CLEAN})
    Path("IM0001").write_bytes(struct.pack("128x4s", b"DICM"))
    for name, words in (("a.npz", "numpy.save"), ("a.mat", "loadmat"), ("IM0001", "dcm2niix")):
        restored(name, code=2)
        assert words in restored.printed
        assert "damaged" not in restored.printed


def test_messages_give_the_true_range_and_shape(restored):
    tifffile.imwrite("a.tif", torch.linspace(77, 255, 64).view(8, 8).numpy())
    with pytest.raises(ValueError, match="from 77 to 255"):
        imaging.read_image("a.tif")
    np.save("line.npy", np.zeros(9))
    restored("line.npy", code=2)
    assert "its shape is (9,)" in restored.printed


def test_subfolders_are_mirrored_and_what_is_skipped_is_counted(restored):
    for name in ("in/a/x.npy", "in/b/c/x.npy", "in/.cache/x.npy"):
        Path(name).parent.mkdir(parents=True)
        np.save(name, noisy())
    for name in ("in/notes.txt", "in/a/scan.dcm", "in/.DS_Store"):
        Path(name).touch()
    Path("in/b/loop").symlink_to("..")
    restored("in")
    assert sorted(map(str, Path("out").rglob("[!.]*.*"))) == ["out/a/x.npy", "out/b/c/x.npy"]
    assert all(word in restored.printed for word in ("Skipped 3 files", ".dcm", ".txt", "hidden"))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--volume"]])
def test_an_ome_tiff_whose_planes_are_in_another_order_is_restored_alike(command, flags):
    rng = np.random.default_rng(0)
    scene = np.linspace(300, 3000, 8 * 24 * 24).reshape(8, 24, 24)
    planes = np.concatenate([rng.poisson(scene / 40) * 40, rng.normal(scene, 30)]).astype("u2")
    results = []
    for name, order in (("plain", np.arange(16)), ("shuffled", rng.permutation(16))):
        places = "".join(
            f'<TiffData IFD="{page}" FirstC="{plane // 8}" FirstZ="{plane % 8}" PlaneCount="1"/>'
            for page, plane in enumerate(order)
        )
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
            f'SizeX="24" SizeY="24" SizeZ="8" SizeC="2" SizeT="1">{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"{name}.tif", planes[order], description=text, metadata=None)
        command("restore", "photo-grey", f"{name}.tif", "--noise", "shot", "--out", "out", *flags)
        results.append(tifffile.imread(f"out/{name}.tif").astype(float))
    assert results[0].shape == (2, 8, 24, 24)
    np.testing.assert_allclose(*results, atol=1)
