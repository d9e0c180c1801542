"""Opening k-space and sinograms: NumPy's .npy, BART's .cfl, TIFF and HDF5."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maid_torch.imaging.files import hdf5
from maid_torch.imaging.files.reading import naming, pages
from maid_torch.imaging.files.scan import Scan
from maid_torch.runtime.memory import check_fits

MAX_SIDE, MAX_VIEWS, MAX_COILS = 4096, 20_000, 256

_PIXEL_BYTES = 800  # that a solve with a shipped prior takes
_COPIES = 30  # of a slice, that a reconstruction holds
_COILS = 3  # BART's axis
_BART = ".cfl", ".hdr"


def open_kspace(path: Path) -> Scan:
    """Open complex slices of shape ``(coils, rows, columns)``."""
    with naming(_existing(path)):
        if (suffix := path.suffix.lower()) in _BART:
            scan = _bart(path, sets=False)
        elif suffix in (".npy", *hdf5.SUFFIXES):
            scan = _numpy_coils(path) if suffix == ".npy" else hdf5.open_fastmri(path)
        else:
            raise ValueError("k-space is read from .npy, BART's .cfl and fastMRI's .h5")
        if scan.dtype.kind != "c":
            raise ValueError(
                f"its values are real ({scan.dtype.name}), but k-space is complex. If a last axis "
                "holds the two parts, save `a[..., 0] + 1j * a[..., 1]`"
            )
        coils, *sides = scan.shape
        if suffix == ".npy" and 2 * sides[1] <= min(coils, sides[0]):
            raise ValueError(
                f"a slice has the shape {scan.shape}, but its axes must be (coils, rows, columns)"
            )
        if coils > MAX_COILS or max(sides) > MAX_SIDE:
            raise ValueError(
                f"a slice has the shape {scan.shape}, above the limit of {MAX_COILS} coils and "
                f"{MAX_SIDE:,} samples a side. Compress the coils, or crop k-space"
            )
        size = (2 * _PIXEL_BYTES + _COPIES * 8 * coils) * math.prod(sides)
        check_fits(size, f"slices of shape {scan.shape}", "Compress the coils, or crop k-space.")
    return scan


def open_sensitivities(path: Path) -> Scan:
    """Open slices of shape ``(sets, coils, rows, columns)``. They are images, and may be real."""
    with naming(_existing(path)):
        if (suffix := path.suffix.lower()) in _BART:
            return _bart(path, sets=True)
        scan = hdf5.open_fastmri(path) if suffix in hdf5.SUFFIXES else _numpy_coils(path)
    return scan._replace(shape=(1, *scan.shape), read=lambda index: scan.read(index)[None])


def open_sinograms(path: Path) -> Scan:
    """Open real slices of shape ``(angles, detectors)``."""
    tiff = _existing(path).suffix.lower() in (".tif", ".tiff")
    planes = _planes(path) if tiff else []
    with naming(path):
        if len({plane.shape for plane in planes}) > 1:
            raise ValueError("its pages differ in size, so they are no slices of one scan")
        if path.suffix.lower() in hdf5.SUFFIXES:
            scan = hdf5.open_dataexchange(path)
        elif tiff:
            scan = Scan(
                len(planes), planes[0].shape, planes[0].dtype, planes.__getitem__, len(planes) > 1
            )
        else:
            scan = Scan.of(_mapped(path), 2)
        if scan.dtype.kind not in "uif" or len(scan.shape) != 2 or min(scan.shape) < 2:
            raise ValueError(
                f"it holds {scan.dtype} slices of shape {scan.shape}, but a sinogram is real, with "
                "the axes (angles, detectors) or (slices, angles, detectors)"
            )
        views, detectors = scan.shape
        if detectors > MAX_SIDE or views > MAX_VIEWS:
            raise ValueError(
                f"it has {views:,} views of {detectors:,} detectors, above the limit of "
                f"{MAX_VIEWS:,} views of {MAX_SIDE:,}. Bin the detectors, or the views"
            )
        size = _PIXEL_BYTES * detectors**2 + _COPIES * 8 * views * detectors
        check_fits(size, f"images from {detectors} detectors", "Bin the detectors.")
    return scan


def _planes(path: Path) -> list[NDArray[Any]]:
    """Return every channel of every page. tifffile saves three or four slices as colours."""
    planes: list[NDArray[Any]] = []
    for picture in pages(path):
        if picture.rgb and picture.samples.dtype == np.uint8:
            raise ValueError(f"Cannot read {path}: it is a colour picture, and no sinogram.")
        planes += list(np.moveaxis(picture.samples, 2, 0))
        check_fits(len(planes) * planes[0].nbytes, "the sinograms of a TIFF", "Save them as .npy.")
    return planes


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    return path


def _mapped(path: Path) -> NDArray[Any]:
    try:
        array: NDArray[Any] = np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        raise ValueError(
            "it is truncated, too large for the memory, or not an array of numbers that numpy.save "
            f"wrote ({error})"
        ) from None
    if not array.size:
        raise ValueError(f"its shape is {array.shape}, so it is empty")
    return array


def _numpy_coils(path: Path) -> Scan:
    if not 2 <= (array := _mapped(path)).ndim <= 4:
        raise ValueError(f"its shape is {array.shape}, but must be (coils, rows, columns)")
    return Scan.of(array[None] if array.ndim == 2 else array, 3)


def _bart(path: Path, sets: bool) -> Scan:
    """Open k-space, or ``sets`` of images.

    BART's axes are three of space, the coils and the sets, with the first running fastest.
    """
    header, path = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    if not (header.is_file() and path.is_file()):
        raise ValueError(f"BART's format needs both {path.name} and {header.name}")
    lines = [line for line in header.read_text().splitlines() if line and line[0] != "#"]
    if not lines or not all(word.isdigit() and int(word) for word in lines[0].split()):
        raise ValueError(f"{header.name} gives no sizes")
    sizes = [*map(int, lines[0].split()), *[1] * (_COILS + 1)]
    if (length := path.stat().st_size) < (promised := 8 * math.prod(sizes)):
        raise ValueError(f"it is truncated: it has {length:,} of the {promised:,} bytes")
    count = sizes[_COILS + 1] if sets else 1
    shape = (math.prod(sizes[_COILS + 1 :]) // count, count, *sizes[_COILS::-1])
    stored: NDArray[Any] = np.memmap(path, "<c8", "r", shape=shape)
    if 1 in sizes[:_COILS]:
        flat = max(axis for axis in range(_COILS) if sizes[axis] == 1)
        slices = stored.squeeze(-1 - flat).swapaxes(-1, -2)
        return Scan.of(
            slices if sets else slices[:, 0] if len(slices) > 1 else slices[0, 0], 3 + sets
        )
    depth = sizes[0]
    places = np.arange(depth) - depth // 2

    def read(index: int) -> NDArray[Any]:
        """A volume is fully sampled along its first axis, so one row of the DFT gives a slice."""
        volume, place = stored[index // depth], index % depth
        if sets:
            return np.array(volume[..., place].swapaxes(-1, -2))
        wave = np.exp(2j * np.pi * places * places[place] / depth) / math.sqrt(depth)
        found: NDArray[Any] = volume[0] @ wave.astype(np.complex64)
        return found.swapaxes(-1, -2)

    each = (*[count] * sets, sizes[_COILS], *sizes[1:_COILS])
    return Scan(len(stored) * depth, each, stored.dtype, read, True)
