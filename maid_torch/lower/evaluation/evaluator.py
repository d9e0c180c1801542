"""Calls of the user's functions, by the rules that probing found, with their work counted."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from typing import TypeVar

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy, overrides, prepared_for
from maid_torch.lower.spec import Capabilities, Constant, ProblemSpec
from maid_torch.lower.variables.samples import Samples
from maid_torch.runtime import work
from maid_torch.runtime.autograd import Converting, recordable, twice_differentiable
from maid_torch.runtime.memory import is_out_of_memory
from maid_torch.runtime.precision import Float64, full_precision, without_half
from maid_torch.runtime.prepared import cached, steady
from maid_torch.runtime.sparse import Sparse

T = TypeVar("T")


class Evaluator:
    """A spec with its capabilities, for the length of one computation.

    Attributes:
        chunk_size: The samples in a chunk. :meth:`within_memory` may lower it.
        evaluated: The evaluations on single samples in the phase that is running.
        uncertified: Whether solves trust the type of x, and so prove nothing.
    """

    def __init__(
        self,
        spec: ProblemSpec,
        capabilities: Capabilities,
        chunk_size: int,
        meter: work.Meter,
        uncertified: bool = False,
    ) -> None:
        self.spec, self.samples, self.capabilities = spec, spec.samples, capabilities
        self.chunk_size = chunk_size
        self.evaluated = 0
        self._meter = meter
        self.uncertified = uncertified
        self._widened, self._only_x, self._prepaid = spec.copies.renewed(), False, False
        self._planned = (budget := work.budget()) and budget / self.samples.work(1)
        self._inference = capabilities.inference or torch.is_inference_mode_enabled()

    @contextmanager
    def phase(self, name: str, only_x: bool = False) -> Iterator[None]:
        """Run this rank's part of a computation, and record its work even if it fails.

        ``only_x`` promises that it takes no derivative in the hyperparameters.
        """
        samples, began, self._only_x = self.samples, time.perf_counter(), only_x
        try:
            with samples.ranks.together(), self.environment(), steady(join=True):
                yield
        finally:
            evaluated, self.evaluated, self._only_x = self.evaluated, 0, False
            done = samples.work(samples.ranks.count(evaluated))
            with self._meter.running():
                work.record(name, done, time.perf_counter() - began)

    @contextmanager
    def environment(self) -> Iterator[None]:
        """Set PyTorch's switches as every call of the user's functions needs them."""
        precision = full_precision(self.samples.device, self.capabilities.cudnn_flags)
        # A certificate in float64 takes no fast path of a GPU in any case.
        narrow = self.capabilities.widest != torch.float64 and not (
            self._prepaid or self.uncertified
        )
        with (
            twice_differentiable(),
            precision,
            work.among(0 if narrow else self._planned),
            torch.no_grad(),
        ):
            yield

    def prepaid(self, samples: Samples) -> "Evaluator":
        """Return an evaluator on other samples, whose work its caller knows and charges."""
        other = copy(self)
        other.samples, other._prepaid = samples, True
        return other

    @contextmanager
    def free(self) -> Iterator[None]:
        """Let this block's evaluations count as no work."""
        evaluated = self.evaluated
        try:
            with work.unmetered():
                yield
        finally:
            self.evaluated = evaluated

    def charge(self, count: int) -> None:
        """Count one evaluation on ``count`` samples, or raise if no work is left for it."""
        passes = 0.0 if self._prepaid else (self.evaluated + count) / self.samples.count
        work.permit(passes * self.samples.work(self.samples.total))
        self.evaluated += count

    def spans(self, divisor: int = 1) -> list[slice]:
        """Return the chunks, cut ``divisor`` times finer for passes that need more memory."""
        count = self.samples.count
        size = max(1, self.chunk_size // divisor) if self.capabilities.separable else count
        return [slice(i, min(i + size, count)) for i in range(0, count, size)]

    def within_memory(self, sweep: Callable[[], T]) -> T:
        """Run a pass over this rank's chunks, and halve them for as long as memory runs out."""
        while True:
            try:
                return sweep()
            except (RuntimeError, MemoryError) as error:
                size = min(self.chunk_size, self.samples.count)
                if not (is_out_of_memory(error) and self.capabilities.separable and size > 1):
                    raise
            self.chunk_size = size // 2

    def precisions(self, dtype: torch.dtype) -> list[torch.dtype]:
        """Return the types that a solve goes through: its own, and then that of certificates."""
        return list(dict.fromkeys([dtype, torch.promote_types(dtype, self.capabilities.widest)]))

    def wide(self, batch: Tensor, span: slice) -> Tensor:
        """Return some samples of a tensor like x, as a matrix of the widest type on the device."""
        return self.samples.take(batch, span).to(self.capabilities.widest)

    def data_for(self, energy: Energy, span: slice | Tensor, dtype: torch.dtype) -> list[Tensor]:
        """Return what the methods of ``energy`` get after an x of this type, for some samples."""
        if not overrides(energy, "prepare"):
            return self.samples.data_of(span)

        def build() -> list[Tensor]:
            data = self.samples.data_of(span)  # Cut first, or all would be widened.
            count = len(span) if isinstance(span, Tensor) else span.stop - span.start
            with self.arithmetic(dtype):
                return list(prepared_for(count, energy.prepare, *data))

        wide = self.capabilities.widens and dtype == torch.float64
        # A graph is large. That of a single chunk is still there when the adjoint needs it.
        graph = not self._only_x or self.chunk_size >= self.samples.count
        return cached((energy.prepare, self.samples, wide), build, part=span, graph=graph)

    def arithmetic(self, dtype: torch.dtype) -> AbstractContextManager[object]:
        """Return a context in which the user's functions compute in ``dtype``."""
        widen = self.capabilities.widens and dtype == torch.float64
        modes: list[AbstractContextManager[object]] = (
            [Converting(recordable)] if self._inference else []
        )
        modes += [Float64(self._widened)] if widen else []
        modes += [Sparse(self.spec.matrices, widen)] if self.capabilities.sparse else []
        modes += [Converting(without_half)] if self.capabilities.halves else []
        return _nested(modes) if len(modes) > 1 else modes[0] if modes else nullcontext()

    def constant(self, constant: Constant | None) -> Tensor:
        """Return a constant or the penalty at today's hyperparameters, and zero for ``None``."""
        with self.arithmetic(self.capabilities.widest):
            value = constant() if callable(constant) else constant
        if not isinstance(value, Tensor):
            return torch.tensor(value or 0.0, dtype=torch.float64, device="cpu")
        if value.numel() != 1:
            raise ValueError(
                "`mu`, `penalty` and the Lipschitz constants must be single numbers, but one has "
                f"shape {tuple(value.shape)}."
            )
        return value.reshape(())


@contextmanager
def _nested(contexts: list[AbstractContextManager[object]]) -> Iterator[None]:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        yield
