"""Denoising a volume, with a prior for pictures along each of its three axes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.apply.solve import Report, Setting, solve
from maid_torch.imaging.apply.tiling import cuts
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.holes import filled
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.regularizers.base import Regularizer, Spread
from maid_torch.lower.energy import overrides, prepared_for

_LEAST_SIDE = 8
_BLOCK, _MARGIN = 176, 10
_SMALL_BLOCK = 104  # A full solve holds many more copies of a block, and so do prepared data.
_SAMPLE = 24, 40, 40  # the block on which the shares are chosen
_SHARES = 1 / 3, 0.1, 0.7, 1.0  # of the stack's own planes. The other two axes halve the rest.
_NUDGE = 0.05  # of the noise level


class Volume(Regularizer):
    """``model`` on the planes along each axis of one volume, whose channels are ``C · depth``.

    The shares add up to one, so the curvature has the model's bound.
    """

    def __init__(self, model: Regularizer, depth: int, share: float) -> None:
        super().__init__(model.channels * depth, model.sigma)
        self.model, self.concavity = model, model.concavity
        shares = {1: share, 2: (1 - share) / 2, 3: (1 - share) / 2}
        self._shares = {axis: share for axis, share in shares.items() if share}

    def _planes(self, x: Tensor, axis: int) -> Tensor:
        return x.view(self.model.channels, -1, *x.shape[2:]).movedim(axis, 0).contiguous()

    def _each(self, x: Tensor, prepared: Sequence[Tensor]) -> Iterator[tuple[int, list[Tensor]]]:
        count = len(prepared) // len(self._shares)
        for index, axis in enumerate(self._shares):
            yield axis, [self._planes(x, axis), *(v[0] for v in prepared[index * count :][:count])]

    def _joined(self, x: Tensor, parts: Iterator[tuple[int, Tensor]]) -> Tensor:
        total = torch.zeros_like(x).view(self.model.channels, -1, *x.shape[2:])
        for axis, part in parts:
            total.add_(part.movedim(0, axis), alpha=self._shares[axis])
        return total.view(x.shape)

    def prepare(self, guide: Tensor) -> tuple[Tensor, ...]:
        planes = (self._planes(guide, axis) for axis in self._shares)
        return tuple(
            v[None] for each in planes for v in prepared_for(len(each), self.model.prepare, each)
        )

    def forward(self, x: Tensor, *prepared: Tensor) -> Tensor:
        parts = [
            self._shares[axis] * self.model(*each).sum() for axis, each in self._each(x, prepared)
        ]
        return torch.stack(parts).sum()[None]

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._joined(x, ((a, self.model.gradient(*each)) for a, each in self._each(x, data)))

    def denoise_quickly(self, noisy: Tensor, spread: Spread | None = None) -> Tensor | None:
        prepared = cache(lambda: self.prepare(noisy))

        def along_axes(gradient: Callable[..., Tensor], x: Tensor) -> Tensor:
            return self._joined(x, ((a, gradient(*each)) for a, each in self._each(x, prepared())))

        return self.model.denoise_quickly(noisy, along_axes)


def denoise_volume(
    model: Reconstruction, volume: Tensor, level: float, exact: bool, report: Report, like: Tensor
) -> tuple[Tensor, float]:
    """Return a volume of shape ``(C, D, H, W)`` without its white noise, and its planes' share."""
    if not model.plainly_denoises:
        raise ValueError("Only a denoiser takes a volume, and this model is for another task.")
    if min(volume.shape[1:]) < _LEAST_SIDE:
        raise ValueError(
            f"A volume needs at least {_LEAST_SIDE} pixels along each axis, but this one has the "
            f"shape {tuple(volume.shape[1:])}. Restore it plane by plane."
        )

    def denoised(block: Tensor, share: float, exact: bool) -> Tensor:
        energy = Reconstruction(Volume(model.regularizer, block.shape[1], share))
        measurement = Measurement(energy.operator, block.to(like).flatten(0, 1)[None].contiguous())
        return solve(energy, measurement, [Setting(level)], lambda _: None, exact).view(block.shape)

    share = _best_share(
        filled(_detailed(volume)).to(like), level, lambda v, s: denoised(v, s, False)
    )
    lean = not (exact or overrides(model.regularizer, "prepare"))
    quick = lean and model.regularizer.denoise_quickly(like.new_zeros(1, len(volume), 32, 32))
    side, result = _BLOCK if torch.is_tensor(quick) else _SMALL_BLOCK, torch.empty_like(volume)
    blocks = list(
        itertools.product(*(cuts(size, side, _MARGIN, 1, 1) for size in volume.shape[1:]))
    )
    for block in blocks:
        read, kept, written = zip(*block, strict=True)
        result[:, *written] = denoised(filled(volume[:, *read]), share, exact)[:, *kept]
        report(1 / len(blocks))
    return result, share


def _detailed(volume: Tensor) -> Tensor:
    """Return the most varied of some blocks. A blank one would ask for all the smoothing."""
    spans = (
        [slice(start := max(0, size - side) * i // 4, start + side) for i in (2, 1, 3)]
        for size, side in zip(volume.shape[1:], _SAMPLE, strict=True)
    )
    blocks = (volume[:, *window] for window in itertools.product(*spans))
    return max(blocks, key=lambda block: (block - block.nanmean()).square().nansum().item())


def _best_share(block: Tensor, level: float, denoised: Callable[[Tensor, float], Tensor]) -> float:
    """Compare by Stein's estimate of the error (Ramani, Blu and Unser, IEEE TIP 2008)."""
    probe = white_noise(block.shape, 3).to(block)

    def risk(share: float) -> float:
        x = denoised(block, share)
        response = (denoised(block + _NUDGE * level * probe, share) - x) * probe
        return ((x - block).square().mean() + 2 * level / _NUDGE * response.mean()).item()

    risks = {share: risk(share) for share in _SHARES[:2]}
    for before, share in ((_SHARES[0], _SHARES[2]), _SHARES[2:]):
        if risks.get(before) == min(risks.values()):
            risks[share] = risk(share)
    return min(risks, key=lambda share: risks[share])
