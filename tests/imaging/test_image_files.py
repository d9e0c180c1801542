import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from maid_torch.imaging import read_image
from maid_torch.imaging.files.listing import list_images
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.files.reading import open_image, pages
from maid_torch.imaging.files.writing import write_like

RGB = np.random.default_rng(0).integers(0, 256, (10, 14, 3), dtype=np.uint8)
GREY = RGB[..., 0].copy()
RGB16 = np.random.default_rng(1).integers(0, 65536, (10, 14, 3), dtype=np.uint16)
GREY16 = RGB16[..., 0].copy()
FLOAT = (RGB16 / 65535).astype(np.float32)
FLAT = np.broadcast_to(np.uint8([200, 90, 30]), RGB.shape)


def read_picture(path):
    (picture,) = pages(path)
    return picture


def with_alpha(samples):
    return np.dstack([samples, np.atleast_3d(samples)[::-1, :, 0]])


def pillow(samples, mode=None, **options):
    image = Image.fromarray(samples)
    if mode == "P":
        image = (
            image.quantize(256, Image.Quantize.MAXCOVERAGE)
            if samples.ndim == 3
            else image.convert("P")
        )
    return lambda path: (image.convert(mode) if mode else image).save(path, **options)


def tiff(samples, **options):
    return lambda path: tifffile.imwrite(path, samples, **options)


def png(samples):
    return lambda path: path.write_bytes(imagecodecs.png_encode(samples))


def netpbm(content):
    return lambda path: path.write_bytes(content)


