"""NIfTI volumes, slice by slice along the third axis. They need the ``nifti`` extra."""

import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from maid_torch.imaging.files.picture import ImageFile, Picture, check_size


class NiftiFile(ImageFile):
    """A volume, read in its physical units and written with its own header."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        import nibabel

        image: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        self._image = image
        if len(shape := image.shape) < 2:
            raise ValueError(f"its shape is {shape}, but an image needs two axes of pixels")
        check_size(*shape[:2])

    def pages(self) -> Iterator[Picture]:
        for index in np.ndindex(self._image.shape[:1:-1]):  # in the order of the file
            yield Picture(self._image.dataobj[(slice(None), slice(None), *index[::-1])][..., None])

    def stack_axes(self) -> dict[str, int]:
        return dict(reversed(list(zip("ZTUVW", self._image.shape[2:], strict=False))))

    def formats(self) -> list[str]:
        return ["NIFTI"]

    def write_floats(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        header = self._image.header.copy()
        header.set_data_dtype(np.float32)
        self._write(target, suffix, pages, header, 1.0, 0.0)

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        stored = self._image.dataobj
        self._write(target, suffix, pages, self._image.header.copy(), stored.slope, stored.inter)

    def _write(
        self,
        target: Path,
        suffix: str,
        pages: Iterable[Picture],
        header: Any,
        slope: float,
        inter: float,
    ) -> None:
        dtype = header.get_data_dtype()
        header.set_slope_inter(slope, inter)
        with gzip.open(target, "wb", 1) if suffix.endswith(".gz") else target.open("wb") as file:
            for number, picture in enumerate(pages):
                if not number:
                    _enlarge(header, len(picture.samples) // self._image.shape[0])
                    header.write_to(file)
                    file.write(bytes(header.get_data_offset() - file.tell()))
                values = picture.samples[..., 0]
                if (slope, inter) != (1, 0):
                    values = (values - inter) / slope
                if values.dtype.kind == "f" and dtype.kind != "f":
                    values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
                file.write(values.astype(dtype).tobytes("F"))


def _enlarge(header: Any, factor: int) -> None:
    """Describe slices with ``factor`` times the pixels a side, in the same place."""
    if factor == 1:
        return
    width, height, *others = header.get_data_shape()
    header.set_data_shape((factor * width, factor * height, *others))
    change = np.diag([1 / factor, 1 / factor, 1, 1])
    change[:2, 3] = (1 / factor - 1) / 2
    header.set_sform(header.get_sform() @ change, int(header["sform_code"]))
    header.set_qform(header.get_qform() @ change, int(header["qform_code"]))
