"""Restoring a file plane by plane, in its own units."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from maid_torch.imaging.files.picture import Picture
from maid_torch.imaging.files.reading import naming, open_image, pages, survey
from maid_torch.imaging.files.writing import check_format, write_like
from maid_torch.imaging.restoration import Progress
from maid_torch.imaging.treatments import Plane, Request, Treatment, treatment_of

_SAMPLE = 8  # planes of each channel of a stack, that its noise is fitted to


class FileRestoration:
    """One file, which has been read through and found sound."""

    def __init__(self, request: Request, source: Path) -> None:
        self.source, self._request, self.contents = source, request, survey(source)

    def check(self, target: Path) -> None:
        """Raise if the file does not suit the request, or its result the name ``target``."""
        check_format(target, open_image(self.source), self._request.floats)
        with naming(self.source):
            if self.contents.holes and not self._request.takes_holes:
                self.contents.check_finite()
        mask, reach = self._request.mask, self._request.reach
        for _, *size in self.contents.shapes:
            if mask is not None and tuple(size) != mask.shape:
                raise ValueError(
                    f"{self.source} has {size[1]}×{size[0]} pixels, but the mask has "
                    f"{mask.shape[1]}×{mask.shape[0]}."
                )
            if min(size) <= 2 * reach:
                raise ValueError(
                    f"The kernel has {2 * reach + 1} pixels a side, and is larger than the image "
                    f"{self.source} of {size[1]}×{size[0]}. Check that the two are not swapped."
                )

    def write(self, target: Path, progress: Progress) -> tuple[str, list[str]]:
        """Restore the file into ``target``. Return what was found in words, and any advice."""
        file = open_image(self.source)
        treatment = treatment_of(self._request, self.contents, file)
        if len(self.contents.shapes) > 1:
            self._acquaint(treatment, pages(file))
        results = self._restored(treatment, pages(file), progress)
        write_like(target, file, results, self._request.floats)
        planes = len(self.contents.shapes)
        return f"{planes} planes; " * (planes > 1) + treatment.describe(), treatment.advice()

    def _acquaint(self, treatment: Treatment, pictures: Iterator[Picture]) -> None:
        """Show the treatment some planes of each channel, spread evenly over the stack."""
        samples: dict[object, list[Plane]] = {}
        counts: dict[object, int] = {}
        strides: dict[object, int] = {}
        for picture in pictures:
            for plane in _planes(picture, treatment):
                key = plane.channel
                counts[key] = counts.get(key, -1) + 1
                if counts[key] % strides.setdefault(key, 1) == 0:
                    samples.setdefault(key, []).append(plane)
                if len(samples[key]) > _SAMPLE:
                    samples[key], strides[key] = samples[key][::2], 2 * strides[key]
        for planes in samples.values():
            treatment.fit(planes)

    def _restored(
        self, treatment: Treatment, pictures: Iterator[Picture], progress: Progress
    ) -> Iterator[Picture]:
        count = len(self.contents.shapes)
        for group in _groups(pictures, treatment.batch_entries):
            parts = [_planes(picture, treatment) for picture in group]
            planes = [plane for part in parts for plane in part]
            results = iter(treatment.restored(planes, lambda share: progress(share / count)))
            for picture, part in zip(group, parts, strict=True):
                form = picture.as_floats() if self._request.floats else picture
                yield form.with_images(list(islice(results, len(part))), treatment.scale)


def _planes(picture: Picture, treatment: Treatment) -> list[Plane]:
    images = enumerate(picture.with_holes(treatment.scale))
    return [Plane(image, (picture.channel, place, len(image))) for place, image in images]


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
