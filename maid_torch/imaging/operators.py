"""Linear forward operators: how an image becomes a measurement."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Protocol, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch.imaging.cosine import frequencies
from maid_torch.imaging.noise import white_noise
from maid_torch.precision import Float64


class ForwardOperator(nn.Module, ABC):
    """A linear map A of ``(B, C, H, W)`` images that acts on each by itself.

    Only ``forward`` and ``adjoint`` are required.

    Attributes:
        floor: A lower bound on the eigenvalues of AᵀA.
        factor: How many times larger than the measurement the image is, a side.
        local: Whether a part of the measurement depends only on that part of the image, so that
            a large image may be restored in tiles.
        any_size: Whether it takes images of other sizes than those it was trained on.
    """

    floor = 0.0
    factor = 1
    local = False
    any_size = False

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return ``A x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return ``Aᵀ y``."""

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        """Return what is observed of ``x``. ``noise`` adds noise to a tensor."""
        return noise(self(x))

    def residual(self, x: Tensor, observed: Tensor) -> Tensor:
        """Return ``A x`` less the measurement."""
        return self.forward(x) - observed

    def first_guess(self, observed: Tensor) -> Tensor:
        """Return a crude image, to start from and to compare with."""
        return self.adjoint(observed)

    def spectrum(self, x: Tensor) -> Tensor | float:
        """Approximate AᵀA by its diagonal in the cosine basis."""
        return 1.0

    def crop(self, x: Tensor) -> Tensor:
        """Trim an image to a multiple of ``factor``."""
        height, width = (size - size % self.factor for size in x.shape[2:])
        return x[..., :height, :width]

    def matching(self, observed: Tensor) -> "ForwardOperator":
        """Return the operator for one observed image, where that tells something about it."""
        return self

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for the model file."""
        return {}


class Identity(ForwardOperator):
    """Denoising."""

    floor = 1.0
    local = any_size = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


class Blur(ForwardOperator):
    """A Gaussian blur of standard deviation ``width`` pixels, with a mirrored border."""

    local = any_size = True

    def __init__(self, width: float = 1.5) -> None:
        super().__init__()
        if not 0 < width <= 8:
            raise ValueError(f"The blur's width must be above 0 and at most 8 pixels, not {width}.")
        self.width = width
        radius = math.ceil(3 * width)
        taps = [math.exp(-0.5 * (i / width) ** 2) for i in range(-radius, radius + 1)]
        self._taps = [tap / sum(taps) for tap in taps]

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width}

    def forward(self, x: Tensor) -> Tensor:
        radius = len(self._taps) // 2
        for axis in (2, 3):
            size = x.shape[axis]
            index = torch.arange(-radius, size + radius, device=x.device) % (2 * size)
            wide = x.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
            x = self._taps[0] * wide.narrow(axis, 0, size)
            for shift, tap in enumerate(self._taps[1:], 1):
                x.add_(wide.narrow(axis, shift, size), alpha=tap)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)  # Mirroring between pixels makes a symmetric kernel self-adjoint.

    def first_guess(self, observed: Tensor) -> Tensor:
        return observed

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (frequencies(size, x) for size in x.shape[2:])
        return (-(self.width**2) * (down[:, None].square() + across.square())).exp()


class Downsampling(ForwardOperator):
    """Super-resolution: each measured pixel is the mean of ``factor × factor`` pixels."""

    local = any_size = True

    def __init__(self, factor: int = 2) -> None:
        super().__init__()
        if not 2 <= factor <= 8:
            raise ValueError(f"The factor must be from 2 to 8, not {factor}.")
        self.factor = factor

    def arguments(self) -> dict[str, Any]:
        return {"factor": self.factor}

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[2] % self.factor or x.shape[3] % self.factor:
            raise ValueError(
                f"The image size {x.shape[3]}×{x.shape[2]} is not a multiple of {self.factor}."
            )
        return F.avg_pool2d(x, self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        blocks = y[:, :, :, None, :, None].expand(-1, -1, -1, self.factor, -1, self.factor)
        return blocks.flatten(4).flatten(2, 3) / self.factor**2

    def first_guess(self, observed: Tensor) -> Tensor:
        return F.interpolate(observed, scale_factor=self.factor, mode="bicubic")

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (
            (torch.sinc(self.factor * cycles) / torch.sinc(cycles)).square()
            for cycles in (frequencies(size, x) / (2 * math.pi) for size in x.shape[2:])
        )
        return down[:, None] * across / self.factor**2


class Inpainting(ForwardOperator):
    """Keeps a seeded random share ``kept`` of the pixels, and makes the others exactly zero."""

    local = any_size = True

    def __init__(self, kept: float = 0.5) -> None:
        super().__init__()
        if not 0 < kept < 1:
            raise ValueError(f"The share of pixels kept must be between 0 and 1, not {kept}.")
        self.kept = kept
        self._mask: Tensor | None = None

    def arguments(self) -> dict[str, Any]:
        return {"kept": self.kept}

    def mask(self, x: Tensor) -> Tensor:
        """Return which pixels of an image of this size are known."""
        if self._mask is None or self._mask.shape != x.shape[2:] or self._mask.device != x.device:
            self._mask = (torch.special.ndtr(white_noise(x.shape[2:], 7)) < self.kept).to(x.device)
        return self._mask

    def forward(self, x: Tensor) -> Tensor:
        return x * self.mask(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        return self.forward(noise(x))

    def first_guess(self, observed: Tensor) -> Tensor:
        known = self.mask(observed)
        total, count = (F.avg_pool2d(v, 5, 1, 2) for v in (observed, known[None].to(observed)))
        return torch.where(known, observed, torch.where(count > 0, total / count, 0.5))

    def spectrum(self, x: Tensor) -> float:
        return self.kept

    def matching(self, observed: Tensor) -> Self:
        operator = type(self)(self.kept)
        operator._mask = (observed != 0).any(0).any(0)
        return operator


class FourierSampling(ForwardOperator):
    """Undersampled MRI: A weights the orthonormal Fourier transform by a pattern in [0, 1].

    A real image has the same information at opposite frequencies, so the pattern is made
    symmetric. What is observed is then a real image too, of which only the sampled frequencies
    count. For another image size the pattern is stretched over the same band.

    Args:
        size: The side of the pattern, which is laid out as by ``torch.fft.fft2``.
        learn: Let ``pattern`` be trained. It starts with every frequency.
    """

    any_size = True

    def __init__(self, size: int, learn: bool = False) -> None:
        super().__init__()
        self.learn = learn
        self.pattern = nn.Parameter(torch.ones(size, size), requires_grad=learn)

    def arguments(self) -> dict[str, Any]:
        return {"size": len(self.pattern), "learn": self.learn}

    def weights(self, height: int, width: int) -> Tensor:
        """Return the weight of each frequency of an image of this size."""
        weights: Tensor = self.pattern
        for axis, size in enumerate((height, width)):
            if size != len(self.pattern):
                nearest = torch.fft.fftfreq(size, device=weights.device) * len(self.pattern)
                weights = weights.index_select(axis, nearest.round().long() % len(self.pattern))
        return (weights + weights.flip(0, 1).roll((1, 1), (0, 1))) / 2

    def forward(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self.weights(*x.shape[2:]) * torch.fft.fft2(x, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        weighted = self.weights(*y.shape[2:4]) * torch.view_as_complex(y.contiguous())
        image: Tensor = torch.fft.ifft2(weighted, norm="ortho").real
        return image

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        return noise(x)

    def residual(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.forward(x - observed)

    def first_guess(self, observed: Tensor) -> Tensor:
        sampled = self.weights(*observed.shape[2:]) > 0
        zero_filled: Tensor = torch.fft.ifft2(sampled * torch.fft.fft2(observed)).real
        return zero_filled

    def spectrum(self, x: Tensor) -> Tensor:
        height, width = x.shape[2:]
        squares = self.weights(2 * height, 2 * width).square()[:height]
        return (squares + squares.flip(1).roll(1, 1))[:, :width] / 2


class LinearOperator(ForwardOperator):
    """Any linear function and its adjoint. Neither needs to be differentiable by autograd."""

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        self._pair = forward, adjoint

    def forward(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, *self._pair)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, *reversed(self._pair))


class Physics(Protocol):
    """What is used of a deepinv ``LinearPhysics``. Calling one would add noise; ``A`` does not."""

    def A(self, x: Tensor) -> Tensor: ...

    def A_adjoint(self, y: Tensor) -> Tensor: ...


def as_operator(operator: ForwardOperator | Physics | None) -> ForwardOperator:
    if operator is None or isinstance(operator, ForwardOperator):
        return Identity() if operator is None else operator
    if not hasattr(operator, "A_adjoint"):
        raise TypeError(
            f"{type(operator).__name__} is no linear operator. Give a ForwardOperator, a "
            "LinearOperator(forward, adjoint) or a deepinv LinearPhysics."
        )
    return LinearOperator(operator.A, operator.A_adjoint)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Any, adjoint: Any) -> Tensor:
        ctx.transpose = adjoint, function
        return function(x.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        with Float64() if gradients[0].dtype == torch.float64 else nullcontext():
            return _Linear.apply(gradients[0], *ctx.transpose), None, None


def check_adjoint(operator: ForwardOperator, x: Tensor) -> None:
    """Raise unless ``⟨A u, v⟩ = ⟨u, Aᵀ v⟩`` for random ``u`` shaped like ``x``."""
    with torch.no_grad():
        u = white_noise(x.shape, 0).to(x)
        image = operator(u)
        # Leaning v towards A u keeps the products far from zero, so that a wrong scale shows.
        v = image + image.std() * white_noise(image.shape, 1).to(image)
        left, right = (image * v).sum().item(), (u * operator.adjoint(v)).sum().item()
    if not math.isclose(left, right, rel_tol=1e-3):
        raise ValueError(
            f"The adjoint does not match the operator: ⟨Au, v⟩ = {left:.6g}, but ⟨u, Aᵀv⟩ = "
            f"{right:.6g}."
        )
