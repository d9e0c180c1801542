"""Raw measurements, slice by slice: NumPy's .npy, BART's .cfl and fastMRI's .h5."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from maid_torch.imaging.files.reading import naming
from maid_torch.runtime.memory import check_fits

MAX_SIDE, MAX_VIEWS, MAX_COILS = 4096, 20_000, 256

_PIXEL_BYTES = 800  # that a solve with a shipped prior takes
_COPIES = 30  # of a slice, that a reconstruction holds
_COILS = 3  # BART's axis


class Scan(NamedTuple):
    """A file of slices that are read one at a time."""

    slices: int
    shape: tuple[int, ...]  # of one
    read: Callable[[int], NDArray[Any]]
    stacked: bool  # whether the file has an axis for them
    lines: slice = slice(None)  # the columns of k-space that are no padding
    crop: tuple[int, int] | None = None  # the middle of the image that is wanted


def open_kspace(path: Path) -> Scan:
    """Open complex slices of shape ``(coils, rows, columns)``."""
    readers = {".npy": _numpy_kspace, ".cfl": _bart, ".hdr": _bart, ".h5": _fastmri}
    with naming(_existing(path)):
        if (reader := readers.get(path.suffix.lower())) is None:
            raise ValueError("k-space is read from .npy, BART's .cfl and fastMRI's .h5")
        scan = reader(path)
        if scan.shape[0] > min(scan.shape[1:]) == scan.shape[2]:
            raise ValueError(
                f"a slice has the shape {scan.shape}, but its axes must be (coils, rows, columns)"
            )
        coils, *sides = scan.shape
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
        if path.suffix.lower() in (".cfl", ".hdr"):
            slices = _bart_slices(path, sets=True)
            return _sliced(slices, 4)
        if path.suffix.lower() == ".npy" and (array := _mapped(path, 3)).dtype.kind in "uif":
            scan = _sliced(array[None] if array.ndim == 2 else array, 3)
        else:
            scan = None
    scan = scan or open_kspace(path)
    return scan._replace(shape=(1, *scan.shape), read=lambda index: scan.read(index)[None])


def open_sinograms(path: Path) -> Scan:
    """Open real slices of shape ``(angles, detectors)``."""
    with naming(_existing(path)):
        if path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as file:
                _check_sinograms((series := file.series[0]).dtype, series.shape)
                check_fits(series.nbytes, "the sinograms of a TIFF", "Save them as .npy.")
                array = series.asarray()
        else:
            _check_sinograms((array := _mapped(path, 2)).dtype, array.shape)
    return _sliced(array, 2)


def _check_sinograms(dtype: Any, shape: tuple[int, ...]) -> None:
    if dtype.kind not in "uif" or len(shape) not in (2, 3) or min(shape[-2:]) < 2:
        raise ValueError(
            f"it holds {dtype} values of shape {shape}, but a sinogram is real, with the axes "
            "(angles, detectors) or (slices, angles, detectors)"
        )
    views, detectors = shape[-2:]
    if detectors > MAX_SIDE or views > MAX_VIEWS:
        raise ValueError(
            f"it has {views:,} views of {detectors:,} detectors, above the limit of {MAX_VIEWS:,} "
            f"views of {MAX_SIDE:,}. Bin the detectors, or the views"
        )
    size = _PIXEL_BYTES * detectors**2 + _COPIES * 8 * views * detectors
    check_fits(size, f"images from {detectors} detectors", "Bin the detectors.")


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    return path


def _sliced(array: Any, axes: int) -> Scan:
    stack = array if (stacked := array.ndim > axes) else array[None]
    return Scan(len(stack), tuple(stack.shape[1:]), lambda i: np.array(stack[i]), stacked)


def _check_size(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise ValueError(f"its shape is {shape}, so it is empty")
    try:
        check_fits(_COPIES * 8 * math.prod(shape), f"slices of shape {shape}")
    except MemoryError as error:
        raise ValueError(f"by its header it is too large for the memory: {error}") from None


def _check_length(path: Path, promised: int) -> None:
    if (size := path.stat().st_size) < promised:
        raise ValueError(
            f"it is truncated: it has {size:,} of the {promised:,} bytes of its header"
        )


def _check_complex(dtype: Any) -> None:
    if dtype.kind != "c":
        raise ValueError(
            f"its values are real ({dtype.name}), but k-space is complex. If a last axis holds the "
            "two parts, save `a[..., 0] + 1j * a[..., 1]`"
        )


def _mapped(path: Path, axes: int) -> NDArray[Any]:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("it is not a .npy file. Save the array with numpy.save")
        first = file.read(2)[:1] == b"\x01"
        formats = np.lib.format
        read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        try:
            shape, _, dtype = read(file)
        except ValueError:
            raise ValueError("its header is truncated or damaged") from None
        _check_size(shape[-axes:])
        _check_length(path, file.tell() + math.prod(shape) * dtype.itemsize)
    array: NDArray[Any] = np.load(path, mmap_mode="r", allow_pickle=False)
    return array


def _numpy_kspace(path: Path) -> Scan:
    array = _mapped(path, 3)
    _check_complex(array.dtype)
    if not 2 <= array.ndim <= 4:
        raise ValueError(f"its shape is {array.shape}, but must be (coils, rows, columns)")
    return _sliced(array[None] if array.ndim == 2 else array, 3)


def _bart(path: Path) -> Scan:
    slices = _bart_slices(path, sets=False)[:, 0]
    return _sliced(slices if len(slices) > 1 else slices[0], 3)


def _bart_slices(path: Path, sets: bool) -> NDArray[Any]:
    """Return ``(slices, sets, coils, rows, columns)``, of k-space or of ``sets`` of images.

    BART's axes are three of space, the coils and the sets, with the first running fastest.
    """
    header, path = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    if not (header.is_file() and path.is_file()):
        raise ValueError(f"BART's format needs both {path.name} and {header.name}")
    lines = [line for line in header.read_text().splitlines() if line and line[0] != "#"]
    if not lines or not all(word.isdigit() for word in lines[0].split()):
        raise ValueError(f"{header.name} gives no sizes")
    sizes = [*map(int, lines[0].split()), *[1] * (_COILS + 1)]
    _check_size(tuple(sizes[: _COILS + 1]))
    _check_length(path, 8 * math.prod(sizes))
    count = sizes[_COILS + 1] if sets else 1
    shape = (*sizes[: _COILS + 1], count, math.prod(sizes[_COILS + 1 :]) // count)
    slices: NDArray[Any] = np.memmap(path, "<c8", "r", shape=shape, order="F")
    slices = slices.transpose(5, 4, 3, 0, 1, 2)
    if 1 in sizes[:_COILS]:
        return slices.squeeze(3 + max(axis for axis in range(_COILS) if sizes[axis] == 1))
    _check_size(slices.shape)
    if not sets:  # A volume is fully sampled along its first axis, so that falls into slices.
        slices = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(slices, 3), axis=3, norm="ortho"), 3)
    return np.moveaxis(slices, 3, 1).reshape(-1, count, sizes[_COILS], *sizes[1:_COILS])


def _fastmri(path: Path) -> Scan:
    try:
        import h5py
    except ImportError:
        raise ValueError("it is HDF5, which needs an extra: pip install h5py") from None
    with h5py.File(path, "r") as file:
        if not isinstance(dataset := file.get("kspace"), h5py.Dataset):
            raise ValueError(f"it has no dataset `kspace`, only {', '.join(file) or 'nothing'}")
        shape, header = (
            dataset.shape,
            np.asarray(file["ismrmrd_header"][()] if "ismrmrd_header" in file else b""),
        )
        _check_complex(dataset.dtype)
    if len(shape) not in (3, 4):
        raise ValueError(f"`kspace` has shape {shape}, not (slices, coils, rows, columns)")
    each = shape[1:] if len(shape) == 4 else (1, *shape[1:])
    _check_size(each if shape[0] else shape)

    def read(index: int) -> NDArray[Any]:
        with naming(path), h5py.File(path, "r") as file:
            return np.reshape(file["kspace"][index], each)

    return Scan(shape[0], each, read, True, *_ismrmrd(header.ravel()[0], each[1:]))


def _ismrmrd(header: Any, shape: tuple[int, ...]) -> tuple[slice, tuple[int, int] | None]:
    """Return the lines that are no padding, and the image's size, as far as a header has them."""
    text = header.decode(errors="replace") if isinstance(header, bytes) else str(header)

    def number(*tags: str) -> int | None:
        found = re.search(
            ".*?".join(rf"<(?:\w+:)?{tag}>" for tag in tags) + r"\s*(\d+)", text, re.S
        )
        return int(found[1]) if found else None

    centre, last = (number("kspace_encoding_step_1", tag) for tag in ("center", "maximum"))
    height, width = (number("reconSpace", "matrixSize", tag) for tag in "xy")
    lines = slice(None)
    if centre is not None and last and (first := shape[1] // 2 - centre) >= 0:
        lines = slice(first, first + last + 1)
    return lines, (min(height, shape[0]), min(width, shape[1])) if height and width else None
