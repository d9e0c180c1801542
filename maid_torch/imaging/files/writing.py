"""Encoding a picture in the format that its file name says."""

import io
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from maid_torch.imaging.files.picture import Picture
from maid_torch.imaging.files.reading import FORMATS
from maid_torch.runtime.files import write_atomically

_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "TIFF": {"compression": "tiff_adobe_deflate"},
}


def check_writable(path: Path, picture: Picture) -> None:
    """Raise if the format that ``path`` names cannot hold ``picture``."""
    kind, dtype = FORMATS.get(path.suffix.lower()), picture.samples.dtype
    holders = ["TIFF", "NPY"] + ["PNG"] * (dtype.kind != "f")
    if dtype.itemsize == 1:
        holders += ["BMP", "WEBP"] + ["JPEG"] * (picture.samples.shape[2] == picture.channels)
    if kind not in holders:
        raise ValueError(
            f"The extension of {path.name} does not fit its content: use one for {holders[0]} "
            f"or {holders[-1]}."
        )


def write_picture(path: Path, picture: Picture) -> None:
    """Write ``picture`` with its bit depth, atomically."""
    check_writable(path, picture)
    kind, samples = FORMATS[path.suffix.lower()], picture.samples
    plain = np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    buffer = io.BytesIO()
    if kind == "NPY":
        np.save(
            buffer, {"HW": plain, "CHW": samples.transpose(2, 0, 1)}.get(picture.layout, samples)
        )
    elif samples.dtype.itemsize == 1:
        image = Image.fromarray(plain)
        if picture.cmyk and kind in ("JPEG", "TIFF"):
            image = image.convert("CMYK")
        image.save(buffer, kind, icc_profile=picture.icc_profile, **_OPTIONS.get(kind, {}))
    elif kind == "PNG":
        buffer.write(imagecodecs.png_encode(plain))
    elif picture.cmyk:
        inks = np.dstack([picture.white - plain, np.zeros_like(plain[..., 0])])
        tifffile.imwrite(buffer, inks, photometric="separated", compression="zlib")
    else:
        tifffile.imwrite(
            buffer,
            plain,
            photometric="rgb" if picture.channels == 3 else "minisblack",
            extrasamples=["unassalpha"] * (samples.shape[2] - picture.channels),
            iccprofile=picture.icc_profile,
            compression="zlib",
        )
    write_atomically(path, buffer.getbuffer())
