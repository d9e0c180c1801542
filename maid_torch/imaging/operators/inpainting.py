"""Inpainting: some pixels are missing."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.files.reading import is_jpeg, pages, read_plane
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.operators.base import ForwardOperator, Identity

_LEAST_MISSING = 0.25  # A patch's part of a mask should have this many holes to learn from.
_LINES, _AREAS = (2, 3, 5), (9, 17)  # the sides of black squares that they hold
_UNLIKELY = 10  # times more black windows than random holes would give
# A pixel is stray if it is darker than the first, among known pixels brighter than the second.
_DARK, _BRIGHT = 0.03, 0.25
_STRAY = 0.01  # the most stray pixels for each hole


class Inpainting(ForwardOperator):
    """Keeps a seeded random share ``kept`` of the pixels, and makes the others exactly zero.

    Calling it returns images of the same shape.

    Example:
        >>> round(Inpainting(0.3)(torch.ones(1, 1, 100, 100)).mean().item(), 1)
        0.3
    """

    local = any_size = shows_noise = fills_holes = True

    def __init__(self, kept: float = 0.5) -> None:
        super().__init__()
        if not 0 < kept < 1:
            raise ValueError(f"The share of pixels kept must be between 0 and 1, not {kept}.")
        self.kept = kept
        self._mask: Tensor | None = None

    @staticmethod
    def from_file(path: str | os.PathLike[str]) -> "Inpainting":
        """Return inpainting with the mask in an image or ``.npy`` file, where 0 is missing."""
        known = read_mask(path)
        if known.all() or not known.any():
            raise ValueError(f"{path} must mark some pixels as missing (0), and some as known.")
        operator = Masking(known.shape, known.float().mean().item())
        operator.known.copy_(known)
        return operator

    def arguments(self) -> dict[str, Any]:
        return {"kept": self.kept}

    def mask(self, x: Tensor) -> Tensor:
        """Return which pixels of an image of this size are known."""
        if self._mask is None or self._mask.shape != x.shape[2:] or self._mask.device != x.device:
            self._mask = self._mask_for(*x.shape[2:]).to(x.device)
        return self._mask

    def _mask_for(self, height: int, width: int) -> Tensor:
        return torch.special.ndtr(white_noise((height, width), 7)).lt(self.kept).bool()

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

    def marked(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """Make the missing pixels NaN. Without a mask or NaN, they must clearly be the black."""
        if image.isinf().any():
            raise ValueError("The image has infinite pixels.")
        if mask is None and not image.isnan().any():
            mask = (
                self.mask(image[None]) if self.knows_holes(image.shape[1:]) else _not_black(image)
            )
        if mask is not None and mask.shape != image.shape[1:]:
            raise ValueError(
                f"The mask has shape {tuple(mask.shape)}, but the image has "
                f"{tuple(image.shape[1:])}."
            )
        missing = image.isnan().any(0) | (False if mask is None else mask.to(image.device) == 0)
        if missing.all():
            raise ValueError("No pixel of the image is known.")
        return image.masked_fill(missing, torch.nan)

    def matching(self, observed: Tensor) -> tuple["Inpainting", Tensor]:
        operator = Inpainting(self.kept)
        operator._mask = ~observed[0].isnan().any(0)
        return operator, observed.nan_to_num(0.0)

    def with_holes(self, observed: Tensor) -> tuple[ForwardOperator, Tensor]:
        return Identity(), observed.where(self.mask(observed), torch.nan)


class Masking(Inpainting):
    """Inpainting with a given mask, ``known``. It is repeated or cut for images of other sizes."""

    def __init__(self, shape: Sequence[int], kept: float) -> None:
        super().__init__(kept)
        self.known: Tensor
        self.register_buffer("known", torch.ones(tuple(shape), dtype=torch.bool))

    def arguments(self) -> dict[str, Any]:
        return {"shape": list(self.known.shape), "kept": self.kept}

    def _mask_for(self, height: int, width: int) -> Tensor:
        """Return the window of the mask whose share of holes is nearest to the one wanted."""
        repeats = -(-height // self.known.shape[0]), -(-width // self.known.shape[1])
        known, strides = self.known.cpu().repeat(repeats), (max(1, height // 4), max(1, width // 4))
        shares = F.avg_pool2d(known[None].float(), (height, width), strides)[0]
        wanted = min(self.kept, 1 - _LEAST_MISSING)
        row, column = divmod(int((shares - wanted).abs().argmin()), shares.shape[1])
        return known[row * strides[0] :, column * strides[1] :][:height, :width]

    def knows_holes(self, size: Sequence[int]) -> bool:
        return self.known.shape == tuple(size)


def _not_black(image: Tensor) -> Tensor:
    known = (image != 0).any(0)
    if doubt := _doubt(image, known):
        raise unclear_holes(doubt)
    return known


def unclear_holes(cause: str) -> ValueError:
    return ValueError(
        f"It is not clear which pixels are missing, since {cause}. Please give a mask (--mask), or "
        "make them NaN."
    )


def _doubt(image: Tensor, known: Tensor) -> str | None:
    """Say why the black pixels may not be the holes.

    Holes are scattered at random, or are scratches. Lines among scattered holes may be truly black,
    and so may any wide area.
    """
    holes = (~known).float()[None]
    share = holes.mean().item()

    def clumped(rows: int, columns: int, unlikely: float = _UNLIKELY) -> bool:
        """Whether more windows of this size are all black than chance explains."""
        if rows > len(known) or columns > known.shape[1]:
            return False
        black, area = -F.max_pool2d(-holes, (rows, columns), 1), rows * columns
        chance = black.numel() * share**area
        return bool(black.sum() > unlikely * (chance + (area * chance) ** 0.5))  # They overlap.

    lone = holes * (F.avg_pool2d(holes, 3, 1, 1) < 1.5 / 9)
    scattered = lone.sum() > holes.sum() / _UNLIKELY or not clumped(2, 2, 2)
    if any(clumped(side, side) for side in _AREAS + _LINES * bool(scattered)):
        return "the black ones form areas, which may be truly black"
    # Compression lifts some holes off zero. Few true pixels are as dark in bright surroundings.
    values = image.abs().amax(0, keepdim=True)
    around = F.avg_pool2d(values, 5, 1, 2) / F.avg_pool2d(1 - holes, 5, 1, 2)
    stray = (known & (values < _DARK) & (around > _BRIGHT)).float().mean()
    if stray > _STRAY * max(share, 1 / _UNLIKELY):
        return "many are only nearly black, as after JPEG compression"
    return None


def read_mask(path: str | os.PathLike[str]) -> Tensor:
    """Return where a file is neither zero nor transparent."""
    values, picture = read_plane(path), next(pages(Path(path)))
    known = values > values.max() / 2 if is_jpeg(Path(path)) else values != 0
    opaque = torch.from_numpy(picture.samples[..., list(picture.alpha)].all(2))
    # Holes that are cut into a black picture are still its only holes.
    return opaque & known if (opaque & known).any() or opaque.all() else opaque
