"""What is done to the planes of one file, and how that is put in words."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.files.picture import ImageFile, Scale
from maid_torch.imaging.files.reading import Contents
from maid_torch.imaging.inverse.pictures import Inversion
from maid_torch.imaging.levels import noises_of, parts_of
from maid_torch.imaging.noise import Camera, Noise, Rician, estimate_sigma
from maid_torch.imaging.operators import ForwardOperator, Identity, Inpainting
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.restoration import Progress, batch_entries, restored_parts

_FAR_OFF = 2  # A level that misses the estimate by this factor may be meant in other units.
_LITTLE = 0.01  # A level below this changes a photograph next to nothing.
_COARSE = 0.3, 2.0  # Noise of so many whole values leaves a result that is finer than one.


@dataclass(frozen=True, eq=False)
class Request:
    """How files are to be restored.

    Attributes:
        model: What restores them.
        sigma: The noise level as the user gave it, or ``None`` to estimate it.
        white: The value of white, or ``None`` to find it.
        mask: The pixels that are known, for inpainting.
        operator: For a denoiser that is to deblur or inpaint, the blur or the identity.
        weight: Its regulariser's weight then, or ``"auto"``.
        noise: The kind of noise, or ``"auto"``.
        exact: Whether to minimise even where the model has a schedule.
        floats: Whether to write float32.
    """

    model: Reconstruction
    sigma: float | None = None
    white: float | None = None
    mask: Tensor | None = None
    operator: ForwardOperator | None = None
    weight: float | str = "auto"
    noise: str = "auto"
    exact: bool = False
    floats: bool = False

    @property
    def takes_holes(self) -> bool:
        return isinstance(self.model.operator, Identity | Inpainting)

    @property
    def reach(self) -> int:
        return self.operator.reach if self.operator else 0


class Plane(NamedTuple):
    """A grey or RGB image, with NaN where there is no data, and which channel it is of."""

    image: Tensor
    channel: Hashable


class Treatment(ABC):
    """Restores the planes of one file, which it gets in the units of its ``scale``."""

    batch_entries = 0

    def __init__(self, request: Request, contents: Contents, file: ImageFile) -> None:
        self.request, self.contents, self.file = request, contents, file
        self.scale = scale = contents.scale(request.white)
        zeros_mark = isinstance(request.model.operator, Inpainting) and request.mask is None
        if zeros_mark and not contents.holes:
            self.scale = Scale(0, max(map(abs, scale)))
        self._given: tuple[float, str] | None = None

    def fit(self, planes: Sequence[Plane]) -> None:  # noqa: B027
        """Learn what the planes of one channel share, from some of them."""

    @abstractmethod
    def restored(self, planes: Sequence[Plane], progress: Progress) -> list[Tensor]:
        """Return the results, with NaN where the file is to stay as it is."""

    @abstractmethod
    def describe(self) -> str: ...

    def advice(self) -> list[str]:
        return []

    @property
    def unit(self) -> float:
        """What a level is multiplied by to be printed."""
        return 1 if self.scale == self.contents.nominal else self.scale.span

    def given_level(self, image: Tensor) -> float | None:
        """Return the user's noise level as a part of our scale."""
        if (sigma := self.request.sigma) is None:
            return None
        if self._given is None:
            nominal, chosen = self.contents.nominal, self.request.white
            white = chosen or (nominal and nominal.white)
            level = sigma * (white if white and sigma <= 1 else 1) / self.scale.span
            self._given = level, "as given"
            # Where we chose the white, the user may mean a part of that. The image tells which.
            if not chosen and sigma <= 1 and level != sigma and (found := estimate_sigma(image)):
                ours, theirs = (abs(math.log(value / found)) for value in (sigma, level))
                if theirs > max(ours, math.log(_FAR_OFF)):
                    self._given = sigma, "as given, taken as a part of that white"
        return self._given[0]


def treatment_of(request: Request, contents: Contents, file: ImageFile) -> Treatment:
    return (AsTrained if request.operator is None else AsPrior)(request, contents, file)


