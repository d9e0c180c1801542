"""Restoring a file plane by plane, in its own units."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torch import Tensor

from maid_torch.imaging.files.picture import Picture, Scale
from maid_torch.imaging.files.reading import naming, open_image, pages, survey
from maid_torch.imaging.files.writing import check_format, write_like
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.operators import Inpainting
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.restoration import Progress, batch_entries, noise_level, restored

_FAR_OFF = 2  # A level that misses the estimate by this factor may be meant in other units.


class FileRestoration:
    """One file, which has been read through and found sound.

    Args:
        model: What restores it.
        source: The file.
        sigma: The noise level as the user gave it, or ``None`` to estimate that of each plane.
        white: The value of white, or ``None`` to find it.
        mask: The pixels that are known, for inpainting.
    """

    def __init__(
        self,
        model: Reconstruction,
        source: Path,
        sigma: float | None,
        white: float | None,
        mask: Tensor | None,
    ) -> None:
        self.source, self._model, self._mask = source, model, mask
        self._sigma, self._white = sigma, white
        self.contents = survey(source)
        self._scale = scale = self.contents.scale(white)
        if isinstance(model.operator, Inpainting) and mask is None and not self.contents.holes:
            self._scale = Scale(0, max(map(abs, scale)))  # Zeros mark what is missing.
        self._sigmas: list[tuple[float, str]] = []

    def check(self, target: Path) -> None:
        """Raise if the file does not suit the model, or its result the name ``target``."""
        check_format(target, open_image(self.source))
        with naming(self.source):
            if not isinstance(self._model.operator, Inpainting):
                self.contents.check_finite()
        for _, *size in self.contents.shapes if self._mask is not None else ():
            if self._mask is not None and tuple(size) != self._mask.shape:
                raise ValueError(
                    f"{self.source} has {size[1]}×{size[0]} pixels, but the mask has "
                    f"{self._mask.shape[1]}×{self._mask.shape[0]}."
                )

    def write(self, target: Path, progress: Progress) -> str:
        """Restore the file into ``target``, and return the noise level that was used, in words."""
        file = open_image(self.source)
        write_like(target, file, self._restored(pages(file), progress))
        levels, origins = zip(*self._sigmas, strict=True)
        usual = self._scale == self.contents.nominal
        factor = 1 if usual else self._scale.span
        numbers = " to ".join(dict.fromkeys(f"{factor * f(levels):.3g}" for f in (min, max)))
        units = "" if usual else f" in the file's units, where white is {self._scale}"
        planes = f"{len(levels)} planes; " * (len(levels) > 1)
        return f"{planes}noise level {numbers}{units}: {max(origins, key=origins.count)}"

    def _restored(self, pictures: Iterator[Picture], progress: Progress) -> Iterator[Picture]:
        model, scale, count = self._model, self._scale, len(self.contents.shapes)
        step = self.contents.whole / scale.span
        for group in _groups(pictures, batch_entries(model)):
            parts = [list(picture.images(scale)) for picture in group]
            marked = [model.operator.marked(image, self._mask) for part in parts for image in part]
            for image in marked:
                self._sigmas.append(self._level(image))
            levels = [level for level, _ in self._sigmas[-len(marked) :]]
            results = iter(restored(model, marked, levels, step, lambda s: progress(s / count)))
            for picture, part in zip(group, parts, strict=True):
                yield picture.with_images(list(islice(results, len(part))), scale)

    def _level(self, image: Tensor) -> tuple[float, str]:
        """Return the noise level as a part of our scale, and where it is from."""
        if (sigma := self._sigma) is None:
            return noise_level(self._model, image)
        if self._sigmas:
            return self._sigmas[0]
        nominal, span = self.contents.nominal, self._scale.span
        white = self._white or (nominal and nominal.white)
        level = sigma * (white if white and sigma <= 1 else 1) / span
        # Where we chose the white, the user may mean a part of that. The image tells which.
        if not self._white and sigma <= 1 and level != sigma and (found := estimate_sigma(image)):
            ours, theirs = (abs(math.log(value / found)) for value in (sigma, level))
            if theirs > max(ours, math.log(_FAR_OFF)):
                return sigma, "as given, taken as a part of that white"
        return level, "as given"


def _groups(pictures: Iterator[Picture], entries: int) -> Iterator[list[Picture]]:
    """Read ahead until the pictures have so many values between them."""
    group: list[Picture] = []
    held = 0
    for picture in pictures:
        group.append(picture)
        held += picture.samples.size
        if held >= entries:
            yield group
            group, held = [], 0
    if group:
        yield group
