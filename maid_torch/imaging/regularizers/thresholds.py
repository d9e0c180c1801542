"""From a guide to the thresholds of an adaptive ridge.

Stored weights mean what they do only with the numbers in this file, so those never change.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch.imaging.regularizers.oriented import OrientedConv
from maid_torch.imaging.regularizers.ridge import RidgeRegularizer, normalized
from maid_torch.imaging.regularizers.schedule import stepped
from maid_torch.imaging.regularizers.weakly_convex import ORIENTATIONS
from maid_torch.imaging.ridges import ridge_sum
from maid_torch.imaging.ridges.base import Ridges
from maid_torch.imaging.ridges.cells import CELL, cells_of, to_cells
from maid_torch.imaging.ridges.potentials import Fading

_REACH = 2.5  # of a threshold's logarithm
_BRIGHTEST = 1e9  # noise levels. Beyond this a guide is clipped, so that no square overflows.
_FAINT = 0.003  # The pilot's mean squared responses count from about here, and the guide's from 1.

# A schedule that ends 0.4 dB below photo-grey's minimiser. Ten steps teach the network no more.
_PILOT_STEPS = (
    (1.195, 57.258, 0.3, 1.0),
    (1.787, 42.129, 0.458, 0.777),
    (1.273, 48.749, 0.948, 0.529),
    (0.778, 60.138, 0.011, 0.027),
)


class Pilot(RidgeRegularizer):
    """The ridges that an adaptive model started from, fixed, and for noise of level 1.

    What the network sees is how strongly their filters respond to a guide, and to it denoised.
    """

    bank: Tensor
    gains: Tensor
    fades: Tensor

    def __init__(self, experts: int, channels: int, size: int, concavity: float) -> None:
        super().__init__(channels, sigma=1.0)
        count, self.concavity = 2 * experts // ORIENTATIONS, concavity
        self.register_buffer("bank", torch.zeros(count, channels, size, size))
        self.register_buffer("gains", torch.zeros(count))
        self.register_buffer("fades", torch.zeros(count, 1, 1))

    @torch.no_grad()
    def adopt(self, ridges: Ridges, sigma: float) -> None:
        """Take over ridges that are meant for the noise level ``sigma``."""
        assert ridges.potential.shapes is not None
        self.bank.copy_(ridges.kernels * sigma)
        self.gains.copy_(ridges.gains / sigma**2)
        self.fades.copy_(ridges.potential.shapes)

    def kernels(self) -> Tensor:
        return normalized(self.bank)

    def ridges(self) -> Ridges:
        # They need no thresholds, but so share the adaptive model's build of the compiled loop.
        return Ridges(self.bank, self.gains, Fading(self.fades), mirrored=True, adaptive=True)

    def features(self, guide: Tensor) -> tuple[Tensor, Tensor]:
        """Return two numbers of order one for each filter and cell."""
        *_, rows, columns = cells_of(guide, 1)
        least = self.bank.shape[-1] // 2 + 1
        below, right = (-(-max(side, least) // CELL) * CELL - side for side in guide.shape[2:])
        if below or right:
            guide = F.pad(guide, (0, right, 0, below), "replicate")
        guide = guide.clamp(-_BRIGHTEST, _BRIGHTEST)
        ridges = self.ridges()
        bank = replace(ridges, kernels=self.kernels() / CELL)

        def logarithms(image: Tensor, floor: float) -> Tensor:
            if image.requires_grad:
                return (to_cells(bank.responses(image).square()) + floor).log()
            return ridge_sum(bank, image).squares(image).add_(floor).log_()

        noisy = logarithms(guide, 1.0).sub_(1)
        denoised = logarithms(stepped(ridges, _PILOT_STEPS, guide), _FAINT).mul_(0.5).add_(1.5)
        return noisy[..., :rows, :columns], denoised[..., :rows, :columns]


class ThresholdNetwork(nn.Module):
    """A residual network from the pilot's features to the thresholds, which start at one."""

    def __init__(self, kernels: int, fields: int, depth: int) -> None:
        super().__init__()
        self.first = OrientedConv(2 * kernels, fields)
        self.layers = nn.ModuleList(
            OrientedConv(fields, fields, 3, dilation=1 + index % 2) for index in range(depth)
        )
        self.last = OrientedConv(fields, kernels)
        # The hidden layers are narrower than the bank, so a filter also sees its own two features.
        self.direct = nn.Parameter(torch.zeros(2 * kernels))
        self.silence()

    def silence(self) -> None:
        """Make every threshold one."""
        for weights in (self.last.weight, self.last.bias, self.direct):
            nn.init.zeros_(weights)

    def forward(self, *features: Tensor) -> Tensor:
        joined = torch.cat([part.unflatten(1, (ORIENTATIONS, -1)) for part in features], 2)
        maps = self.first(joined.flatten(1, 2)).contiguous(memory_format=torch.channels_last)
        for layer in self.layers:
            maps = layer(F.silu(maps)).add_(maps)
        levels = self.last(F.silu(maps).contiguous())
        for part, weights in zip(features, self.direct.chunk(2), strict=True):
            levels.addcmul_(part, weights.repeat(ORIENTATIONS).view(-1, 1, 1))
        return levels.div_(_REACH).tanh_().mul(_REACH).exp_()
