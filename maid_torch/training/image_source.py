"""The files of a run: clean images, pairs, or noisy images alone, read at once or as needed."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, zip_longest
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from maid_torch.imaging import datasets
from maid_torch.imaging.datasets import Catalogue, Plane, catalogue, read_in_units, read_planes
from maid_torch.imaging.files.listing import Listing, list_images
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.pairs import Unpaired, matched, recorrupted
from maid_torch.imaging.patches import MAX_HELD_OUT, centre, held_out_count, training_count
from maid_torch.runtime.ranks import Ranks
from maid_torch.training.fresh import Band, Scene, skipping
from maid_torch.training.image_config import ImageConfig

_CLEAN = 1e-3  # Images with less noise than this have none to learn from.
_SAMPLE_FILES, _SAMPLE_BYTES = 32, 2**24


class Source:
    """Each image comes as ``(1 or 2, C, H, W)``: the clean one, and then any real noisy one.

    A ``lazy`` source reads only a seeded sample of its training files at first, and the held-out
    ones that are used. It skips a file that is unfit, since it cannot know of all such files.

    Attributes:
        planes: The images that were read. The first ``kept`` of them are for training.
        training: All the training files.
        unread: How many of those were not read.
    """

    def __init__(self, config: ImageConfig, ranks: Ranks, lazy: bool) -> None:
        self._config, self._ranks = config, ranks
        self.channels, self.blind = 3 if config.color else 1, bool(config.noisy and not config.data)
        self._resize = config.patch_size if config.resize else None
        folder = config.data or config.noisy
        listing = ranks.first_then_others(lambda: find_images(folder, config.download))
        others = list_images(Path(config.noisy)) if config.noisy and config.data else None
        self._pairs = datasets.partner_files(listing, others) if others else {}
        split = len(listing.paths) - held_out_count(len(listing.paths), config.held_out)
        self.training, held_out = listing.paths[:split], listing.paths[split:]
        sample = self._sample() if lazy else self.training
        self._unused = len(held_out[MAX_HELD_OUT:]) * lazy
        self.unread, self._notes = len(self.training) - len(sample), list[str]()
        chosen = replace(listing, paths=sample + held_out[: len(held_out) - self._unused])
        self._first, self._second = self._catalogues(chosen, others, lazy)
        self.planes = self._first.planes
        self.partners = datasets.partners(self._first, self._second) if self._second else []
        if len(listing.paths) == 1:
            self.kept = training_count(self.planes, config.held_out)
        else:
            later = set(held_out)
            self.kept = sum(plane.path not in later for plane in self.planes)
        self._held_planes = {(plane.path, plane.index) for plane in self.planes[self.kept :]}
        usual = self._second and self._first.units.usual and self._second.units.usual
        self._unlike = not (config.white or usual)
        self._gains: list[float] = []
        self._unpaired: dict[tuple[Path, int], Unpaired] = {}
        self._level = 0.0
        self.readings: dict[int, float] = {}

    def _sample(self) -> list[Path]:
        """Return a file for each of the proof's patches, or fewer if they take long to read."""
        paths, size, config = list[int](), 0, self._config
        least = max(_SAMPLE_FILES, config._patch_count // 8)
        for index in np.random.default_rng([config.seed, 7]).permutation(len(self.training)):
            if len(paths) >= least and (len(paths) >= config._patch_count or size >= _SAMPLE_BYTES):
                break
            paths.append(index)
            size += self.training[index].stat().st_size if self.training[index].exists() else 0
        return [self.training[index] for index in sorted(paths)]

    def _catalogues(
        self, listing: Listing, others: Listing | None, lazy: bool
    ) -> tuple[Catalogue, Catalogue | None]:
        ranks, white, side = self._ranks, self._config.white, self._config.patch_size
        found = [catalogue(listing, ranks, white, side if lazy else None)]
        if others:
            paths = [self._pairs[path] for path in listing.paths]
            found.append(
                catalogue(replace(others, paths=paths), ranks, white, side if lazy else None)
            )
        faults = {path: error for each in found for path, error in each.faults.items()}
        unfit = {
            path for path in listing.paths if path in faults or self._pairs.get(path) in faults
        }
        if unfit.issuperset(set(listing.paths).intersection(self.training)):
            raise next(iter(faults.values()))
        self.training = [path for path in self.training if path not in unfit]
        unfit |= {self._pairs[path] for path in unfit if others}
        found = [replace(v, planes=[p for p in v.planes if p.path not in unfit]) for v in found]
        self._notes += [note for each in found for note in each.notes]
        self._notes += [skipping(path, error) for path, error in faults.items()]
        return found[0], found[1] if others else None

    def images(self, indices: Sequence[int]) -> Iterator[Tensor]:
        def read(planes: list[Plane]) -> Iterator[Tensor]:
            return read_planes([planes[i] for i in indices], self.channels, self._resize)

        if not self.partners:
            yield from (image[None] for image in read(self.planes))
            return
        for index, clean, noisy in zip(
            indices, read(self.planes), read(self.partners), strict=True
        ):
            noisy, gain = matched(noisy, clean, self.partners[index].path, self._unlike)
            self._gains.append(gain)
            if (reading := estimate_sigma(noisy)) is not None:
                self.readings[index] = reading
            yield torch.stack([clean, noisy])

    def common_level(self) -> float:
        """Find the noise of each training image that was read, and return a typical level."""
        config, mine = self._config, range(self._ranks.rank, self.kept, self._ranks.size)
        with self._ranks.together():
            found = {
                i: self._noise_of(x[0], self.planes[i].scale)
                for i, x in zip(mine, self.images(mine), strict=True)
            }
        found = {i: v for part in self._ranks.exchange(found) for i, v in part.items()}
        self._level = statistics.median([v.sigma for v in found.values() if v.sigma] or [0.0])
        if self._level < _CLEAN and not config.sigma:
            raise ValueError(
                f"The images in {config.noisy} show no noise to learn from (level "
                f"{self._level:.1g}). Give clean images as --data, or their noise level as --sigma."
            )
        for i, each in found.items():
            plane = self.planes[i]
            self._unpaired[plane.path, plane.index] = self._with_level(each)
            height, width = (size // each.shrink for size in plane.size)
            self.planes[i] = replace(plane, size=(height, width))
        return self._level

    def _noise_of(self, image: Tensor, scale: Scale) -> Unpaired:
        config = self._config
        return Unpaired.of(image, scale, config.noise, config.sigma, config.patch_size)

    def _with_level(self, noise: Unpaired) -> Unpaired:
        return noise._replace(sigma=self._config.sigma or max(noise.sigma or self._level, _CLEAN))

    def patches(self, corners: Sequence[tuple[int, int, int]], first: int) -> Tensor:
        """Cut patches, the ``first`` and those after it: the targets, and then any inputs."""
        side, seed = self._config.patch_size, self._config.seed
        patches = torch.empty(
            2 if self._config.noisy else 1, len(corners), self.channels, side, side
        )
        groups = [list(group) for _, group in groupby(enumerate(corners), lambda item: item[1][0])]
        for group, images in zip(groups, self.images([g[0][1][0] for g in groups]), strict=True):
            plane = self.planes[group[0][1][0]]
            scene = self._scene(images, plane.scale, (plane.path, plane.index), Band())
            for number, (_, top, left) in group:
                patch = scene.pixels[..., top : top + side, left : left + side]
                if scene.finish:
                    patch = scene.finish(patch[0], [seed, 3, first + number])
                patches[:, number] = patch
        return patches

    def _scene(self, images: Tensor, scale: Scale, key: tuple[Path, int], band: Band) -> Scene:
        """Without a clean image, the noise is made white, and each patch into a pair."""
        if not self.blind:
            return Scene(images, band)
        noise = self._unpaired.get(key) or self._with_level(self._noise_of(images[0], scale))

        def paired(patch: Tensor, seed: list[int]) -> Tensor:
            return recorrupted(patch, noise.sigma, self._level, seed)

        return Scene(noise.whitened(images[0])[None], band, paired)

    def scenes(self, bands: Mapping[tuple[Path, int], Band], path: Path) -> Iterator[Scene]:
        """Read any training file, and raise if it is unlike the sample."""
        side = self._config.patch_size
        others = (
            read_in_units(self._pairs[path], self._second.units, self.channels)
            if self._second
            else ()
        )
        planes = zip_longest(read_in_units(path, self._first.units, self.channels), others)
        for index, (one, other) in enumerate(planes):
            if self._second and not (one and other and one[0].shape == other[0].shape):
                raise ValueError(f"its partner {self._pairs[path]} has another size")
            if (path, index) in self._held_planes:
                continue
            images, scale = one[0][None], one[1]
            if min(images.shape[2:]) < side:
                raise ValueError(f"it is smaller than a patch of {side}×{side}")
            if other:
                noisy, _ = matched(other[0], one[0], self._pairs[path], self._unlike)
                images = torch.stack([one[0], noisy])
            yield self._scene(images, scale, (path, index), bands.get((path, index), Band()))

    def held_out(self) -> tuple[list[Tensor], str]:
        """Return the images to judge by, which only rank 0 needs, and what they are."""
        first, side = self.kept, self._config.patch_size
        count = len(self.planes) - first
        stride = -(-count // MAX_HELD_OUT) if self.planes[-1].index else 1  # over a stack
        images = self.images(range(first, len(self.planes), stride or 1)[:MAX_HELD_OUT])
        words = f"{count + self._unused} held out"
        if not count and self.blind:
            images = self.images([0])
        elif not count and self._config.data:
            planes = catalogue(find_images(None), Ranks()).planes
            planes = planes[training_count(planes, 0.4) :]
            images = (image[None] for image in read_planes(planes, self.channels, self._resize))
            words, side = "none held out, so photographs from scikit-image stand in for those", 1
        if self._ranks.rank:
            return [], words
        return [image if self._resize else centre(image, side) for image in images], words

    def recorrupted(self, held_out: Sequence[Tensor]) -> list[Tensor]:
        """Return held-out images that have no clean version as pairs, like the patches."""
        pairs, plane = [], self.planes[-1]
        for number, image in enumerate(held_out):
            scene = self._scene(image, plane.scale, (plane.path, -1), Band())
            assert scene.finish is not None
            pairs.append(scene.finish(scene.pixels[0], [self._config.seed, 8, number]))
        return pairs

    def notes(self) -> list[str]:
        notes = list(self._notes)
        if gains := [gain for gain in self._gains if gain != 1]:
            notes.append(
                f"The noisy images have about {statistics.median(gains):.3g} times the contrast of "
                "the clean ones, so each was matched to the exposure of its partner."
            )
        if self.blind:
            kinds = Counter(each.kind for each in self._unpaired.values())
            found = ", ".join(f"{kind} in {count}" for kind, count in sorted(kinds.items()))
            notes.append(
                f"With no clean images, the noise is assumed to be of these kinds: {found}. Once "
                "stabilised it must be Gaussian, independent between pixels and of one level in "
                "each image" + (", as given." if self._config.sigma else ", which was estimated.")
            )
        return notes
