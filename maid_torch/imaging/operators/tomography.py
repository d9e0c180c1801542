"""Parallel-beam tomography, by Joseph's method (IEEE Trans. Med. Imaging, 1982).

A ray crosses each row of pixels, or each column if it runs more across than down, and interpolates
between the two pixels beside it. The adjoint spreads by the same weights, so it is exact.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.operators.base import ForwardOperator
from maid_torch.runtime.autograd import linear
from maid_torch.runtime.memory import free_memory, host_memory
from maid_torch.solvers.rows import Operator

_AT_ONCE = 2**22  # products of a weight and a pixel


class ParallelBeam(ForwardOperator):
    """Line integrals of square images, laid out as ``skimage.transform.radon(x, degrees).T``.

    Args:
        size: The image's side.
        degrees: The angle of each view.
        centre: The detector, counted from 0, on which the axis of rotation falls.
        detectors: How many there are. By default ``size``, and the image is then taken to be zero
            outside the circle that all views see.
    """

    most_stored = 1 / 3
    """The share of the memory that the matrix may take. Without it, a product is far slower."""

    def __init__(
        self,
        size: int,
        degrees: Sequence[float],
        centre: float | None = None,
        detectors: int | None = None,
    ) -> None:
        super().__init__()
        self.size, self.degrees, self.detectors = size, list(degrees), detectors or size
        self.centre, self._circle = self.detectors // 2 if centre is None else centre, not detectors
        self._stored: dict[tuple[torch.dtype, torch.device], list[Operator]] = {}

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != (self.size, self.size):
            raise ValueError(f"This scan is of {self.size}×{self.size} pixels, not {x.shape[-2:]}.")
        return linear(x, self._projected, partial(self._projected, transposed=True))

    def adjoint(self, y: Tensor) -> Tensor:
        return linear(y, partial(self._projected, transposed=True), self._projected)

    def _projected(self, v: Tensor, transposed: bool = False) -> Tensor:
        shape = (self.size, self.size) if transposed else (len(self.degrees), self.detectors)
        with torch._C.DisableTorchFunction():  # The type of v is the one to compute in.
            planes = v.reshape(-1, v.shape[-2:].numel())
            return self.product(planes, transposed).reshape(*v.shape[:-2], *shape).clone()

    def visible(self, x: Tensor) -> Tensor:
        return x * self._inside(x.device) if self._circle else x

    def first_guess(self, observed: Tensor) -> Tensor:
        """Return the filtered back-projection."""
        from skimage.transform import iradon

        views, shift = observed.detach().cpu().double().flatten(0, 1).numpy(), self.centre
        places = np.arange(self.detectors) - self.detectors // 2 + shift
        views = np.apply_along_axis(
            lambda view: np.interp(places, np.arange(len(view)), view, 0, 0), 2, views
        )
        images = [iradon(v.T, self.degrees, self.size, circle=self._circle) for v in views]
        return torch.tensor(np.stack(images)).unflatten(0, observed.shape[:2]).to(observed)

    def product(self, planes: Tensor, transposed: bool) -> Tensor:
        """Multiply a plane a row by the matrix or its transpose."""
        if (planes.dtype, planes.device) in self._stored or self._fits(planes):
            return self._matrices(planes)[transposed](planes)
        if not transposed:
            return torch.cat([(planes[:, i] * w).sum(2) for i, w in self._rays(planes)], 1)
        images, first = planes.new_zeros(len(planes), self.size**2), 0
        for pixels, weights in self._rays(planes):
            rays, first = planes[:, first : first + len(pixels), None], first + len(pixels)
            images.index_add_(1, pixels.flatten(), (rays * weights).flatten(1))
        return images

    def _fits(self, like: Tensor) -> bool:
        """Whether the matrix and its transpose may be stored, with an index for each weight."""
        size = 4 * len(self.degrees) * self.detectors * self.size * (4 + like.element_size())
        rooms = host_memory()[0], free_memory(like.device) or math.inf
        return not like.is_mps and size <= self.most_stored * min(rooms)

    def _inside(self, device: torch.device) -> Tensor:
        places = torch.arange(self.size, device=device) - self.size // 2
        return places[:, None].square() + places.square() <= (self.size // 2) ** 2

    def _rays(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield for some views at a time the pixels of each ray, and their weights."""
        size, middle, device = self.size, self.size // 2, like.device
        steps = torch.arange(size, device=device)
        offsets = torch.arange(self.detectors, device=device).to(like) - self.centre
        count = max(1, _AT_ONCE // (2 * size * self.detectors * max(1, len(like))))
        inside = self._inside(device)
        for first in range(0, len(self.degrees), count):
            angles = torch.tensor(self.degrees[first : first + count], device="cpu").deg2rad()
            across, down = (v.to(like).view(-1, 1, 1, 1) for v in (angles.cos(), -angles.sin()))
            steep = across.abs() >= down.abs()  # The offset is across · column + down · row.
            major, minor = across.where(steep, down), down.where(steep, across)
            crossing = (offsets[:, None, None] - minor * (steps - middle)[:, None]) / major + middle
            beside = crossing.floor() + torch.arange(2, device=device)
            weights = (1 - (crossing - beside).abs()) / major.abs()
            weights, beside = weights * ((beside >= 0) & (beside < size)), beside.long()
            beside, along = beside.clamp_(0, size - 1), steps[:, None]
            pixels = torch.where(steep, along * size + beside, beside * size + along)
            weights = weights * inside.flatten()[pixels] if self._circle else weights
            yield pixels.reshape(-1, 2 * size), weights.reshape(-1, 2 * size)

    def _matrices(self, like: Tensor) -> list[Operator]:
        def by_rows(pixels: Tensor, weights: Tensor) -> Any:
            starts = np.arange(len(pixels) + 1) * pixels.shape[1]
            parts = weights.numpy().ravel(), pixels.numpy().ravel(), starts
            part = scipy.sparse.csr_matrix(parts, (len(pixels), self.size**2))
            part.eliminate_zeros()
            return part

        if (key := (like.dtype, like.device)) not in self._stored:
            host = torch.empty(0, dtype=like.dtype, device="cpu")
            matrix = scipy.sparse.vstack([by_rows(*rays) for rays in self._rays(host)], "csr")
            matrix.sort_indices()
            pair = matrix, matrix.T.tocsr()
            self._stored[key] = [_multiplication(each, like.device) for each in pair]
        return self._stored[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stored": {}}


def _multiplication(matrix: Any, device: torch.device) -> Operator:
    """Return the product of SciPy's sparse ``matrix`` with vectors that are rows."""
    parts = matrix.indptr, matrix.indices, matrix.data
    starts, columns, values = (torch.from_numpy(part).to(device) for part in parts)
    if device.type != "cpu":
        # This is one launch for all vectors, and sums in a fixed order, which cuSPARSE does not.
        options: Any = {"mode": "sum", "per_sample_weights": values, "include_last_offset": True}
        return lambda v: F.embedding_bag(columns, v.T.contiguous(), starts, **options).T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        rows = torch.sparse_csr_tensor(
            starts, columns, values, matrix.shape, device=device, check_invariants=False
        )
    return lambda vectors: torch.stack([rows @ vector.contiguous() for vector in vectors])


class SimulatedScan(ParallelBeam):
    """Even views of a whole patch, scaled so that a pixel's squared weights add up to about one.

    Calling it returns sinograms, with a row for each view.

    Example:
        >>> SimulatedScan(size=16, views=5)(torch.rand(2, 1, 16, 16)).shape
        torch.Size([2, 1, 5, 23])
    """

    def __init__(self, size: int, views: int) -> None:
        degrees = [180 * view / views for view in range(views)]
        super().__init__(size, degrees, detectors=math.ceil(math.sqrt(2) * size))
        self._gain = math.sqrt(1.5 / views)

    def arguments(self) -> dict[str, Any]:
        return {"size": self.size, "views": len(self.degrees)}

    def product(self, planes: Tensor, transposed: bool) -> Tensor:
        return self._gain * super().product(planes, transposed)

    def first_guess(self, observed: Tensor) -> Tensor:
        return super().first_guess(observed) / self._gain

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (torch.linspace(0, 0.5, size, device=x.device).to(x) for size in x.shape[2:])
        return 1.5 / math.pi / down[:, None].hypot(across).clamp(min=0.5 / self.size)

    def marked(self, image: Tensor, mask: Tensor | None) -> Tensor:
        raise ValueError(
            "This model is for CT. Give it to `maid-torch reconstruct ct` as --model, or in Python "
            "to `reconstruct`."
        )
