"""Files of one picture: PNG, JPEG, BMP, WebP, GIF, and the kinds of TIFF that only Pillow decodes.

Pillow would cut 16-bit colour to 8 bits, so deeper PNG files go to imagecodecs.
"""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

from maid_torch.imaging.files.formats import FORMATS
from maid_torch.imaging.files.picture import (
    ImageFile,
    Picture,
    check_size,
    is_lookup_table,
    upright,
    write_plain_tiff,
)

_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "GIF": {"optimize": False},  # That would renumber a lookup table.
    "PNG": {"compress_level": 3},  # The default takes three times as long, to save a twentieth.
}
_PNG_DEPTH_AT, _PNG_HEADER = 24, 33  # bytes: where the bit depth is, and where the header ends
_TAGS = ExifTags.Base
_TIFF_STORY = {_TAGS.Make, _TAGS.Model, _TAGS.DateTime, _TAGS.Artist, _TAGS.Copyright}
_TIFF_STORY |= {_TAGS.ImageDescription, _TAGS.ExifOffset, _TAGS.GPSInfo}
_XMP, _OLD_EXIF = "XML:com.adobe.xmp", "Raw profile type exif"  # keys of a PNG's text
_XMP_TURN = r'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>'


class PhotoFile(ImageFile):
    """One picture, with its EXIF data, text, colour profile, resolution and lookup table."""

    holds_floats = False

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        content = path.read_bytes()
        with _opened(content) as image:
            # A camera's JPEG with previews is an MPO, whose first frame is the picture.
            if image.format != "MPO" and (count := getattr(image, "n_frames", 1)) > 1:
                kind = f"{image.mode} TIFF" if image.format == "TIFF" else image.format
                raise ValueError(
                    f"it has {count} pages or frames, and a {kind} is read only with one. Save it "
                    "as a TIFF stack of grey or RGB planes"
                )
            self._exif = image.getexif()
            orientation = self._exif.get(_TAGS.Orientation)
            self.iso = _iso(self._exif)
            self._text = _text(image) if image.format == "PNG" else PngImagePlugin.PngInfo()
            self._cmyk, self._table = image.mode == "CMYK", list[int]()
            if image.format == "PNG" and content[_PNG_DEPTH_AT] == 16:
                from imagecodecs import png_decode  # A stock PyTorch image lacks it.

                samples = np.atleast_3d(png_decode(content))
                self._picture = Picture.ordinary(upright(samples, orientation))
            else:
                self._exif = _story(self._exif) if image.format == "TIFF" else self._exif
                self._picture = self._decoded(image)
            self._exif.pop(_TAGS.Orientation, None)
            kept = "dpi", "xmp", "comment"
            self._info = {key: image.info[key] for key in kept if image.info.get(key)}
            if "dpi" in self._info:
                self._info["dpi"] = self._info["dpi"][:: -1 if orientation in (5, 6, 7, 8) else 1]
            space = b"RGB " if self._picture.rgb or self._table else b"GRAY"
            if (profile := image.info.get("icc_profile")) and profile[16:20] == space:
                self._info["icc_profile"] = profile

    def _decoded(self, image: Image.Image) -> Picture:
        palette = image.mode in ("P", "PA")
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode == "P" and not image.has_transparency_data:
            table = image.getpalette() or []
            if is_lookup_table(np.reshape(table, (-1, 3))):
                self._table = table
                return Picture(np.atleast_3d(np.asarray(image)))
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        if image.has_transparency_data:
            mode += "A"
        elif image.mode == "1":
            mode = "1"
        samples = np.atleast_3d(np.asarray(image.convert(mode)))
        if palette and (samples[..., :2] == samples[..., 2:3]).all():
            samples = samples[..., 2:]
        return Picture.ordinary(samples != 0 if mode == "1" else samples)

    def pages(self) -> Iterator[Picture]:
        yield self._picture

    def formats(self) -> list[str]:
        if self._picture.samples.dtype.itemsize > 1:
            return ["PNG"]
        return ["PNG", "TIFF", "BMP", "WEBP", "GIF"] + ["JPEG"] * (not self._picture.alpha)

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        (picture,), kind, info = pages, FORMATS[suffix], dict(self._info)
        samples = picture.samples
        plain = np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)
        if "dpi" in info:
            factor = len(samples) // len(self._picture.samples)
            info["dpi"] = tuple(float(factor * dots) for dots in info["dpi"])
        if len(self._exif):
            info["exif"] = self._exif.tobytes()
        if kind == "PNG":
            info["pnginfo"] = self._text
        if samples.dtype.itemsize > 1:
            target.write_bytes(_deep_png(plain, info))
            return
        image = Image.fromarray(plain)
        if kind == "BMP" and picture.alpha:  # Pillow's header would not declare the alpha.
            from imagecodecs import bmp_encode

            target.write_bytes(bmp_encode(np.asarray(image.convert("RGBA"))))
            return
        if self._table:
            image.putpalette(self._table)
            image = image.convert("RGB") if kind == "JPEG" else image
        if self._cmyk and kind in ("JPEG", "TIFF"):
            image = image.convert("CMYK")
        image.save(target, kind, **info, **_OPTIONS.get(kind, {}))

    def write_floats(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        (picture,) = pages
        factor = len(picture.samples) // len(self._picture.samples)
        story = [
            (tag, "s", 0, value.encode(), True)
            for tag in sorted(_TIFF_STORY)
            if isinstance(value := self._exif.get(tag), str)
        ]
        if isinstance(xmp := self._info.get("xmp"), bytes):
            story.append((_TAGS.XMLPacket, "B", len(xmp), xmp, True))
        dots = tuple(float(factor * dots) for dots in self._info.get("dpi", ()))
        profile = None if self._table else self._info.get("icc_profile")
        story = [tag for tag in story if tag[0] != _TAGS.ImageDescription]
        write_plain_tiff(
            target, picture, resolution=dots or None, iccprofile=profile, extratags=story
        )


def _iso(exif: Image.Exif) -> float | None:
    value = exif.get_ifd(_TAGS.ExifOffset).get(
        _TAGS.ISOSpeedRatings, exif.get(_TAGS.ISOSpeedRatings)
    )
    value = value[0] if isinstance(value, tuple) and value else value
    return float(value) if isinstance(value, int | float) else None


def _text(image: Any) -> PngImagePlugin.PngInfo:
    """Return a PNG's text and XMP, less the orientation, which has been undone."""
    kept = PngImagePlugin.PngInfo()
    for key, value in image.text.items():
        if key == _XMP:
            kept.add_itxt(key, re.sub(_XMP_TURN, "", value))
        elif key != _OLD_EXIF:  # That is written with the other EXIF data.
            kept.add_text(key, value)
    return kept


@contextmanager
def _opened(content: bytes) -> Iterator[Image.Image]:
    """Open a file with our pixel limit in place of Pillow's, which large sensors exceed.

    Pillow maps a file that it opens by name, and then scrambles a TIFF that lies on its side.
    """
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Flaws in the metadata do not concern the pixels.
            formats = ["PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF"]
            with Image.open(io.BytesIO(content), formats=formats) as image:
                check_size(image.height, image.width)
                yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _story(tags: Image.Exif) -> Image.Exif:
    """Return those of a TIFF's tags that describe the photograph, and not its layout."""
    kept = Image.Exif()
    for tag in _TIFF_STORY & tags.keys():
        nested = tag in (_TAGS.ExifOffset, _TAGS.GPSInfo)
        kept[tag] = dict(tags.get_ifd(tag)) if nested else tags[tag]
    return kept


def _deep_png(samples: NDArray[Any], info: dict[str, Any]) -> bytes:
    """Return a PNG from imagecodecs, with the metadata that it does not write."""
    from imagecodecs import png_encode

    encoded = png_encode(samples)
    chunks = [name + content for name, content, _ in info["pnginfo"].chunks]
    if "icc_profile" in info:
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(info["icc_profile"]))
    if "dpi" in info:
        chunks.append(b"pHYs" + struct.pack(">IIB", *(round(d / 0.0254) for d in info["dpi"]), 1))
    if "exif" in info:
        chunks.append(b"eXIf" + info["exif"].removeprefix(b"Exif\0\0"))
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"".join([encoded[:_PNG_HEADER], *framed, encoded[_PNG_HEADER:]])
