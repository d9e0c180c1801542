"""Restoring one file plane by plane, in its own units, and putting what was found in words."""

import math
import statistics
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from torch import Tensor

from maid_torch.commands.shared import describe_weight
from maid_torch.imaging.apply.restorer import SAMPLE, Plane, Restorer
from maid_torch.imaging.apply.solve import Report
from maid_torch.imaging.files.picture import ImageFile, Picture, Scale
from maid_torch.imaging.files.reading import naming, open_image, pages, survey
from maid_torch.imaging.files.writing import check_format, write_like
from maid_torch.imaging.noise import Camera, Noise, Rician, estimate_sigma

_CHANNELS = 4  # An axis of unknown kind that is no longer counts channels.
_FAR_OFF = 2  # A level that misses the estimate by this factor may be meant in other units.
_LITTLE = 0.01  # A level below this changes a photograph next to nothing.
_COARSE = 0.3, 2.0  # Noise of so many whole values leaves a result that is finer than one.


@dataclass(frozen=True, eq=False)
class Request:
    """How files are to be restored.

    Attributes:
        restorer: The options that all files share. Its ``sigma`` is as the user gave it.
        white: The value of white, or ``None`` to find it.
        floats: Whether to write float32.
        volume: Whether a stack is one image.
    """

    restorer: Restorer
    white: float | None = None
    floats: bool = False
    volume: bool = False


