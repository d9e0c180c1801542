"""A problem's samples: how they are cut into chunks, and what a pass over them costs."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from maid_torch.runtime import work
from maid_torch.runtime.memory import free_memory
from maid_torch.runtime.plainly import Thaw, plainly, thawed
from maid_torch.runtime.precision import Float64, full_precision
from maid_torch.runtime.prepared import steady
from maid_torch.runtime.ranks import Ranks

# Entries of x in a chunk. A CPU is saturated by little; an accelerator needs more at once.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**22
_BYTES_AN_ENTRY = 4096  # what a bank of filters may need at its peak, in float64


class Samples:
    """This rank's share of the samples.

    Attributes:
        first: The index of its first sample among those of all ranks.
        home: Where x is kept between passes.
        device: Where the work is done. Chunks of x and of the data travel there.
        evaluated: The evaluations on single samples in the phase that is running.
        separable: Whether the functions take any part of the batch.
        widest: The type that certificates are computed in.
        widens: Whether the functions need help to compute in it.
        thaws: Whether they use tensors that were made in inference mode.
    """

    def __init__(
        self,
        x0: Tensor,
        data: Sequence[Tensor],
        chunk_size: int | None,
        ranks: Ranks,
        device: torch.device | str | None = None,
    ) -> None:
        self.ranks = ranks
        with ranks.together():
            _check(x0, data, chunk_size)
        self.data = tuple(data)
        self.dtype, self.home, self.shape, self.count = x0.dtype, x0.device, x0.shape, len(x0)
        self.elsewhere = device
        self.device = self.home if device is None else torch.device(device)
        counts = ranks.exchange(self.count)
        self.first, self.total = sum(counts[: ranks.rank]), sum(counts)
        self.chunk_size = int(chunk_size or max(1, _chunk_entries(self.device) // x0[0].numel()))
        self.separable = self.widens = self.thaws = False
        self.widest = self.dtype
        self.work = 0.0
        self.evaluated = 0
        self._in_inference = False

    def spans(self, divisor: int = 1) -> list[slice]:
        """Return the chunks, cut ``divisor`` times finer for passes that need more memory."""
        size = max(1, self.chunk_size // divisor) if self.separable else self.count
        return [slice(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def take(self, batch: Tensor, span: slice | Tensor) -> Tensor:
        """Return some samples of a tensor like x, as a matrix on the device."""
        part = batch[span]
        return part.reshape(len(part), -1).to(self.device)

    def put(self, batch: Tensor | None, span: slice, part: Tensor) -> Tensor:
        """Store a chunk in a tensor like x, which is made at the first and widened if need be."""
        if batch is None:
            batch = torch.empty(self.shape, dtype=part.dtype, device=self.home)
        batch = batch.to(torch.promote_types(batch.dtype, part.dtype))
        batch[span] = part.reshape(-1, *self.shape[1:])
        return batch

    def data_of(self, span: slice | Tensor) -> list[Tensor]:
        parts = (thawed(item[span]) for item in self.data)
        return [part.to(self.device) for part in parts] if self.elsewhere else list(parts)

    def arithmetic(self, dtype: torch.dtype) -> AbstractContextManager[object]:
        """Return a context in which the user's functions compute in ``dtype``."""
        widen = self.widens and dtype == torch.float64
        if self.thaws or self._in_inference:
            return _thawing(widen)
        return Float64() if widen else nullcontext()

    def charge(self, samples: int) -> None:
        """Count one evaluation on ``samples`` samples, or raise if no work is left for it."""
        work.permit((self.evaluated + samples) / self.count)
        self.evaluated += samples

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Run this rank's part of a computation, and record its work even if it fails."""
        start, self._in_inference = time.perf_counter(), torch.is_inference_mode_enabled()
        try:
            with (
                self.ranks.together(),
                plainly(),
                full_precision(self.device),
                torch.no_grad(),
                steady(),
            ):
                yield
        finally:
            evaluated, self.evaluated = self.evaluated, 0
            done = self.ranks.count(evaluated) / self.total
            self.work += done
            work.record(name, done, time.perf_counter() - start)

    def mean(self, *values: Tensor) -> list[float]:
        """Average each CPU vector of per-sample values over all samples of all ranks."""
        means: list[float] = (self.ranks.sum(torch.stack(values).sum(1)) / self.total).tolist()
        return means


def _chunk_entries(device: torch.device) -> int:
    if device.type == "cpu":
        return _CPU_CHUNK
    if (free := free_memory(device)) is None:
        return _ACCELERATOR_CHUNK
    # A power of two, so that a little more or less free memory seldom changes a run.
    return 1 << max(0, int(free / _BYTES_AN_ENTRY).bit_length() - 1)


@contextmanager
def _thawing(widen: bool) -> Iterator[None]:
    with Thaw(), Float64() if widen else nullcontext():
        yield


def _check(x0: Tensor, data: Sequence[Tensor], chunk_size: int | None) -> None:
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
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"`chunk_size` must be at least 1, not {chunk_size}.")
