"""What was measured and how, in the one form that the solves take."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.holes import filled
from maid_torch.imaging.noise import estimate_sigma, white_noise
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.runtime.precision import full_precision
from maid_torch.solvers import conjugate_gradient

_HELD_OUT = 0.1
_PROBES, _SMOOTHING = 4, 5  # random images, and the frequencies a side that their mean is over
_LEAST_POWER = 1e-4  # of the largest
_CLASSICAL_STEPS = 10
_BRIGHT = 0.999  # the quantile of an image that counts as its white


class Masked(ForwardOperator):
    """The operator of one measurement: its ``known`` part, with a spectrum that probing found."""

    def __init__(self, measurement: "Measurement") -> None:
        super().__init__()
        assert measurement.known is not None
        self._operator = (measurement.operator,)  # No submodule: it is not to be learned.
        self.known, self._guess = measurement.known, measurement.classical()
        self._spectrum = _probed(self.gram, self._guess)
        self.strength = self._spectrum.mean().item()
        if not self.strength > 0:
            raise ValueError("The operator measures nothing: it maps every image to zero.")

    def forward(self, x: Tensor) -> Tensor:
        return self._operator[0](x) * self.known

    def adjoint(self, y: Tensor) -> Tensor:
        return self._operator[0].adjoint(y * self.known)

    def first_guess(self, observed: Tensor) -> Tensor:
        return self._guess

    def spectrum(self, x: Tensor) -> Tensor:
        return self._spectrum.to(x)

    def visible(self, x: Tensor) -> Tensor:
        return self._operator[0].visible(x)


def _probed(gram: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return how much ``gram`` amplifies each frequency of noise, in the cosine basis's layout."""
    height, width = like.shape[2:]
    probes = [white_noise(like.shape, seed).to(like) for seed in range(_PROBES)]

    def power(images: list[Tensor]) -> Tensor:
        mean = torch.fft.fft2(torch.cat(images)).abs().square().mean((0, 1))
        mean = (mean + mean.flip(1).roll(1, 1))[None, None, : height // 2 + 1, : width // 2 + 1]
        return F.avg_pool2d(F.pad(mean, [_SMOOTHING // 2] * 4, "replicate"), _SMOOTHING, 1)

    gains = (power([gram(probe) for probe in probes]) / power(probes)).sqrt()
    gains = F.interpolate(gains, (height, width), mode="bilinear", align_corners=True)[0, 0]
    return gains.clamp(min=_LEAST_POWER * gains.max().item())


@dataclass(frozen=True, eq=False)
class Measurement:
    """What was measured of images of shape ``(B, C, H, W)``.

    Attributes:
        operator: How.
        values: As the operator gives them, with zeros where nothing is known.
        known: Which of them count. It broadcasts against the values. ``None`` leaves that to an
            operator that the model was trained for.
        spare: Which of those may be held out, all along any axis of length one together.
        pictorial: Whether neighbours along the last two axes are alike, as they are not in k-space.
        caution: Where what is held out is easier to predict than what is missing, the least weight
            over the one that the held-out error would ask for as noise.
        slack: Where artefacts barely show in the measurements, a weak weight costs more than its
            error says. The strongest is then taken that loses this part of the error beyond noise.
    """

    operator: ForwardOperator
    values: Tensor
    known: Tensor | None = None
    spare: Tensor | None = None
    pictorial: bool = True
    caution: float = 0.0
    slack: float = 0.0

    @classmethod
    def of_pixels(cls, operator: ForwardOperator, values: Tensor) -> "Measurement":
        """Take an image or a sinogram, in which NaN is missing."""
        known = ~values.isnan().any(1, keepdim=True)
        return cls(operator, values.where(known, 0.0), known, known)

    def scaled(self, factor: float | Tensor) -> "Measurement":
        return replace(self, values=factor * self.values)

    def noise(self) -> float:
        """Return the level of the values' noise, or zero if that cannot be read off them."""
        if self.known is None or not self.pictorial:
            return 0.0
        values = self.values.where(self.known, torch.nan)[0]
        if level := estimate_sigma(values):
            return level
        # Too few patches are whole. The median of |N(0, 2)| is 0.954.
        return values.diff().abs().nanmedian().nan_to_num().item() / 0.954

    def split(self) -> tuple["Measurement", Tensor]:
        """Return them without a seeded tenth, and that tenth's mask."""
        assert self.spare is not None
        draws = torch.special.ndtr(white_noise(self.spare.shape, 5)) < _HELD_OUT
        return self._without(self.spare & draws.to(self.spare.device))

    def _without(self, held: Tensor) -> tuple["Measurement", Tensor]:
        assert self.known is not None
        return replace(self, values=self.values * ~held, known=self.known & ~held), held

    def classical(self) -> Tensor:
        """Return the operator's own reconstruction, or else an early iterate of least squares."""
        values = filled(self.values, self.known) if self.pictorial else self.values
        if self.pictorial or type(self.operator).first_guess is not ForwardOperator.first_guess:
            return self.operator.first_guess(values)
        rhs, operator = self.operator.adjoint(values), self.operator

        def gram(v: Tensor, rows: object) -> Tensor:
            return operator.adjoint(operator(v.view(rhs.shape)) * self.known).reshape(v.shape)

        with full_precision(rhs.device):
            tolerance = 0.01 * rhs.norm().item()
            result = conjugate_gradient(
                gram, rhs.reshape(1, -1), mu=0, tolerance=tolerance, max_iterations=_CLASSICAL_STEPS
            )
        return result.x.view(rhs.shape)


def white_of(image: Tensor) -> float:
    """Return the size of an image's bright pixels, which a few outliers do not move."""
    sizes = image.abs().flatten().cpu()
    return sizes.kthvalue(max(1, int(_BRIGHT * len(sizes)))).values.item() or sizes.max().item()
