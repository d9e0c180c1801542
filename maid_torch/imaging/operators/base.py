"""What a forward operator is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.holes import filled
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.storable import Storable


class ForwardOperator(Storable, ABC):
    """A linear map A of ``(B, C, H, W)`` images that acts on each by itself.

    Only ``forward`` and ``adjoint`` are required.

    Calling one returns the measurements of the images, and its ``adjoint`` returns images.

    Attributes:
        floor: A lower bound on the eigenvalues of AᵀA.
        strength: About the mean of its diagonal, where that has been measured.
        factor: How many times larger than the measurement the image is, a side.
        local: Whether a part of the measurement depends only on that part of the image, so that
            a large image may be restored in tiles.
        any_size: Whether it takes images of other sizes than those it was trained on.
        reach: How many pixels wider than usual the tiles' margin must be.
        shows_noise: Whether the noise level can be read off a measurement.
        denoises: Whether it is the identity, which leaves pixels that are missing as they are.
        fills_holes: Whether it restores pixels that are missing. Each image then has its own mask.
        planewise: Whether it takes any ``(B, C, H, W)``, and treats all its planes alike.

    Example:
        >>> class EveryOtherRow(ForwardOperator):
        ...     def forward(self, x):
        ...         return x[:, :, ::2]
        ...     def adjoint(self, y):
        ...         return torch.stack([y, 0 * y], 3).flatten(2, 3)
        >>> EveryOtherRow().first_guess(torch.ones(1, 1, 1, 2))[0, 0]
        tensor([[1., 1.],
                [0., 0.]])
    """

    floor = 0.0
    strength = 1.0
    factor = 1
    local = False
    any_size = False
    reach = 0
    shows_noise = False
    denoises = False
    fills_holes = False
    planewise = True

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return ``A x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return ``Aᵀ y``."""

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        """Return what is observed of ``x``. ``noise`` adds noise to a tensor."""
        return noise(self(x))

    def gram(self, x: Tensor) -> Tensor:
        """Return ``AᵀA x``."""
        return self.adjoint(self.forward(x))

    def misfit(self, x: Tensor, observed: Tensor) -> Tensor:
        """Return ``½‖A x − y‖²`` for each sample, where ``y`` is what was measured."""
        return 0.5 * (self.forward(x) - observed).square().flatten(1).sum(1)

    def misfit_gradient(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.adjoint(self.forward(x) - observed)

    def measured(self, observed: Tensor) -> Tensor:
        """Return the y that ``A x`` is compared with, where ``observed`` has another form."""
        return observed

    def first_guess(self, observed: Tensor) -> Tensor:
        """Return a crude image, to start from and to compare with."""
        return self.adjoint(observed)

    def spectrum(self, x: Tensor) -> Tensor | float:
        """Approximate AᵀA by its diagonal in the cosine basis."""
        return 1.0

    def visible(self, x: Tensor) -> Tensor:
        """Return the part of an image that is the result, without any scene beyond the frame."""
        return x

    def crop(self, x: Tensor) -> Tensor:
        """Trim an image to a multiple of ``factor``."""
        height, width = (size - size % self.factor for size in x.shape[2:])
        return x[..., :height, :width]

    def knows_holes(self, size: Sequence[int]) -> bool:
        """Whether it has a mask of its own for images of this size."""
        return False

    def marked(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """Check a whole observed ``(C, H, W)`` image, and ready it for :meth:`matching`."""
        if mask is not None:
            raise ValueError(
                "A mask is for an inpainting model, and this is none. To inpaint with a denoiser, "
                "give `reconstruct` an image with NaN where pixels are missing."
            )
        if not image.isfinite().all():
            raise ValueError("The image has NaN or infinite pixels.")
        return image

    def matching(self, observed: Tensor) -> tuple["ForwardOperator", Tensor]:
        """Return the operator and the measurement for a tile of an image that was marked."""
        return self, observed

    def with_holes(self, observed: Tensor) -> tuple["ForwardOperator", Tensor]:
        """Return an operator that drops no pixel, and the measurement with NaN where we do."""
        return self, observed

    def with_kernel(self, path: Path) -> "ForwardOperator | None":
        """Return the operator of our kind for the blur kernel in a file, if there is one."""
        return None

    def with_mask(self, path: Path) -> "ForwardOperator | None":
        """Return the operator of our kind for the mask in a file, if there is one."""
        return None

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for the model file."""
        return {}


class Identity(ForwardOperator):
    """Denoising."""

    floor = 1.0
    local = any_size = shows_noise = denoises = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def marked(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """NaN stands for no data, and stays as it is."""
        super().marked(image.nan_to_num(0.0, math.inf, -math.inf), mask)
        return image

    def matching(self, observed: Tensor) -> tuple[ForwardOperator, Tensor]:
        return self, filled(observed)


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
