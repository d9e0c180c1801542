"""The tags of a TIFF's page, as they must be once its pixels are turned, enlarged or converted."""

import re
from typing import Any

import numpy as np
import tifffile

_KIND, _EXTRA, _FILE = tifffile.PHOTOMETRIC, tifffile.EXTRASAMPLE, tifffile.FILETYPE
_PIXEL_IS_POINT = [1025, 0, 1, 2]
_COPIED = (
    *("DocumentName", "Make", "Model", "PageName", "XPosition", "YPosition", "DateTime", "Artist"),
    *("Copyright", "XMP", "IJMetadataByteCounts", "IJMetadata", "GDAL_METADATA", "GDAL_NODATA"),
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag", "GeoKeyDirectoryTag"),
    *("GeoDoubleParamsTag", "GeoAsciiParamsTag"),
)


def page_options(page: Any, factor: int, undone: int | None, converted: bool) -> dict[str, Any]:
    """Return the arguments that write a page like ``page``, with ``factor`` times its pixels."""
    copied = [*_COPIED, *["Orientation"] * (undone is None)]
    tags = [page.tags[name] for name in copied if name in page.tags]
    handle = page.parent.filehandle
    extratags = []
    for tag in tags:
        handle.seek(tag.valueoffset)
        value: Any = handle.read(tag.valuebytecount)
        if factor > 1 and tag.name.startswith("Model"):
            value = _on_same_ground(tag, page, factor)
        extratags.append((tag.code, tag.dtype, tag.count, value, True))
    kinds = {_KIND.YCBCR: _KIND.RGB}
    if converted:
        kinds |= {_KIND.SEPARATED: _KIND.RGB, _KIND.PALETTE: _KIND.MINISBLACK}
    description = _description(page, factor, undone in (5, 6, 7, 8))
    if converted and description and page.is_ome:
        description = re.sub(rb'\bType="(u?int\d+|bit|double)"', b'Type="float"', description)
        description = re.sub(rb' SignificantBits="\d+"', b"", description)
    options = {
        "photometric": kinds.get(page.photometric, page.photometric),
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": [_EXTRA.UNASSALPHA if kind else kind for kind in page.extrasamples],
        "colormap": None if converted else page.colormap,
        "iccprofile": None if page.photometric == _KIND.SEPARATED else page.iccprofile,
        "description": description,
        "metadata": None,
        "subfiletype": page.subfiletype & (_FILE.MASK | _FILE.REDUCEDIMAGE),
        "extratags": extratags,
    }
    sizes = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(size, tuple) and all(size) for size in sizes):
        scaled = [size if factor == 1 else factor * size[0] / size[1] for size in sizes]
        options["resolution"] = tuple(scaled[:: -1 if undone in (5, 6, 7, 8) else 1])
        options["resolutionunit"] = page.resolutionunit
    return options


def _on_same_ground(tag: Any, page: Any, factor: int) -> list[float]:
    """Return a GeoTIFF's scale, tie points or matrix for ``factor`` times the pixels."""
    values = np.array(tag.value, float).ravel()
    keys = np.reshape(page.tags.valueof("GeoKeyDirectoryTag", ()), (-1, 4)).tolist()
    shift = (factor - 1) / 2 * (_PIXEL_IS_POINT in keys)  # Places then count from pixels' middles.
    if tag.name == "ModelPixelScaleTag":
        values[:2] /= factor
    elif tag.name == "ModelTiepointTag":
        values.reshape(-1, 6)[:, :2] = values.reshape(-1, 6)[:, :2] * factor + shift
    else:
        matrix = values.reshape(4, 4)
        matrix[:, :2] /= factor
        matrix[:, 3] -= shift * matrix[:, :2].sum(1)
    return list(values)


def _description(page: Any, factor: int, turned: bool) -> bytes | None:
    text: str = page.description
    if page.is_shaped and (factor > 1 or turned):
        return None  # It holds the old shape.
    if factor > 1:
        text = re.sub(r'\b(Size[XY]=")(\d+)', lambda m: f"{m[1]}{factor * int(m[2])}", text)
        text = re.sub(
            r'(PhysicalSize[XY]=")([^"]+)', lambda m: f"{m[1]}{float(m[2]) / factor}", text
        )
    return text.encode() or None
