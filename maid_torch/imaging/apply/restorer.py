"""Restoring images of any size, plane by plane and tile by tile."""

import itertools
import math
import statistics
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.apply.levels import noise_level, noises_of
from maid_torch.imaging.apply.measurement import Measurement, white_of
from maid_torch.imaging.apply.solve import Report, Setting, solve
from maid_torch.imaging.apply.tiling import tiling
from maid_torch.imaging.apply.volume import denoise_volume
from maid_torch.imaging.apply.weight import LEARNING, choose
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.holes import filled
from maid_torch.imaging.noise import Noise, White
from maid_torch.imaging.operators import Inpainting
from maid_torch.imaging.outliers import tamed, without_spikes
from maid_torch.runtime.memory import chunk_entries

SAMPLE = 8
"""The planes of each channel of a stack that its noise is fitted to."""

# A large image is solved until its error is lost in the noise that is left, or in its rounding.
_LARGE = 2**16  # pixels
_BELOW_NOISE, _BELOW_ROUNDING = 1 / 400, 1 / 16


class Plane(NamedTuple):
    """A grey or RGB image, with NaN where there is no data, and which channel it is of."""

    image: Tensor
    channel: Hashable = None


class _Part(NamedTuple):
    """The channels of an image that the model takes at once."""

    values: Tensor  # with their noise made white
    setting: Setting
    noise: Noise
    share: float  # of the work on its image


