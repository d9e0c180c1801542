"""No-data values, text, thumbnails, raw files, floats, and going on with a folder."""

from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, PngImagePlugin
from test_image_files import FILES, read_picture

from maid_torch import imaging, restore
from maid_torch.imaging.files.picture import Picture, Scale

CLEAN = 200.0 + skimage.data.moon()[:64, :64]
NOISY = CLEAN + 6 * np.random.default_rng(0).standard_normal(CLEAN.shape)
HOLES = np.add.outer(np.arange(64), np.arange(64)) < 25


@pytest.fixture
def tv():
    imaging.save_model(imaging.TotalVariation(), "tv.pt")
    return "tv.pt"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "text"), [("f4", "-9999"), ("f4", "nan"), ("f4", "-3.40282346639e+38"), ("u2", "0")]
)
def test_no_data_stays_and_does_not_disturb_the_rest(command, dtype, text):
    values = np.where(HOLES, float(text), NOISY).astype(dtype)
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, text, True)])
    command("restore", "photo-grey", "a.tif", "--out", "out")
    result = tifffile.imread("out/a.tif")
    np.testing.assert_array_equal(result[HOLES], values[HOLES])
    assert (result - CLEAN)[~HOLES].std() < 3


@pytest.mark.slow
def test_python_leaves_nan_too():
    image = torch.tensor(np.where(HOLES, np.nan, NOISY))[None]
    assert torch.equal(
        restore("photo-grey", image, sigma="auto", exact=False).isnan(), image.isnan()
    )


@pytest.mark.parametrize(("nodata", "value", "written"), [(0, -3, 1), (255, 300, 254), (9, 8.8, 8)])
def test_a_result_never_becomes_the_no_data_value(nodata, value, written):
    picture = Picture(np.full((1, 1, 1), 50, "u1"), nodata=nodata)
    assert (
        picture.with_images([torch.full((1, 1, 1), float(value))], Scale(0, 1)).samples == written
    )


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_png_keeps_its_text_and_is_not_turned_twice(command, tv, dtype):
    info = PngImagePlugin.PngInfo()
    info.add_text("Copyright", "Zoë's lab ✓")
    info.add_text("Settings", "gain 2", zip=True)
    info.add_itxt("XML:com.adobe.xmp", '<x title="kept" tiff:Orientation="6"/>')
    Image.fromarray((NOISY[:20] / 2).astype(dtype)).save("a.png", pnginfo=info)
    command("restore", tv, "a.png", "--out", "out")
    with Image.open("out/a.png") as result:
        assert (result.text["Copyright"], result.text["Settings"]) == ("Zoë's lab ✓", "gain 2")
        assert 'title="kept"' in result.text["XML:com.adobe.xmp"]
    assert imaging.read_image("out/a.png").shape == imaging.read_image("a.png").shape


def test_a_tiff_is_described_by_its_main_page(command, tv):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((8, 8, 3), "u1"), subfiletype=1, metadata=None)
        file.write(NOISY.astype("u2"), resolution=(300, 300), metadata=None)
    command("restore", tv, "a.tif", "--out", "out")
    with tifffile.TiffFile("out/a.tif") as result:
        assert (result.pages[0].shape, result.pages[0].resolution) == ((64, 64), (300, 300))


@pytest.mark.parametrize("name", ["a.dng", "a.NEF", "renamed.tif"])
def test_raw_files_are_refused_as_raw(command, tv, name):
    tifffile.imwrite(name, NOISY.astype("u2"), extratags=[(50706, "B", 4, (1, 4, 0, 0), True)])
    assert "raw file, which is not read. Develop" in command(
        "restore", tv, name, "--out", "out", code=2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_floats_are_the_usual_result_before_its_rounding(command, tv, name):
    FILES[name][0](Path(name))
    command("restore", tv, name, "--out", "usual", "--sigma", 0.1)
    command("restore", tv, name, "--out", "floats", "--sigma", 0.1, "--float")
    usual, floats = (read_picture(next(Path(f).glob("[!.]*"))) for f in ("usual", "floats"))
    assert floats.samples.dtype == np.float32
    assert (floats.samples.shape, floats.alpha) == (usual.samples.shape, usual.alpha)
    if not name.lower().endswith((".jpg", ".jpeg")):
        np.testing.assert_allclose(floats.samples, usual.samples, atol=0.6, rtol=1e-4)


def test_floats_keep_a_stacks_axes_and_a_volumes_place(command, tv):
    stack = np.stack([NOISY[:16, :16]] * 6).reshape(3, 2, 16, 16).astype("u2")
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZCYX"})
    tifffile.imwrite("b.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    nibabel.save(nibabel.Nifti1Image(stack[:, 0].T.astype("i2"), np.diag([2, 3, 4, 1])), "c.nii")
    Path("d.png").write_bytes(imagecodecs.png_encode(stack[0, 0]))
    command(
        "restore",
        tv,
        "a.ome.tif",
        "b.tif",
        "c.nii",
        "d.png",
        "--out",
        "out",
        "--float",
        "--sigma",
        6,
    )
    expected = tifffile.imread("out/d.tif")
    for name in ("a.ome.tif", "b.tif"):
        with tifffile.TiffFile(f"out/{name}") as result:
            assert (result.series[0].axes, result.series[0].dtype) == ("ZCYX", "f4")
            np.testing.assert_allclose(result.asarray()[2, 1], expected, atol=0.05)
    volume = nibabel.load("out/c.nii")
    assert (volume.get_data_dtype(), volume.affine[1, 1]) == ("f4", 3)
    np.testing.assert_allclose(volume.get_fdata()[..., 0].T, expected, atol=0.05)
