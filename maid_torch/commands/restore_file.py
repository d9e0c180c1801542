"""Restoring one file plane by plane, in its own units, and putting what was found in words."""

import math
import statistics
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from torch import Tensor

from maid_torch.commands.shared import describe_weight, naming
from maid_torch.imaging.apply.levels import given_level
from maid_torch.imaging.apply.restorer import SAMPLE, Plane, Restorer
from maid_torch.imaging.apply.solve import Report
from maid_torch.imaging.files.picture import ImageFile, Picture
from maid_torch.imaging.files.reading import is_jpeg, open_image, pages, survey
from maid_torch.imaging.files.writing import check_format, write_like
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.operators.inpainting import unclear_holes
from maid_torch.runtime.memory import check_fits

_VOXEL_BYTES = 80
_CHANNELS = 4  # An axis of unknown kind that is no longer counts channels.
# Under noise of fewer whole values than this, rounding to them would be the result's main error.
_FEW = 2.0
_LITTLE = 0.01  # of white: a level below this changes a photograph next to nothing


@dataclass(frozen=True, eq=False)
class Request:
    """How files are to be restored.

    Attributes:
        restorer: The options that all files share. Its ``sigma`` is as the user gave it.
        white: The value of white, or ``None`` to find it.
        floats: Whether to write float32, or ``None`` to do so where rounding would harm.
        volume: Whether a stack is one image.
    """

    restorer: Restorer
    white: float | None = None
    floats: bool | None = None
    volume: bool = False


class FileJob:
    """One file, which has been read through and found sound.

    Attributes:
        floats: Whether its result is to be written as float32.
    """

    def __init__(self, request: Request, source: Path) -> None:
        self.source, self._request = source, request
        self.contents = survey(source).without_outliers()
        shared, first = request.restorer, next(pages(source))
        self._shares: list[float] = []  # of each volume's own planes
        self._pages = len(self.contents.shapes) // len(first.groups)
        scale, level = self.contents.scale(request.white), None
        zeros_mark = shared.model.operator.fills_holes and shared.mask is None
        if (zeros_mark and not self.contents.holes) or shared.nonnegative:
            scale = scale.from_zero()
        with naming(source):
            if shared.sigma:
                level = given_level(shared.sigma, first.with_holes(scale)[0], scale, self.contents)
            self._restorer = replace(shared, sigma=level, scale=scale)
            self.floats = self._has_few_counts() if request.floats is None else request.floats

    def _has_few_counts(self) -> bool:
        """Whether rounding to whole numbers would cost more than the noise that is left."""
        scale, step = self._restorer.scale, max(1, self._pages // SAMPLE)
        counts = self.contents.whole and self.contents.white != 1  # One bit is no count.
        if not counts or _LITTLE * scale.span >= _FEW:
            return False
        sample = islice(pages(self.source), 0, None, step)
        images = (image for picture in sample for image in picture.with_holes(scale))
        levels = [self._restorer.sigma] if self._restorer.sigma else map(_roughness, images)
        return any(_LITTLE < level < _FEW / scale.span for level in levels)

    def check(self, target: Path) -> None:
        """Raise if the file does not suit the request, or its result the name ``target``."""
        check_format(target, open_image(self.source), self.floats)
        operator, mask = self._restorer.model.operator, self._restorer.mask
        prior = self._restorer.weight is not None
        with naming(self.source):
            if self.contents.holes and not (prior or operator.denoises or operator.fills_holes):
                self.contents.check_finite()
            known = mask is not None or operator.knows_holes(self.contents.shapes[0][1:])
            if operator.fills_holes and not known and is_jpeg(self.source):
                raise unclear_holes("a JPEG does not keep black exact")
        if self._request.volume and (
            self._pages == 1 or len({s[1:] for s in self.contents.shapes}) > 1
        ):
            raise ValueError(f"--volume needs a stack of planes of one size, unlike {self.source}.")
        if self._request.volume:
            depth = _volume_axis(open_image(self.source), self._pages)[0]
            voxels, what = depth * math.prod(self.contents.shapes[0]), f"volumes of {self.source}"
            check_fits(_VOXEL_BYTES * voxels, what, "Leave --volume out, or cut the stack up.")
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

    def write(
        self, target: Path, report: Report, written: Callable[[Path], None]
    ) -> tuple[str, list[str]]:
        """Restore the file into ``target``. Return what was found in words, and any advice."""
        file, shared, contents = open_image(self.source), self._request.restorer, self.contents
        count, advice = len(contents.shapes), []
        step = (contents.whole and not self.floats) / self._restorer.scale.span
        self._restorer = replace(self._restorer, iso=file.iso, step=step)
        if count > 1 and shared.weight is None:
            self._sample(pages(file))
        restore = self._as_volumes if self._request.volume else self._restored
        results = restore(pages(file), lambda share: report(share / count))
        write_like(target, file, results, self.floats, written)
        if self.floats and self._request.floats is None:
            advice.append("It is written in floats, since rounding would undo much of the gain.")
        if (
            not self._request.volume
            and shared.weight is None
            and shared.model.plainly_denoises
            and len(set(contents.shapes)) == 1
            and _volume_axis(file, self._pages)[0] >= 2 * _CHANNELS
        ):
            advice.append("If the planes are one volume or movie, --volume removes more noise.")
        words = f"{count} planes; " * (count > 1) + self._describe()
        if self._shares:
            words += f"; as a volume, with a share of {statistics.median(self._shares):.2g}"
        return words, advice

    def _planes(self, picture: Picture) -> list[Plane]:
        images = list(map(self._restorer.marked, picture.with_holes(self._restorer.scale)))
        return [Plane(image, (picture.channel, i, len(image))) for i, image in enumerate(images)]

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
            self._restorer.fit(key, images)

    def _restored(self, pictures: Iterator[Picture], report: Report) -> Iterator[Picture]:
        restorer = self._restorer
        for group in _groups(pictures, restorer.batch_entries):
            parts = [self._planes(picture) for picture in group]
            results = iter(restorer.restore([plane for part in parts for plane in part], report))
            for picture, part in zip(group, parts, strict=True):
                form = picture.as_floats() if self.floats else picture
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
                    form = picture.as_floats() if self.floats else picture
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
        origin = max(origins, key=origins.count)
        kinds = (noise.describe() for each in restorer.noises.values() for noise in each)
        return f"noise level {numbers}{units}: {origin}; {', '.join(dict.fromkeys(kinds))}"


def _roughness(image: Tensor) -> float:
    """Return the noise level. Counts so sparse that most patches are blank show in differences."""
    level = estimate_sigma(image) or 0.0
    differences = image.diff().square().nanmean().sqrt().item() / 2**0.5
    return differences if differences > image.nan_to_num().std().item() / 2 else level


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