@dataclass(eq=False)
class Restorer:
    """Restores images that share their units. The noise or weight of a channel is found once.

    Attributes:
        model: What restores them.
        sigma: The noise level, or ``None`` to estimate it.
        noise: The kind of noise, or ``"auto"``.
        mask: The pixels that are known, for inpainting.
        weight: If the model is a prior, its weight or ``"auto"``. A ``sigma`` takes its place.
        nonnegative: Whether a prior keeps the image from going below zero.
        exact: Whether to minimise even where the model has a schedule.
        scale: The units that the images had.
        iso: The camera's sensitivity, if it is known.
        step: That to which the results will be rounded.
        noises: Those found for each channel.
        levels: The noise level of each image so far, and where it is from.
        settings: A prior's for each channel.
    """

    model: Reconstruction
    sigma: float | None = None
    noise: str = "auto"
    mask: Tensor | None = None
    weight: float | str | None = None
    nonnegative: bool = False
    exact: bool = False
    scale: Scale = Scale(0, 1)
    iso: float | None = None
    step: float = 0.0
    noises: dict[Hashable, list[Noise]] = field(default_factory=dict, init=False)
    levels: list[tuple[float, str]] = field(default_factory=list, init=False)
    settings: dict[Hashable, Setting] = field(default_factory=dict, init=False)

    @property
    def batch_entries(self) -> int:
        """How many values to restore together. One plane is enough to keep a CPU busy."""
        device = self._like(torch.empty(0, device="cpu")).device
        alone = device.type == "cpu" or self.weight is not None or self.model.operator.fills_holes
        return 0 if alone else chunk_entries(device)

    def marked(self, image: Tensor) -> Tensor:
        """Check an image, and make its missing pixels NaN."""
        if self.weight is None:
            return self.model.operator.marked(image, self.mask)
        image = without_spikes(image)
        return image if self.mask is None else Inpainting().marked(image, self.mask)

    def fit(self, channel: Hashable, marked: Sequence[Tensor]) -> list[Noise]:
        """Find the noise that the images of a channel share, from some of them."""
        marked = list(map(tamed, marked))
        found = noises_of(self.model, marked, self.noise, self.scale, self.sigma, self.iso)
        self.noises[channel] = found
        return found

    @torch.no_grad()
    def restore(self, planes: Sequence[Plane], report: Report | None = None) -> list[Tensor]:
        """Restore images that are marked. NaN stays where it is not ours to fill."""
        report = report or (lambda _: None)
        insides = list(map(self._solved_for, planes))
        groups = [list(self._parts(*inside, report)) for inside in insides]
        batches = self._batches([part for group in groups for part in group])
        solved = (x for batch in batches for x in self._tiled(batch, report))
        results = []
        for plane, inside, group in zip(planes, insides, groups, strict=True):
            parts = [part.noise.inverted(self._folded(next(solved), plane.image)) for part in group]
            results.append(self._joined(parts, plane.image, inside.image))
        return results

    @torch.no_grad()
    def restore_volume(self, planes: Sequence[Plane], report: Report) -> tuple[list[Tensor], float]:
        """Restore the planes of one channel as a volume. Return them, and their own share."""
        insides = list(map(self._solved_for, planes))
        groups = [list(self._parts(*inside, report)) for inside in insides]
        results: list[list[Tensor]] = [[] for _ in planes]
        for parts in zip(*groups, strict=True):
            level = statistics.median(part.setting.level for part in parts)
            volume = torch.stack([part.values for part in parts], 1)
            volume, share = denoise_volume(
                self.model,
                volume,
                level,
                self.exact,
                lambda s: report(s / len(groups[0])),
                self._like(volume),
            )
            for found, x, part, plane in zip(results, volume.unbind(1), parts, planes, strict=True):
                found.append(part.noise.inverted(self._folded(x, plane.image)))
        each = zip(results, planes, insides, strict=True)
        return [self._joined(x, plane.image, inside.image) for x, plane, inside in each], share

    def _joined(self, parts: list[Tensor], image: Tensor, inside: Tensor) -> Tensor:
        x = torch.cat(parts) if len(parts) > 1 else parts[0]  # A copy may be gigabytes.
        if inside is not image:
            x = x + (image - inside).nan_to_num(0.0)
        fills = self.mask is not None or self.model.operator.fills_holes
        if not fills and (holes := image.isnan()).any():
            return x.masked_fill(holes, torch.nan)
        return x

    def _solved_for(self, plane: Plane) -> Plane:
        """A denoiser gets its outliers clipped, and what was cut off is added to the result."""
        return plane._replace(image=tamed(plane.image)) if self.model.plainly_denoises else plane

    @staticmethod
    def _folded(x: Tensor, image: Tensor) -> Tensor:
        """Undo the copies by which a colour model took a grey image."""
        return x.mean(0, keepdim=True) if len(x) > len(image) else x

    def _like(self, otherwise: Tensor) -> Tensor:
        tensors = itertools.chain(self.model.parameters(), self.model.buffers())
        return next((tensor for tensor in tensors if tensor.is_floating_point()), otherwise)

    def _parts(self, image: Tensor, channel: Hashable, report: Report) -> Iterator[_Part]:
        channels, share = self.model.regularizer.channels, 1.0
        if 1 not in (channels, len(image)) and channels != len(image):
            raise ValueError(f"The model has {channels} channels, but the image has {len(image)}.")
        copies = max(1, channels // len(image))
        if self.weight is None:
            noises = self.noises.get(channel) or self.fit(channel, [image])
        else:
            noises = [White([image], self.scale)]
            setting, share = self._weighed(image.repeat(copies, 1, 1), channel, report)
        for noisy, noise in zip(image.chunk(len(noises)), noises, strict=True):
            if self.weight is None:
                setting = self._levelled(noisy, noise, copies)
            for values in noise.stabilised(noisy).split(channels):
                part = share * len(values) / len(image)
                yield _Part(values.expand(channels, -1, -1), setting, noise, part)

    def _levelled(self, image: Tensor, noise: Noise, copies: int) -> Setting:
        self.levels.append(found := noise_level(self.model, image, noise))
        level, accuracy = found[0], None
        if image[0].numel() > _LARGE and self.model.operator.denoises:
            accuracy = max(_BELOW_NOISE * level, _BELOW_ROUNDING * min(self.step, level))
        # Copies of one channel put all their noise into the luminance.
        return Setting(level * math.sqrt(copies), accuracy=accuracy)

    def _weighed(self, image: Tensor, channel: Hashable, report: Report) -> tuple[Setting, float]:
        """Return the setting of a channel's first image that is not blank, and the share left."""
        if (setting := self.settings.get(channel)) and setting.white:
            return setting, 1.0
        operator, white = self.model.operator, white_of(filled(image))
        weight = self.weight if self.weight and white and not self.sigma else 1.0
        crop = tiling.detailed(image, operator)[None].to(self._like(image))
        part = (weight == "auto") / (1 + image.numel() / (LEARNING * crop.numel()))
        setting = choose(
            self.model,
            Measurement.of_pixels(operator, crop),
            weight,
            lambda done: report(part * done),
            white=white,
            sigma=self.sigma,
            shot=self.noise == "shot",
            nonnegative=self.nonnegative,
        )
        self.settings[channel] = setting
        return setting, 1 - part

    def _batches(self, parts: list[_Part]) -> Iterator[list[_Part]]:
        """Group neighbouring parts that one energy can solve for."""

        def kind(part: _Part) -> tuple[object, ...]:
            return part.values.shape, None if self.model.plainly_denoises else part.setting.level

        for _, (*alike,) in itertools.groupby(parts, kind):
            entries = alike[0].values.numel() * self.model.operator.factor**2
            size = max(1, self.batch_entries // entries)
            yield from (alike[i : i + size] for i in range(0, len(alike), size))

    def _tiled(self, parts: list[_Part], report: Report) -> Tensor:
        operator, first = self.model.operator, parts[0].values
        cuts, settings = tiling.tiles(first.shape, operator), [part.setting for part in parts]
        share = sum(part.share for part in parts) / len(cuts)
        sides = (operator.factor * side for side in first.shape[1:])
        result = first.new_empty(len(parts), len(first), *sides)
        for read, kept, written in cuts:
            tile = torch.stack([part.values[read] for part in parts]).to(self._like(first))
            if self.weight is None:
                measurement = Measurement(*operator.matching(tile))
            else:  # A tile in which nothing is known can only go on from its surroundings.
                tile = filled(first)[read][None].to(tile) if tile.isnan().all() else tile
                measurement = Measurement.of_pixels(operator, tile)
            x = solve(self.model, measurement, settings, lambda s: report(share * s), self.exact)
            result[:, *written] = operator.visible(x)[:, *kept]
        return result
