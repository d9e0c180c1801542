"""Scans in HDF5: fastMRI's k-space, and DataExchange's projections."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from maid_torch.imaging.files.reading import naming
from maid_torch.imaging.files.scan import Scan

SUFFIXES = ".h5", ".hdf5", ".hdf", ".mrd", ".nxs"
_LISTED = 6  # datasets, in an error


@contextmanager
def _opened(path: Path, wanted: str) -> Iterator[Any]:
    """Open a file that has the ``wanted`` dataset, or say what it is instead."""
    import h5py

    with h5py.File(path, "r") as file:
        if not isinstance(file.get(wanted), h5py.Dataset):
            names: list[str] = []
            file.visititems(lambda k, v: names.append(k) if isinstance(v, h5py.Dataset) else None)
            raise ValueError(_other_layout(names, wanted))
        yield file


def _other_layout(names: list[str], wanted: str) -> str:
    if any(name.endswith("/xml") and f"{name[:-3]}data" in names for name in names):
        return (
            "it is an ISMRMRD file, which lists readouts and holds no array. Sort them into one of "
            "shape (coils, rows, columns) with the ismrmrd package, and save that with numpy.save"
        )
    known = {"kspace": "fastMRI file, for `reconstruct mri`"}
    known["exchange/data"] = "DataExchange file, for `reconstruct ct`"
    if kinds := [kind for name, kind in known.items() if name in names]:
        return f"it is a {kinds[0]}"
    return (
        f"it is HDF5 with no dataset `{wanted}`, only {', '.join(names[:_LISTED]) or 'nothing'}. "
        "Save yours with numpy.save('scan.npy', h5py.File(path)[name][()])"
    )


def open_fastmri(path: Path) -> Scan:
    with _opened(path, "kspace") as file:
        shape, dtype = file["kspace"].shape, file["kspace"].dtype
        header = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else ""
    if len(shape) not in (3, 4) or 0 in shape:
        raise ValueError(f"`kspace` has shape {shape}, not (slices, coils, rows, columns)")
    each = shape[1:] if len(shape) == 4 else (1, *shape[1:])

    def read(index: int) -> NDArray[Any]:
        with naming(path), _opened(path, "kspace") as file:
            return np.reshape(file["kspace"][index], each)

    return Scan(shape[0], each, dtype, read, True, *_padding_and_crop(header, each[1:]))


def _padding_and_crop(header: Any, shape: tuple[int, ...]) -> tuple[slice, tuple[int, int] | None]:
    """Return the lines that are no padding, and the image's size, as far as a header has them."""
    root = ElementTree.fromstring(header or "<none/>")

    def number(*tags: str) -> int | None:
        found = root.findtext(".//" + "/".join(f"{{*}}{tag}" for tag in tags))
        return int(found) if found else None

    centre, last = (number("kspace_encoding_step_1", tag) for tag in ("center", "maximum"))
    height, width = (number("reconSpace", "matrixSize", tag) for tag in "xy")
    lines = slice(None)
    if centre is not None and last and (first := shape[1] // 2 - centre) >= 0:
        lines = slice(first, first + last + 1)
    return lines, (min(height, shape[0]), min(width, shape[1])) if height and width else None


def open_dataexchange(path: Path) -> Scan:
    """Open projections as line integrals. Without a flat field they are taken to be such."""
    with _opened(path, "exchange/data") as file:
        data, theta = file["exchange/data"], file.get("exchange/theta")
        if data.ndim != 3 or 0 in data.shape:
            raise ValueError(
                f"`exchange/data` has shape {data.shape}, not (angles, rows, detectors)"
            )
        (slices, *shape), dtype = (data.shape[axis] for axis in (*_axes(data), 2)), data.dtype
        degrees = None if theta is None else np.ravel(theta[()]).astype(float)
        if degrees is not None and "rad" in str(theta.attrs.get("units", "")).lower():
            degrees = np.rad2deg(degrees)

    def read(index: int) -> NDArray[Any]:
        with naming(path), _opened(path, "exchange/data") as file:
            counts, flat, dark = (
                _frames(file.get(f"exchange/{name}"), index)
                for name in ("data", "data_white", "data_dark")
            )
            assert counts is not None
            if flat is None:
                return counts
            offset = 0 if dark is None else np.median(dark, 0)
            with np.errstate(all="ignore"):  # What has no logarithm counts as not measured.
                found: NDArray[Any] = np.log(np.median(flat, 0) - offset) - np.log(counts - offset)
            return found

    return Scan(slices, tuple(shape), dtype, read, True, degrees=degrees)


def _axes(dataset: Any) -> tuple[int, int]:
    """Return those of the rows and of the frames."""
    return (0, 1) if "y:theta" in str(dataset.attrs.get("axes", "")) else (1, 0)


def _frames(dataset: Any, row: int) -> NDArray[Any] | None:
    if dataset is None or not dataset.size:
        return None
    first = dataset.ndim == 2 or _axes(dataset)[0] == 0
    return np.atleast_2d(dataset[row] if first else dataset[:, row]).astype(float)
