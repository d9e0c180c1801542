"""A scanner's file, which has been read through and found sound, as measurements of its slices."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.files.scan import Scan
from maid_torch.imaging.files.scans import open_sensitivities
from maid_torch.imaging.scanners import ct, mri
from maid_torch.imaging.scanners.angles import check_angles, read_angles

_SHOWS = 0.25  # of the largest energy: a slice with less may be mostly air


class Stack(ABC):
    """The slices of one file.

    Attributes:
        classical_name: What the classical method is called.
        energies: The sum of squares of each slice's values.
        typical: The slice nearest to the middle that shows something.
    """

    classical_name: str

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.energies = [self._check(index) for index in range(scan.slices)]
        shown = (i for i, v in enumerate(self.energies) if v >= _SHOWS * max(self.energies))
        self.typical = min(shown, key=lambda index: abs(index - scan.slices // 2))

    @abstractmethod
    def _check(self, index: int) -> float:
        """Raise if a slice is faulty, and return its energy."""

    @abstractmethod
    def measurement(self, index: int, device: torch.device) -> Measurement: ...

    @abstractmethod
    def classical(self, index: int) -> Tensor: ...

    @abstractmethod
    def image(self, index: int, measurement: Measurement, x: Tensor) -> Tensor: ...


class MriStack(Stack):
    classical_name = "zero-filled"

    def __init__(self, scan: Scan, sensitivities: Path | None) -> None:
        self._maps = maps = open_sensitivities(sensitivities) if sensitivities else None
        if maps and (maps.shape[1:] != scan.shape or maps.slices not in (1, scan.slices)):
            raise ValueError(
                f"{sensitivities} has {maps.slices} slices of shape {maps.shape[1:]}, but the scan "
                f"has {scan.slices} of {scan.shape}."
            )
        self._padding = torch.ones(scan.shape[2], dtype=torch.bool, device="cpu")
        self._padding[scan.lines] = False
        super().__init__(scan)

    @staticmethod
    def _read(scan: Scan, index: int) -> Tensor:
        return torch.from_numpy(scan.read(index % scan.slices).astype(np.complex64, order="C"))

    def _kspace(self, index: int) -> Tensor:
        return self._read(self.scan, index).masked_fill(self._padding, 0)

    def _check(self, index: int) -> float:
        mri.check_kspace(kspace := self._kspace(index), calibrates=self._maps is None)
        if (
            self._maps
            and kspace.any()
            and not 0 < self._read(self._maps, index).abs().max() < np.inf
        ):
            raise ValueError("The sensitivities are all zero, or not finite.")
        return kspace.abs().double().square().sum().item()

    def measurement(self, index: int, device: torch.device) -> Measurement:
        maps = None if self._maps is None else self._read(self._maps, index)
        return mri.measurement(self._kspace(index).to(device), maps)

    def classical(self, index: int) -> Tensor:
        return self._cropped(mri.zero_filled(self._kspace(index)))

    def image(self, index: int, measurement: Measurement, x: Tensor) -> Tensor:
        own = self._maps is None
        return self._cropped(mri.magnitude(self._kspace(index), measurement, x, self._padding, own))

    def _cropped(self, image: Tensor) -> Tensor:
        for axis, side in enumerate(self.scan.crop or ()):
            image = image.narrow(axis, (image.shape[axis] - side) // 2, side)
        return image


class CtStack(Stack):
    """Its geometry is found in the sum of its slices, which has the least noise."""

    classical_name = "filtered back-projection"

    def __init__(self, scan: Scan, angles: str | None, centre: float | None) -> None:
        stored = scan.degrees if angles is None else None
        degrees = read_angles(angles or "180", scan.shape[0]) if stored is None else stored
        check_angles(degrees, scan.shape)
        self._sum, self._count = np.zeros(scan.shape), np.zeros(scan.shape)
        super().__init__(scan)
        mean = np.divide(self._sum, self._count, out=self._sum + np.nan, where=self._count > 0)
        self.dead = np.flatnonzero(np.isnan(ct.marked(scan.read(self.typical))).all(0))
        self.beam = ct.beam_for(mean, degrees, centre, bool(angles) or stored is not None)

    def _check(self, index: int) -> float:
        values = ct.marked(self.scan.read(index))
        if energy := float(np.nansum(values**2)):
            self._sum += np.nan_to_num(values)
            self._count += ~np.isnan(values)
        self._count += self.scan.slices - 1 == index and not self._count.any()  # All are empty.
        return energy

    def measurement(self, index: int, device: torch.device) -> Measurement:
        return ct.measurement(ct.marked(self.scan.read(index)), self.beam, device)

    def classical(self, index: int) -> Tensor:
        return self.beam.visible(self.measurement(index, torch.device("cpu")).classical())[0, 0]

    def image(self, index: int, measurement: Measurement, x: Tensor) -> Tensor:
        return self.beam.visible(x)[0, 0]
