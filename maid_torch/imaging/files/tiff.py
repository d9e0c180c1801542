"""TIFF files of any depth, and stacks of them: ImageJ's, OME's, or plain pages."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from maid_torch.imaging.files.formats import FOREIGN, RAW
from maid_torch.imaging.files.photos import PhotoFile
from maid_torch.imaging.files.picture import (
    ImageFile,
    Picture,
    check_size,
    is_lookup_table,
    upright,
)
from maid_torch.imaging.files.tiff_tags import page_options

_KIND, _EXTRA = tifffile.PHOTOMETRIC, tifffile.EXTRASAMPLE
_PLAIN = _KIND.MINISBLACK, _KIND.MINISWHITE, _KIND.RGB
_SENSOR = _KIND.CFA, _KIND.LINEAR_RAW
_CLASSIC_BYTES = 2**32 - 2**25  # Beyond this a TIFF's offsets need 64 bits.


def open_tiff(path: Path) -> ImageFile:
    """Return a TIFF as a stack, or as a photograph where Pillow must decode or describe it."""
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise ValueError("it is truncated or has no pages")
        page = _main(tiff)
        if "DNGVersion" in tiff.pages.first.tags or page.photometric in _SENSOR:
            raise ValueError(f"it is {FOREIGN[RAW[0]]}")
        _check(page)
        shallow = page.dtype in (bool, np.uint8)
        if page.photometric == _KIND.PALETTE:
            described = tiff.is_imagej or tiff.is_ome or not shallow
            ours = described or (
                page.colormap is not None and is_lookup_table(page.colormap.T >> 8)
            )
        elif shallow:
            camera = (
                page.photometric == _KIND.RGB and "ExifTag" in page.tags and len(tiff.pages) == 1
            )
            bilevel = page.bitspersample == 1 and page.compression == 1
            ours = (
                page.photometric in _PLAIN and (page.bitspersample == 8 or bilevel) and not camera
            )
        elif not (ours := page.photometric in (*_PLAIN, _KIND.SEPARATED)):
            raise ValueError(f"{page.bitspersample}-bit {_KIND(page.photometric).name} is not read")
        others = page.index != 0 or any(other.aspage().is_mask for other in tiff.pages)
        ours = ours or (others and page.photometric in (*_PLAIN, _KIND.YCBCR))
    return TiffStack(path) if ours else PhotoFile(path)


class TiffStack(ImageFile):
    """Each page is written with the tags that it had, so a stack keeps its axes and calibration."""

    def pages(self) -> Iterator[Picture]:
        with tifffile.TiffFile(self.path) as tiff:
            sources = _sources(tiff)
            for (page, offset), channel in zip(sources, _channels(tiff, sources), strict=True):
                if offset is None:
                    samples = page.asarray()
                else:
                    dtype = np.dtype(page.dtype).newbyteorder(tiff.byteorder)
                    samples = np.fromfile(self.path, dtype, page.size, offset=offset)
                    samples = samples.astype(page.dtype).reshape(page.shape)
                picture = _picture(page, samples, _turn(tiff, sources))
                yield replace(picture, nodata=_nodata(sources[0][0]), channel=channel)

    def stack_axes(self) -> dict[str, int]:
        with tifffile.TiffFile(self.path) as tiff:
            pairs = zip(tiff.series[0].axes, tiff.series[0].shape, strict=True)
            # A plain shape calls all its axes Q.
            return {a + str(i) * (a == "Q"): n for i, (a, n) in enumerate(pairs) if a not in "YXS"}

    def order(self) -> list[int] | None:
        with tifffile.TiffFile(self.path) as tiff:
            if not tiff.is_ome:
                return None
            numbers = {page.offset: number for number, (page, _) in enumerate(_sources(tiff))}
            order = [numbers[page] for *_, page in _ome_planes(tiff) if page in numbers]
        shuffled = order != sorted(order) == list(range(len(numbers)))
        return order if shuffled else None

    def formats(self) -> list[str]:
        return ["TIFF"]

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        with tifffile.TiffFile(self.path) as tiff:
            sources, pictures = _sources(tiff), iter(pages)
            first, turn = next(pictures), _turn(tiff, sources)
            pixels = math.prod(first.samples.shape[:2])
            factor = math.isqrt(pixels // (sources[0][0].imagelength * sources[0][0].imagewidth))
            size = factor**2 * first.samples.itemsize * sum(page.size for page, _ in sources)
            big = size > _CLASSIC_BYTES and not tiff.is_imagej
            pairs = zip(sources, chain([first], pictures), strict=True)
            with tifffile.TiffWriter(
                target, bigtiff=big, byteorder=tiff.byteorder, ome=False
            ) as out:
                if tiff.is_imagej:  # ImageJ wants one uncompressed block, which it may not page.
                    page = sources[0][0]
                    out.write(
                        (_stored(page, picture) for _, picture in pairs),
                        shape=(len(sources), *_stored(page, first).shape),
                        dtype=first.samples.dtype,
                        truncate=size > _CLASSIC_BYTES,
                        **page_options(page, factor, turn, _converted(page, first)),
                    )
                    return
                # OME numbers the pages, so there even a thumbnail keeps its place.
                for page in (other.aspage() for other in tiff.pages):
                    if _is_plane(page):
                        picture = next(pairs)[1]
                    elif tiff.is_ome or not page.is_reduced:
                        floats = _converted(sources[0][0], first) and not page.is_mask
                        picture = _carried(page, turn, factor, floats)
                    else:
                        continue
                    packed = page.bitspersample % 8 != 0 and not _converted(page, picture)
                    out.write(
                        _stored(page, picture),
                        compression=None if packed else "zlib",
                        compressionargs=None if packed else {"level": 1},
                        bitspersample=page.bitspersample if packed else None,
                        **page_options(page, factor, turn, _converted(page, picture)),
                    )


def _is_plane(page: Any) -> bool:
    """Whether it is neither a thumbnail nor a transparency mask."""
    return not (page.is_reduced or page.is_mask or page.photometric == _KIND.MASK)


def _main(tiff: tifffile.TiffFile) -> Any:
    return next(filter(_is_plane, (page.aspage() for page in tiff.pages)), tiff.pages.first)


def _carried(page: Any, turn: int | None, factor: int, floats: bool) -> Picture:
    """Return a page that is no image as it is, but enlarged and converted like the images."""
    picture = _picture(page, page.asarray(), turn)
    picture = replace(picture, samples=picture.samples.repeat(factor, 0).repeat(factor, 1))
    return picture.as_floats() if floats else picture


def _channels(tiff: tifffile.TiffFile, sources: list[tuple[Any, int | None]]) -> list[int]:
    """Return the channel of each plane, where ImageJ's or OME's axes name one."""
    count = len(sources)
    if count == 1 or not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return [0] * count
    if not tiff.is_ome:
        return [_channel(tiff.series[0], place) for place in range(count)]
    channels = {page: _channel(series, place) for series, place, page in _ome_planes(tiff)}
    return [channels.get(page.offset, 0) for page, _ in sources]


def _ome_planes(tiff: tifffile.TiffFile) -> Iterator[tuple[Any, int, int]]:
    """Yield each plane's series, its place in that, and the offset of its page.

    OME's TiffData may put any plane on any page, or in another file.
    """
    for series in tiff.series:
        for place, page in enumerate(series.pages):
            if page is not None and page.parent is tiff:
                yield series, place, page.offset


def _channel(series: Any, place: int) -> int:
    sizes = {a: size for a, size in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
    if "C" not in sizes:
        return 0
    run = math.prod(list(sizes.values())[list(sizes).index("C") + 1 :])
    return int(place // run % sizes["C"])


def _nodata(page: Any) -> float | None:
    try:
        value = float(str(page.tags.valueof("GDAL_NODATA")).replace(",", "."))
    except ValueError:
        return None
    if page.dtype.kind == "f":  # The text may have more digits than the type.
        limit = float(np.finfo(page.dtype).max)
        value = float(
            page.dtype.type(value if math.isinf(value) else np.clip(value, -limit, limit))
        )
    return None if math.isnan(value) else value


def _converted(page: Any, picture: Picture) -> bool:
    """Whether the picture has been made float32 from another type."""
    return bool(picture.samples.dtype.name != page.dtype.name)


def _sources(tiff: tifffile.TiffFile) -> list[tuple[Any, int | None]]:
    """Return each plane's page, and where it lies if it has no page of its own."""
    pages = [page for other in tiff.pages if _is_plane(page := other.aspage())]
    if not pages:
        raise ValueError("it holds only thumbnails, as a camera's raw file may seem to")
    for page in pages:
        _check(page)
    first = pages[0]
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if tiff.is_stk or (tiff.is_shaped and len(pages) == 1):
        promised = tiff.series[0].size // first.size
    if promised <= len(pages):
        return [(page, None) for page in pages]
    start = first.dataoffsets[0]
    if not first.is_final or start + promised * first.nbytes > tiff.filehandle.size:
        raise ValueError(f"it is truncated: it has {len(pages)} of its {promised} planes")
    if not tiff.is_imagej:
        raise ValueError(f"its {promised} planes share one page. Save it as an ImageJ or OME TIFF")
    return [(first, start + index * first.nbytes) for index in range(promised)]