class AsTrained(Treatment):
    """The model does what it was trained for, at each plane's noise level."""

    def __init__(self, request: Request, contents: Contents, file: ImageFile) -> None:
        super().__init__(request, contents, file)
        self.batch_entries = batch_entries(request.model)
        self._noises: dict[Hashable, list[Noise]] = {}
        self._levels: list[tuple[float, str]] = []
        self._advice: list[str] = []

    def _marked(self, plane: Plane) -> Tensor:
        return self.request.model.operator.marked(plane.image, self.request.mask)

    def fit(self, planes: Sequence[Plane]) -> None:
        request, images = self.request, list(map(self._marked, planes))
        sigma = self.given_level(images[0])
        noises = noises_of(request.model, images, request.noise, self.scale, sigma, self.file.iso)
        self._noises[planes[0].channel] = noises
        if request.noise == "auto" and not sigma and isinstance(request.model.operator, Identity):
            self._advice += self._other_noise(images, noises[0])

    def restored(self, planes: Sequence[Plane], progress: Progress) -> list[Tensor]:
        model, groups = self.request.model, []
        for plane in planes:
            if plane.channel not in self._noises:
                self.fit([plane])
            groups.append(parts_of(model, self._marked(plane), self._noises[plane.channel]))
        self._levels += [(part.sigma, part.origin) for parts in groups for part in parts]
        step = self._rounds / self.scale.span
        return restored_parts(model, groups, step, progress, self.request.exact)

    @property
    def _rounds(self) -> bool:
        return self.contents.whole and not self.request.floats

    def describe(self) -> str:
        levels, origins = zip(*self._levels, strict=True)
        numbers = " to ".join(dict.fromkeys(f"{self.unit * f(levels):.3g}" for f in (min, max)))
        usual = self.scale == self.contents.nominal
        units = "" if usual else f" in the file's units, where white is {self.scale}"
        origin = self._given[1] if self._given else max(origins, key=origins.count)
        kinds = dict.fromkeys(noise.describe() for each in self._noises.values() for noise in each)
        return f"noise level {numbers}{units}: {origin}; {', '.join(kinds)}"

    def advice(self) -> list[str]:
        level = max(level for level, _ in self._levels)
        if self._rounds and level > _LITTLE and _COARSE[0] < level * self.scale.span < _COARSE[1]:
            self._advice.append("Rounding to whole values loses much of the gain. Add --float.")
        return list(dict.fromkeys(self._advice))

    def _other_noise(self, images: Sequence[Tensor], found: Noise) -> list[str]:
        """Suggest the kinds that cannot be told for sure."""
        image = images[0]
        if len(image) == 1 and self.contents.low >= 0 and Rician(images, self.scale).evident:
            return ["The background looks like a magnitude MRI's. If it is, add --noise rician."]
        photograph = len(image) == 3 or not self.file.holds_floats
        if photograph and not isinstance(found, Camera):
            level = found.level(image) or 0.0
            if level < _LITTLE and (Camera(images, self.scale).level(image) or 0.0) > 1.5 * level:
                return [
                    "Little noise was found, so little was removed. If this is a noisy "
                    "photograph, --noise camera would remove more."
                ]
        return []


class AsPrior(Treatment):
    """A denoiser's regulariser deblurs or inpaints, with one weight for each channel."""

    def __init__(self, request: Request, contents: Contents, file: ImageFile) -> None:
        super().__init__(request, contents, file)
        self._inversions: dict[Hashable, Inversion] = {}

    def restored(self, planes: Sequence[Plane], progress: Progress) -> list[Tensor]:
        request, results = self.request, []
        assert request.operator is not None
        for image, channel in planes:
            if channel not in self._inversions:
                self._inversions[channel] = Inversion(
                    request.model.regularizer,
                    request.operator,
                    request.weight,
                    self.given_level(image),
                )
            if request.mask is not None:
                image = Inpainting().marked(image, request.mask)
            x = self._inversions[channel].restored(image, progress)
            results.append(
                x if request.mask is not None else x.masked_fill_(image.isnan(), torch.nan)
            )
        return results

    def describe(self) -> str:
        words = (inversion.found.describe(self.unit) for inversion in self._inversions.values())
        return "; ".join(dict.fromkeys(words))
