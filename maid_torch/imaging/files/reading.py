"""Finding and decoding image files.

Pillow decodes whatever has 8 bits or fewer. It would cut 16-bit colour to 8 bits, so deeper PNG
files go to imagecodecs and deeper TIFF files to tifffile.
"""

import os
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from maid_torch.imaging.files.picture import Picture, check_size

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".npy": "NPY",
}
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH_AT = 24  # the byte of a PNG file that holds its bit depth


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Return an image file as a float32 ``(C, H, W)`` tensor in [0, 1], with C = 1 or 3.

    The image is turned upright and its alpha is left out.
    """
    return read_picture(Path(path)).pixels().clamp_(0, 1)


def list_images(folder: Path) -> list[Path]:
    """Return the image files directly in ``folder`` in name order, without hidden ones."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in FORMATS and not path.name.startswith(".") and not path.is_dir()
    ]
    if not paths:
        raise ValueError(f"{folder} holds no images. The types read are {', '.join(FORMATS)}.")
    return sorted(paths, key=lambda path: plain_name(path.name))


def plain_name(name: str) -> str:
    """Return a name as it compares on any file system: macOS stores accents apart."""
    return unicodedata.normalize("NFC", name)


def read_picture(path: Path) -> Picture:
    """Decode a file by its content. Any fault raises an error that names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no image file {path}.")
    with path.open("rb") as file:
        header = file.read(32)
    try:
        if header.startswith(b"\x93NUMPY"):
            return _read_numpy(path)
        if header.startswith(_TIFF_MAGIC):
            return _read_tiff(path)
        with _opened(path) as image:
            if image.format != "MPO":  # A camera's JPEG with previews: the first is the picture.
                _check_pages(getattr(image, "n_frames", 1))
            if image.format == "PNG" and header[_PNG_DEPTH_AT] == 16:
                samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
                samples = _upright(samples, image.getexif().get(ExifTags.Base.Orientation))
                return Picture(samples, icc_profile=image.info.get("icc_profile"))
            return _from_pillow(image)
    except UnidentifiedImageError as error:
        raise ValueError(f"Cannot read {path}: it is empty, damaged or not an image.") from error
    except Exception as error:  # Decoders report damage in many ways.
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """Open a file with our pixel limit in place of Pillow's, which large sensors exceed."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Flaws in the metadata do not concern the pixels.
            with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "WEBP"]) as image:
                check_size(image.height, image.width)
                yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _from_pillow(image: Image.Image) -> Picture:
    cmyk, palette = image.mode == "CMYK", image.mode in ("P", "PA")
    profile = None if cmyk else image.info.get("icc_profile")
    ImageOps.exif_transpose(image, in_place=True)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    elif image.mode == "1":
        mode = "1"
    samples = np.atleast_3d(np.asarray(image.convert(mode)))
    if palette and (samples[..., :2] == samples[..., 2:3]).all():
        samples = samples[..., 2:]
    return Picture(samples != 0 if mode == "1" else samples, cmyk, icc_profile=profile)


def _read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise ValueError("it is truncated or has no pages")
        page = tiff.pages.first
        check_size(page.imagelength, page.imagewidth)
        pages = sum(not other.aspage().is_reduced for other in tiff.pages)
        _check_pages(max(pages, page.imagedepth, (tiff.imagej_metadata or {}).get("images", 1)))
        if page.samplesperpixel > 5:
            raise ValueError(f"it has {page.samplesperpixel} channels")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise ValueError("it is truncated")
        kind = tifffile.PHOTOMETRIC
        plain = page.photometric in (kind.MINISBLACK, kind.MINISWHITE, kind.RGB)
        if page.dtype in (bool, np.uint8) and not (plain and page.bitspersample == 8):
            with _opened(path) as image:
                return _from_pillow(image)
        if not plain and page.photometric != kind.SEPARATED:
            raise ValueError(
                f"{page.bitspersample}-bit {kind(page.photometric).name} is not supported"
            )
        return _tiff_samples(page)


def _tiff_samples(page: tifffile.TiffPage) -> Picture:
    kind = tifffile.PHOTOMETRIC
    samples = page.asarray()
    samples = np.atleast_3d(np.moveaxis(samples, 0, 2) if page.axes == "SYX" else samples)
    white = Picture(samples[:1, :1, :1]).white
    if samples.dtype.kind == "u" and (top := 2**page.bitspersample - 1) != white:
        samples = np.rint(samples * (white / top)).astype(samples.dtype)
    if page.photometric == kind.MINISWHITE:
        samples[..., 0] = white - samples[..., 0]
    if cmyk := page.photometric == kind.SEPARATED:
        light = (white - samples[..., :3]) * ((white - samples[..., 3:4]) / white)
        samples = (light + 0.5 * (samples.dtype.kind == "u")).astype(samples.dtype)
    if page.extrasamples[:1] == (tifffile.EXTRASAMPLE.ASSOCALPHA,):  # Colours times alpha.
        colours = samples[..., :-1] * (white / np.maximum(samples[..., -1:], 1e-6))
        samples[..., :-1] = np.minimum(colours + 0.5 * (samples.dtype.kind == "u"), white)
    profile = None if cmyk else page.iccprofile
    return Picture(_upright(samples, page.tags.valueof("Orientation")), cmyk, icc_profile=profile)


def _read_numpy(path: Path) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 2:
        layout, array = "HW", array[..., None]
    elif array.ndim == 3 and array.shape[2] <= 4:
        layout = "HWC"
    elif array.ndim == 3 and array.shape[0] in (1, 3):
        layout, array = "CHW", array.transpose(1, 2, 0)
    else:
        raise ValueError(f"its shape is {array.shape}, not (H, W), (H, W, C) or (C, H, W)")
    check_size(*array.shape[:2])
    return Picture(np.array(array), layout=layout)


def _check_pages(count: int) -> None:
    if count > 1:
        raise ValueError(f"it has {count} pages or frames. Save each as a file of its own")


def _upright(samples: NDArray[Any], orientation: int | None) -> NDArray[Any]:
    """Undo an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples[:, ::-1] if orientation in (2, 3, 6, 7) else samples
