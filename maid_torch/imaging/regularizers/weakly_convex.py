"""A weakly convex ridge regulariser (after Goujon, Neumayer and Unser, arXiv:2308.10542)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import opponent_colours
from maid_torch.imaging.regularizers.base import Regularizer, Spread
from maid_torch.imaging.regularizers.frame_bound import frame_bound, tightened
from maid_torch.imaging.regularizers.ridge import (
    RidgeRegularizer,
    centred,
    compact_kernels,
    normalized,
)
from maid_torch.imaging.regularizers.schedule import Schedule, stepped
from maid_torch.imaging.ridges.base import Ridges
from maid_torch.imaging.ridges.potentials import Fading

ORIENTATIONS = 8

# The stiffest curvature is about 1/fade, so the least fade bounds the condition number.
_LEAST_FADE = 0.006
_FIRST_EXTRA_FADE = 0.002
_FIRST_REACH = 0.2
_START_NORM = 0.8  # The smaller a raw kernel is, the further a step turns it.
_START_WIDTH = 0.12  # of the window on the first kernels, as a part of their side


class WeaklyConvexRidge(RidgeRegularizer):
    """Ridges whose slope returns to zero at large responses, which spares edges.

    Whatever the weights, the image and its size, the curvature is never below ``-concavity``. So
    denoising with it is strongly convex, with ``mu = 1 - concavity``.

    Calling it with ``(B, C, H, W)`` images returns their ``(B,)`` energies.

    Args:
        experts: The number of filters. Each learned kernel serves in eight orientations.
        kernel_size: Their side, which must be odd.
        concavity: ρ, below 1.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noise = WeaklyConvexRidge(16, 5), 0.1 * torch.randn(2, 1, 16, 16)
        >>> model(noise) > model(0 * noise)
        tensor([True, True])
    """

    schedule: Schedule | None = None

    def __init__(
        self,
        experts: int = 96,
        kernel_size: int = 11,
        *,
        concavity: float = 0.99,
        channels: int = 1,
        sigma: float = 0.1,
    ) -> None:
        super().__init__(channels, sigma)
        if not 1 <= experts <= 4096 or experts % ORIENTATIONS:
            raise ValueError(f"`experts` must be a multiple of 8 from 8 to 4096, not {experts}.")
        if not 0 < concavity < 1:
            raise ValueError(f"`concavity` must be above 0 and below 1, not {concavity}.")
        self.concavity, count = concavity, experts // ORIENTATIONS
        kernels = _START_NORM * normalized(
            compact_kernels(count, channels, kernel_size, _START_WIDTH)
        )
        if channels == 3:  # Photographs call for filters of brightness and of each colour contrast.
            colours = opponent_colours().float()[[0, 1, 0, 2]].repeat(count, 1)[:count]
            kernels = 3**0.5 * kernels[:, :1] * colours.to(kernels).view(count, 3, 1, 1)
        self.raw_kernels = nn.Parameter(kernels)
        self.log_shares = nn.Parameter(torch.zeros(count))
        # A potential's reach is the response, at the reference noise level, where it has faded.
        self.log_reaches = nn.Parameter(torch.full((count,), math.log(_FIRST_REACH)))
        self.log_fades = nn.Parameter(torch.full((count,), math.log(_FIRST_EXTRA_FADE)))
        self.log_breadth = nn.Parameter(torch.tensor(math.log(kernel_size / 7)))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "experts": ORIENTATIONS * len(self.raw_kernels),
            "kernel_size": self.raw_kernels.shape[-1],
            "concavity": self.concavity,
        }

    @property
    def scheduled(self) -> bool:
        """Whether it has a schedule of steps that was fitted to its present weights."""
        return self.schedule is not None and self.schedule.suits(self)

    @torch.no_grad()
    def denoise_quickly(self, noisy: Tensor, spread: Spread | None = None) -> Tensor | None:
        if self.schedule is None or not self.scheduled:
            return None
        prepared = () if spread else self.prepare(noisy)  # A spread brings its own.
        return stepped(self.ridges(), self.schedule.steps.tolist(), noisy, *prepared, spread=spread)

    def start_from(self, other: Regularizer) -> None:
        """Take the weights of another model of the same shape. It returns nothing."""
        self._require_shape(other, "experts", "kernel_size", "channels")
        if other.state_dict().keys() - self.state_dict().keys():
            raise ValueError(
                f"The model to start from is an {type(other).__name__}, not a plain wcrr."
            )
        self.load_state_dict(other.state_dict())

    def _require_shape(self, other: Regularizer, *keys: str) -> None:
        if not isinstance(other, WeaklyConvexRidge):
            raise ValueError(f"The model to start from is a {type(other).__name__}, not a wcrr.")
        for key in keys:
            if (theirs := other.arguments()[key]) != (ours := self.arguments()[key]):
                raise ValueError(f"The model to start from has {key} = {theirs}, not {ours}.")

    def kernels(self) -> Tensor:
        """Return the learned kernels with unit norm, each in one of its eight orientations."""
        return normalized(self._frame())

    def ridges(self) -> Ridges:
        frame = self._frame()
        frame = torch.cat([frame, frame.mT])
        reaches = (self.log_reaches.exp() * self.scale).repeat(2)
        fades = (self.log_fades.exp() + _LEAST_FADE).repeat(2)
        # Each ridge's curvature in its response to a kernel of norm 1 is at least −concavitiesₖ.
        concavities = frame.square().sum((1, 2, 3)) * (self.concavity / frame_bound(frame))
        widths = fades * reaches
        return Ridges(
            normalized(frame) / widths.view(-1, 1, 1, 1),
            concavities * widths * reaches,
            Fading(fades.view(-1, 1, 1)),
            mirrored=True,
        )

    def _frame(self) -> Tensor:
        """Return kernels whose squared norms are their shares of the concavity."""
        shares = self.log_shares.softmax(0) * (self.channels / ORIENTATIONS)
        return tightened(
            shares.sqrt().view(-1, 1, 1, 1) * normalized(centred(self.raw_kernels)),
            self.log_breadth.exp(),
        )
