"""A problem's samples: how they are cut into chunks, and what a pass over them costs."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from maid_torch.runtime import work
from maid_torch.runtime.precision import Float64, full_precision
from maid_torch.runtime.ranks import Ranks

# Entries of x in a chunk. A CPU is saturated by little; an accelerator needs more at once.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**22


class Samples:
    """This rank's share of the samples."""

    def __init__(
        self, x0: Tensor, data: Sequence[Tensor], chunk_size: int | None, ranks: Ranks
    ) -> None:
        self.ranks = ranks
        with ranks.together():
            _check(x0, data, chunk_size)
        self.data = tuple(data)
        self.dtype, self.device, self.shape, self.count = x0.dtype, x0.device, x0.shape, len(x0)
        self.total = sum(ranks.exchange(self.count))
        self.separable = bool(data)  # Without data, the functions close over the whole batch.
        entries = _CPU_CHUNK if x0.is_cpu else _ACCELERATOR_CHUNK
        self.chunk_size = chunk_size or max(1, entries // x0[0].numel())
        self.widest = self.dtype
        self.work = 0.0
        self._widens = False
        self._evaluated = 0

    def spans(self, divisor: int = 1) -> list[slice]:
        """Return the chunks, cut ``divisor`` times finer for passes that need more memory."""
        size = max(1, self.chunk_size // divisor) if self.separable else self.count
        return [slice(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def arithmetic(self, dtype: torch.dtype) -> AbstractContextManager[object]:
        """Return a context in which the user's functions compute in ``dtype``."""
        return Float64() if self._widens and dtype == torch.float64 else nullcontext()

    def probe(self, evaluate: Callable[[slice, torch.dtype], object], use_float64: bool) -> None:
        """Find out whether the user's functions take part of the batch, and run in float64."""
        span = slice(0, 1)
        if self.separable:
            try:
                evaluate(span, self.dtype)
            except (RuntimeError, ValueError, IndexError):
                self.separable = False  # They close over something with a value for each sample.
        if not self.separable:
            span = slice(0, self.count)
            evaluate(span, self.dtype)
        if not use_float64 or self.device.type == "mps":
            return
        try:
            with Float64() as mode:
                evaluate(span, torch.float64)
        except RuntimeError as error:
            if not re.search("double|float|dtype", str(error), re.IGNORECASE):
                raise
            warnings.warn(
                f"The problem does not run in float64 ({error}), so it stays in {self.dtype}. "
                "Pass use_float64=False to silence this.",
                stacklevel=2,
            )
        else:
            self.widest, self._widens = torch.float64, mode.widened

    def charge(self, samples: int) -> None:
        """Count one evaluation on ``samples`` samples, or raise if no work is left for it."""
        work.permit((self._evaluated + samples) / self.count)
        self._evaluated += samples

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Run this rank's part of a computation, and record its work even if it fails."""
        start = time.perf_counter()
        try:
            with self.ranks.together(), full_precision(self.device), torch.no_grad():
                yield
        finally:
            evaluated = torch.tensor(self._evaluated, device="cpu")
            self._evaluated = 0
            done = self.ranks.sum(evaluated).item() / self.total
            self.work += done
            work.record(name, done, time.perf_counter() - start)

    def mean(self, *values: Tensor) -> list[float]:
        """Average each CPU vector of per-sample values over all samples of all ranks."""
        means: list[float] = (self.ranks.sum(torch.stack(values).sum(1)) / self.total).tolist()
        return means


def _check(x0: Tensor, data: Sequence[Tensor], chunk_size: int | None) -> None:
    if not isinstance(x0, Tensor) or x0.dtype not in (torch.float32, torch.float64):
        found = x0.dtype if isinstance(x0, Tensor) else type(x0).__name__
        raise TypeError(f"`x0` must be a float32 or float64 tensor, not {found}.")
    if x0.ndim == 0 or x0.numel() == 0:
        raise ValueError(
            f"`x0` has shape {tuple(x0.shape)}, but its first axis must count one or more samples."
        )
    if not x0.isfinite().all():
        raise ValueError("`x0` is not finite: it holds NaN or infinity.")
    for i, item in enumerate(data):
        if not isinstance(item, Tensor):
            raise TypeError(f"`data[{i}]` must be a tensor, not {type(item).__name__}.")
        if item.shape[:1] != x0.shape[:1]:
            raise ValueError(
                f"`data[{i}]` has shape {tuple(item.shape)}, but its first axis must count the "
                f"{len(x0)} samples of `x0`. Let the functions close over what samples share."
            )
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"`chunk_size` must be at least 1, not {chunk_size}.")