class FileJob:
    """One file, which has been read through and found sound."""

    def __init__(self, request: Request, source: Path) -> None:
        self.source, self._request, self.contents = source, request, survey(source)
        self._restorer, self._advice = request.restorer, list[str]()
        self._shares: list[float] = []  # of each volume's own planes
        self._pages = (
            len(self.contents.shapes) // len(next(pages(source)).groups)
            if len(self.contents.shapes) > 1
            else 1
        )
        self._given: str | None = None  # how the user's noise level was read

    def check(self, target: Path) -> None:
        """Raise if the file does not suit the request, or its result the name ``target``."""
        check_format(target, open_image(self.source), self._request.floats)
        operator, mask = self._restorer.model.operator, self._restorer.mask
        prior = self._restorer.weight is not None
        with naming(self.source):
            if self.contents.holes and not (prior or operator.denoises or operator.fills_holes):
                self.contents.check_finite()
        if self._request.volume and (
            self._pages == 1 or len({s[1:] for s in self.contents.shapes}) > 1
        ):
            raise ValueError(f"--volume needs a stack of planes of one size, unlike {self.source}.")
        for _, *size in self.contents.shapes:
            if mask is not None and tuple(size) != mask.shape:
                raise ValueError(
                    f"{self.source} has {size[1]}×{size[0]} pixels, but the mask has "
                    f"{mask.shape[1]}×{mask.shape[0]}."
                )
            if prior and min(size) <= 2 * operator.reach:
                raise ValueError(
                    f"The kernel has {2 * operator.reach + 1} pixels a side, and is larger than "
                    f"the image {self.source} of {size[1]}×{size[0]}. Check that the two are not "
                    "swapped."
                )

    def write(self, target: Path, report: Report) -> tuple[str, list[str]]:
        """Restore the file into ``target``. Return what was found in words, and any advice."""
        file, shared, contents = open_image(self.source), self._request.restorer, self.contents
        scale, count = contents.scale(self._request.white), len(contents.shapes)
        zeros_mark = (
            shared.model.operator.fills_holes and shared.mask is None and not contents.holes
        )
        if zeros_mark or shared.nonnegative:  # Zero must then stay zero.
            scale = Scale(0, max(map(abs, scale)))
        rounds = contents.whole and not self._request.floats
        self._restorer = replace(shared, scale=scale, iso=file.iso, step=rounds / scale.span)
        self._photograph = not file.holds_floats
        if count > 1 and shared.weight is None:
            self._sample(pages(file))
        restore = self._as_volumes if self._request.volume else self._restored
        results = restore(pages(file), lambda share: report(share / count))
        write_like(target, file, results, self._request.floats)
        level = max((level for level, _ in self._restorer.levels), default=0.0)
        if rounds and level > _LITTLE and _COARSE[0] < level * scale.span < _COARSE[1]:
            self._advice.append("Rounding to whole values loses much of the gain. Add --float.")
        if (
            not self._request.volume
            and shared.weight is None
            and shared.model.plainly_denoises
            and len(set(contents.shapes)) == 1
            and _volume_axis(file, self._pages)[0] >= 2 * _CHANNELS
        ):
            self._advice.append(
                "If the planes are one volume or movie, --volume removes more noise."
            )
        words = f"{count} planes; " * (count > 1) + self._describe()
        if self._shares:
            words += f"; as a volume, with a share of {statistics.median(self._shares):.2g}"
        return words, list(dict.fromkeys(self._advice))

    def _planes(self, picture: Picture) -> list[Plane]:
        images = list(map(self._restorer.marked, picture.with_holes(self._restorer.scale)))
        if self._restorer.sigma and not self._given:
            self._restorer.sigma, self._given = self._level(self._restorer.sigma, images[0])
        return [Plane(image, (picture.channel, i, len(image))) for i, image in enumerate(images)]

    def _level(self, sigma: float, image: Tensor) -> tuple[float, str]:
        """Return the user's noise level as a part of our scale."""
        nominal, chosen = self.contents.nominal, self._request.white
        white = chosen or (nominal and nominal.white)
        level = sigma * (white if white and sigma <= 1 else 1) / self._restorer.scale.span
        # Where we chose the white, the user may mean a part of that. The image tells which.
        if not chosen and sigma <= 1 and level != sigma and (found := estimate_sigma(image)):
            ours, theirs = (abs(math.log(value / found)) for value in (sigma, level))
            if theirs > max(ours, math.log(_FAR_OFF)):
                return sigma, "as given, taken as a part of that white"
        return level, "as given"

    def _sample(self, pictures: Iterator[Picture]) -> None:
        """Fit each channel's noise to some of its planes, spread evenly over the stack."""
        samples: dict[Hashable, list[Tensor]] = {}
        counts: dict[Hashable, int] = {}
        strides: dict[Hashable, int] = {}
        for image, key in (plane for picture in pictures for plane in self._planes(picture)):
            counts[key] = counts.get(key, -1) + 1
            if counts[key] % strides.setdefault(key, 1) == 0:
                samples.setdefault(key, []).append(image)
            if len(samples[key]) > SAMPLE:
                samples[key], strides[key] = samples[key][::2], 2 * strides[key]
        for key, images in samples.items():
            self._fit(key, images)

    def _fit(self, channel: Hashable, images: Sequence[Tensor]) -> None:
        restorer = self._restorer
        found = restorer.fit(channel, images)[0]
        if restorer.noise == "auto" and not restorer.sigma and restorer.model.operator.denoises:
            self._advice += self._other_noise(images, found)

    def _restored(self, pictures: Iterator[Picture], report: Report) -> Iterator[Picture]:
        restorer = self._restorer
        for group in _groups(pictures, restorer.batch_entries):
            parts = [self._planes(picture) for picture in group]
            for image, channel in (planes := [plane for part in parts for plane in part]):
                if restorer.weight is None and channel not in restorer.noises:
                    self._fit(channel, [image])
            results = iter(restorer.restore(planes, report))
            for picture, part in zip(group, parts, strict=True):
                form = picture.as_floats() if self._request.floats else picture
                yield form.with_images(list(islice(results, len(part))), restorer.scale)

    def _as_volumes(self, pictures: Iterator[Picture], report: Report) -> Iterator[Picture]:
        if (order := open_image(self.source).order()) is None:
            return self._volumes(pictures, report)
        held = list(pictures)
        results = dict(zip(order, self._volumes((held[i] for i in order), report), strict=True))
        return (results[page] for page in range(len(held)))

    def _volumes(self, pictures: Iterator[Picture], report: Report) -> Iterator[Picture]:
        restorer = self._restorer
        depth, stride = _volume_axis(open_image(self.source), self._pages)
        while run := list(islice(pictures, depth * stride)):
            for first in range(stride):
                planes, results = [self._planes(picture) for picture in run[first::stride]], []
                for stack in zip(*planes, strict=True):
                    found, share = restorer.restore_volume(stack, lambda s: report(s * depth))
                    results.append(found)
                    self._shares.append(share)
                for index, images in enumerate(zip(*results, strict=True)):
                    picture = run[first + index * stride]
                    form = picture.as_floats() if self._request.floats else picture
                    run[first + index * stride] = form.with_images(images, restorer.scale)
            yield from run

    def _describe(self) -> str:
        restorer, scale = self._restorer, self._restorer.scale
        unit = 1 if (usual := scale == self.contents.nominal) else scale.span
        if restorer.weight is not None:
            words = (describe_weight(setting, unit) for setting in restorer.settings.values())
            return "; ".join(dict.fromkeys(words))
        levels, origins = zip(*restorer.levels, strict=True)
        numbers = " to ".join(dict.fromkeys(f"{unit * f(levels):.3g}" for f in (min, max)))
        units = "" if usual else f" in the file's units, where white is {scale}"
        origin = self._given or max(origins, key=origins.count)
        kinds = (noise.describe() for each in restorer.noises.values() for noise in each)
        return f"noise level {numbers}{units}: {origin}; {', '.join(dict.fromkeys(kinds))}"

    def _other_noise(self, images: Sequence[Tensor], found: Noise) -> list[str]:
        """Suggest the kinds that cannot be told for sure."""
        image, scale = images[0], self._restorer.scale
        if len(image) == 1 and self.contents.low >= 0 and Rician(images, scale).evident:
            return ["The background looks like a magnitude MRI's. If it is, add --noise rician."]
        if (len(image) == 3 or self._photograph) and not isinstance(found, Camera):
            level = found.level(image) or 0.0
            if level < _LITTLE and (Camera(images, scale).level(image) or 0.0) > 1.5 * level:
                return [
                    "Little noise was found, so little was removed. If this is a noisy "
                    "photograph, --noise camera would remove more."
                ]
        return []


def _volume_axis(file: ImageFile, count: int) -> tuple[int, int]:
    """Return the length of the axis that makes a volume, and the pages from plane to plane."""
    axes = {name: size for name, size in file.stack_axes().items() if size > 1}
    if math.prod(axes.values()) != count or not axes:
        return count, 1
    unknown = [name for name in reversed(axes) if name != "C" and axes[name] > _CHANNELS]
    name = next(name for name in ("Z", "T", *unknown, *axes) if name in axes)
    return axes[name], math.prod(list(axes.values())[list(axes).index(name) + 1 :])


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
