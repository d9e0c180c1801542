"""A problem's samples: where they are kept, and how parts of them reach the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor

from maid_torch.runtime.autograd import recordable
from maid_torch.runtime.memory import chunk_entries
from maid_torch.runtime.ranks import Ranks

Span = TypeVar("Span", bound=slice | Tensor)


@dataclass(frozen=True, eq=False)
class Samples:
    """This rank's share of the samples."""

    data: tuple[Tensor, ...]
    shape: torch.Size  # of x
    dtype: torch.dtype
    home: torch.device  # where x is kept between passes
    elsewhere: torch.device | None  # where the work is done, if not there
    ranks: Ranks
    first: int  # the index of its first sample among those of all ranks
    total: int  # the samples of all ranks
    unit: int | None  # the samples in a unit of work, if not all

    @classmethod
    def of(
        cls,
        x0: Tensor,
        data: Sequence[Tensor],
        ranks: Ranks,
        device: torch.device | str | None,
        unit: int | None = None,
    ) -> "Samples":
        with ranks.together():
            _check(x0, data)
        counts = ranks.exchange(len(x0))
        elsewhere = None if device is None else torch.device(device)
        places = sum(counts[: ranks.rank]), sum(counts)
        return cls(tuple(data), x0.shape, x0.dtype, x0.device, elsewhere, ranks, *places, unit)

    @property
    def count(self) -> int:
        return self.shape[0]

    @property
    def device(self) -> torch.device:
        return self.elsewhere or self.home

    def work(self, evaluations: float) -> float:
        """Return the work of so many evaluations on single samples."""
        return evaluations / (self.unit or self.total)

    def default_chunk_size(self) -> int:
        return max(1, chunk_entries(self.device) // self.shape[1:].numel())

    def kept(self, batch: Tensor) -> Tensor:
        """Return a copy of a tensor like x, to keep between passes."""
        with torch.inference_mode(False):
            return batch.detach().to(self.home, copy=True)

    def check_shape(self, x: Tensor, name: str) -> None:
        if x.shape != self.shape:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but `x0` has {tuple(self.shape)}."
            )

    def take(self, batch: Tensor, span: slice | Tensor) -> Tensor:
        """Return some samples of a tensor like x, as a matrix on the device."""
        part = batch[placed(span, batch)]
        return part.reshape(len(part), -1).to(self.device)

    def put(self, batch: Tensor | None, span: slice, part: Tensor) -> Tensor:
        """Store a chunk in a tensor like x, which is made at the first and widened if need be."""
        if batch is None:
            batch = torch.empty(self.shape, dtype=part.dtype, device=self.home)
        batch = batch.to(torch.promote_types(batch.dtype, part.dtype))
        batch[span] = part.reshape(-1, *self.shape[1:])
        return batch

    def data_of(self, span: slice | Tensor) -> list[Tensor]:
        """Return some samples' data on the device, with a graph to those that are trainable."""
        with torch.enable_grad():
            return [recordable(item[placed(span, item)]).to(self.device) for item in self.data]

    def mean(self, *values: Tensor) -> list[float]:
        """Average each CPU vector of per-sample values over all samples of all ranks."""
        means: list[float] = (self.ranks.sum(torch.stack(values).sum(1)) / self.total).tolist()
        return means


def placed(span: Span, batch: Tensor) -> Span:
    """Send an index to the device of ``batch``. Indexing would send it too, but would wait."""
    if isinstance(span, Tensor):
        return cast(Span, span.to(batch.device, non_blocking=not batch.is_mps))
    return span


def _check(x0: Tensor, data: Sequence[Tensor]) -> None:
    if x0.numel() == 0:
        raise ValueError(
            f"`x0` has shape {tuple(x0.shape)}, but its first axis must count one or more samples."
        )
    if not x0.isfinite().all():
        raise ValueError("`x0` is not finite: it holds NaN or infinity.")
    for i, item in enumerate(data):
        if item.shape[:1] != x0.shape[:1]:
            raise ValueError(
                f"`data[{i}]` has shape {tuple(item.shape)}, but its first axis must count the "
                f"{len(x0)} samples of `x0`. Let the functions close over what samples share."
            )