FILES = {
    "grey.png": (pillow(GREY), GREY / 255),
    "Ünï cödé.PNG": (pillow(RGB), RGB / 255),
    "one bit.png": (pillow(GREY > 127), GREY > 127),
    "one bit.tif": (pillow(GREY > 127), GREY > 127),
    "one bit.bmp": (pillow(GREY > 127), GREY > 127),
    "alpha.png": (pillow(with_alpha(RGB)), RGB / 255),
    "grey alpha.png": (pillow(with_alpha(GREY)), GREY / 255),
    "grey alpha.tif": (pillow(with_alpha(GREY)), GREY / 255),
    "palette.png": (pillow(FLAT, "P"), FLAT / 255),
    "palette.tif": (pillow(FLAT, "P"), FLAT / 255),
    "clear palette.png": (pillow(FLAT, "P", transparency=0), FLAT / 255),
    "grey palette.png": (pillow(GREY, "P"), GREY / 255),
    "16.png": (pillow(GREY16), GREY16 / 65535),
    "16 colour.png": (png(RGB16), RGB16 / 65535),
    "16 alpha.png": (png(with_alpha(GREY16)), GREY16 / 65535),
    "plain.bmp": (pillow(RGB), RGB / 255),
    "plain.webp": (pillow(RGB, lossless=True), RGB / 255),
    "plain.JPEG": (pillow(FLAT), FLAT / 255),
    "cmyk.jpg": (pillow(FLAT, "CMYK"), FLAT / 255),
    "cmyk.tif": (pillow(RGB, "CMYK"), RGB / 255),
    "lzw.tiff": (pillow(RGB, compression="tiff_lzw"), RGB / 255),
    "big-endian.tif": (tiff(GREY16, byteorder=">"), GREY16 / 65535),
    "16 colour.tif": (tiff(with_alpha(RGB16), photometric="rgb", extrasamples=[2]), RGB16 / 65535),
    "planar.tif": (
        tiff(RGB16.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
        RGB16 / 65535,
    ),
    "inverted.tif": (tiff(65535 - GREY16, photometric="miniswhite"), GREY16 / 65535),
    "12 bits.tif": (tiff(GREY16 >> 4, bitspersample=12), (GREY16 >> 4) / 4095),
    "16 cmyk.tif": (
        tiff(np.dstack([65535 - RGB16, 0 * GREY16]), photometric="separated"),
        RGB16 / 65535,
    ),
    "float.tif": (tiff(FLOAT, photometric="rgb"), FLOAT),
    "plain.pgm": (pillow(GREY), GREY / 255),
    "plain.ppm": (pillow(RGB), RGB / 255),
    "16.ppm": (
        netpbm(b"P6 14 10\n# a comment\n65535\n" + RGB16.astype(">u2").tobytes()),
        RGB16 / 65535,
    ),
    "text.pgm": (
        netpbm(b"P2 14 10 4095\n" + b" ".join(b"%d" % v for v in (GREY16 >> 4).flat)),
        (GREY16 >> 4) / 4095,
    ),
    "grey.gif": (pillow(GREY), GREY / 255),
    "colour.gif": (pillow(FLAT), FLAT / 255),
    "double.npy": (lambda path: np.save(path, GREY / 255), GREY / 255),
    "last.npy": (lambda path: np.save(path, RGB16), RGB16 / 65535),
    "first.npy": (lambda path: np.save(path, FLOAT.transpose(2, 0, 1)), FLOAT),
}


def layout(path):
    """Return what a file says of its axes and inks, by another reader than ours."""
    if path.suffix == ".npy":
        return np.load(path).shape
    if path.suffix.startswith(".tif"):
        page = tifffile.TiffFile(io.BytesIO(Path(path).read_bytes())).pages.first
        return page.photometric == tifffile.PHOTOMETRIC.SEPARATED, page.bitspersample
    return Image.open(path).mode == "CMYK"


@pytest.mark.parametrize("name", FILES)
def test_each_form_reads_as_its_picture_and_is_written_back_as_it_came(tmp_path, name):
    save, expected = FILES[name]
    save(path := tmp_path / name)
    tolerance = 0.01 if name.lower().endswith(("jpg", "jpeg")) else 1e-5
    image = read_image(path)
    assert image.dtype == torch.float32
    np.testing.assert_allclose(image.permute(1, 2, 0), np.atleast_3d(expected), atol=tolerance)

    picture = read_picture(path)
    changed = picture.with_images([image], Scale(0, picture.white))
    write_like(copy := tmp_path / f"copy {name}", open_image(path), [changed])
    again = read_picture(copy)
    assert again.samples.dtype.name == picture.samples.dtype.name
    assert layout(copy) == layout(path)
    np.testing.assert_allclose(
        again.samples / again.white, picture.samples / picture.white, atol=tolerance
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["8.png", "16.png", "8.tif", "1.tif", "16.tif", "8.webp"])
def test_orientation_is_applied_once(tmp_path, name, orientation):
    bits = GREY > 127
    reference = Image.fromarray(bits)
    exif = reference.getexif()
    exif[274] = orientation
    samples = {"1": bits, "8": bits * np.uint8(255), "16": bits * np.uint16(65535)}[
        name.split(".")[0]
    ]
    Image.fromarray(samples).save(tmp_path / name, exif=exif, lossless=True)
    np.testing.assert_array_equal(
        read_image(tmp_path / name)[0], ImageOps.exif_transpose(reference)
    )


def test_floats_may_overshoot_as_noise_does(tmp_path):
    np.save(tmp_path / "a.npy", np.float32([[-0.25, 0.5, 1.25]]))
    assert read_image(tmp_path / "a.npy").tolist() == [[[0, 0.5, 1]]]
    assert read_picture(tmp_path / "a.npy").images(Scale(0, 1))[0].tolist() == [
        [[-0.25, 0.5, 1.25]]
    ]


def cut_short(save):
    def write(path):
        save(path)
        path.write_bytes(path.read_bytes()[: -path.stat().st_size // 4])

    return write


def huge_header(path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 40_000, 40_000, 8, 0, 0, 0, 0)
    pillow(GREY)(path)
    content = path.read_bytes()
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


NOISE = np.random.default_rng(2).integers(0, 256, (64, 64), dtype=np.uint8)
FAULTS = {
    "empty.png": (lambda path: path.touch(), "empty"),
    "text.jpg": (lambda path: path.write_text("not an image"), "not an image"),
    "short.png": (cut_short(pillow(NOISE)), "truncated"),
    "short.jpg": (cut_short(pillow(NOISE)), "truncated"),
    "short16.png": (cut_short(png(RGB16)), ""),
    "short.tif": (cut_short(tiff(GREY16)), "truncated"),
    "short.npy": (cut_short(lambda path: np.save(path, FLOAT)), ""),
    "nan.npy": (lambda path: np.save(path, np.full((8, 8), np.nan)), "NaN"),
    "255.npy": (lambda path: np.save(path, 1.0 * GREY), "1 for white"),
    "signed.tif": (tiff(GREY.astype(np.int32)), "int32"),
    "code.npy": (lambda path: np.save(path, np.array([[print]])), ""),
    "volume.npy": (lambda path: np.save(path, np.zeros((8, 8, 8))), "shape"),
    "stack.tif": (tiff(np.stack([GREY] * 5)), "5 pages"),
    "film.png": (pillow(GREY, save_all=True, append_images=[Image.fromarray(~GREY)]), "2 pages"),
    "huge.png": (huge_header, "40000×40000 pixels, above the limit"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_file_is_named_with_its_fault(tmp_path, name):
    save, fault = FAULTS[name]
    save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{fault}"):
        read_image(tmp_path / name)


def test_stray_files_are_skipped(tmp_path):
    for name in (".DS_Store", "._a.png", "Thumbs.db", "notes.txt"):
        (tmp_path / name).write_text("x")
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(ValueError, match="holds no images"):
        list_images(tmp_path)
    for name in ("b.PNG", "a.png"):
        pillow(GREY)(tmp_path / name)
    assert [path.name for path in list_images(tmp_path).paths] == ["a.png", "b.PNG"]