def _check(page: Any) -> None:
    check_size(page.imagelength, page.imagewidth)
    if page.imagedepth > 1:
        raise ValueError("it is tiled in three dimensions. Save it as an ImageJ or OME TIFF")
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise ValueError("it is truncated")


def _turn(tiff: tifffile.TiffFile, sources: list[tuple[Any, int | None]]) -> int | None:
    """Return the orientation to undo. Where a description counts on the axes, they stay."""
    orientation: int | None = sources[0][0].tags.valueof("Orientation")
    return None if len(sources) > 1 or tiff.is_ome else orientation


def _picture(page: Any, samples: NDArray[Any], orientation: int | None) -> Picture:
    samples = np.atleast_3d(np.moveaxis(samples, 0, 2) if page.axes == "SYX" else samples)
    packed = samples.dtype.kind == "u" and page.bitspersample % 8
    picture = Picture(
        upright(samples, orientation), top=2**page.bitspersample - 1 if packed else None
    )
    samples, white, half = picture.samples, picture.white or 1, 0.5 * (samples.dtype.kind == "u")
    if page.photometric == _KIND.SEPARATED:
        light = (white - samples[..., :3]) * ((white - samples[..., 3:4]) / white)
        samples = np.dstack([(light + half).astype(samples.dtype), samples[..., 4:]])
    extras = enumerate(page.extrasamples, samples.shape[2] - len(page.extrasamples))
    alpha = tuple(index for index, kind in extras if kind != _EXTRA.UNSPECIFIED)
    if page.extrasamples[:1] == (_EXTRA.ASSOCALPHA,):  # The colours are stored times alpha.
        colours = samples[..., : alpha[0]] * (white / np.maximum(samples[..., alpha[:1]], 1e-6))
        samples[..., : alpha[0]] = np.minimum(colours + half, white)
    rgb = page.photometric in (_KIND.RGB, _KIND.SEPARATED, _KIND.YCBCR)
    inverted = page.photometric == _KIND.MINISWHITE
    return replace(picture, samples=samples, rgb=rgb, alpha=alpha, inverted=inverted)


def _stored(page: Any, picture: Picture) -> NDArray[Any]:
    """The inverse of :func:`_picture`, but for the orientation and for alpha, which stays apart."""
    samples = picture.samples
    if page.photometric == _KIND.SEPARATED and not _converted(page, picture):
        inks = (picture.white or 1) - samples[..., :3], np.zeros_like(samples[..., 0])
        samples = np.dstack([*inks, samples[..., 3:]])
    if samples.shape[2] == 1:
        return np.ascontiguousarray(samples[..., 0])
    return np.ascontiguousarray(np.moveaxis(samples, 2, 0) if page.axes == "SYX" else samples)
