"""The parts of a problem that the library's modules share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk
from maid_torch.lower.constants import Constant, ErrorConstants
from maid_torch.lower.energy import Energy
from maid_torch.lower.faces import FaceChunk, Term
from maid_torch.lower.pacing import Pace
from maid_torch.lower.samples import Samples
from maid_torch.runtime.memory import is_out_of_memory

T = TypeVar("T")


class Weakest(NamedTuple):
    """The least curvature at the last solution, and its direction in each sample."""

    curvature: float
    direction: Tensor


@dataclass(eq=False)
class Levels:
    """The two levels, their constants and the warm starts. See :class:`BilevelProblem`.

    The warm starts ``x`` and ``adjoint`` are replaced and never written in place, so a reference
    to one is a snapshot.
    """

    samples: Samples
    lower: Energy
    plain_lower: Energy  # the same, by autograd alone
    upper: Energy
    penalty: Callable[[], Tensor] | None
    mu: Constant | None
    upper_lipschitz: Constant | None
    term: Term | None
    present: Callable[[Tensor], Any]  # x as the user has it
    lower_lipschitz: Constant | None
    upper_convex: bool
    error_constants: ErrorConstants
    solver: str
    use_float64: bool
    max_iterations: int
    x: Tensor
    adjoint: Tensor | None = None
    weakest: Weakest | None = None
    trusted: bool = True  # whether the constants that were given are true bounds
    paces: dict[int, Pace] = field(default_factory=dict)
    probed: bool = False  # whether the functions have been tried
    solved: bool = False  # whether a first solution has been checked
    checked: frozenset[int] = frozenset()  # the parameters in which their derivatives have been

    @property
    def proved(self) -> bool:
        return self.trusted and self.mu is not None and self.upper_lipschitz is not None

    def floor(self, mu: float) -> float:
        """Return the curvature below which the problem is at fault. An estimate may be undercut."""
        return 0.0 if self.mu is None else mu

    def chunk(self, span: slice | Tensor, plain: bool = False) -> Chunk:
        """Return the lower level on some samples: if ``plain``, with autograd's derivatives."""
        energy = self.plain_lower if plain else self.lower
        if self.term is None:
            return Chunk(energy, self.samples, span)
        return FaceChunk(energy, self.samples, span, self.term)

    def within_memory(self, sweep: Callable[[], T]) -> T:
        """Run a pass over this rank's chunks, and halve them for as long as memory runs out."""
        samples = self.samples
        while True:
            try:
                return sweep()
            except (RuntimeError, MemoryError) as error:
                size = min(samples.chunk_size, samples.count)
                if not (is_out_of_memory(error) and samples.separable and size > 1):
                    raise
            samples.chunk_size, self.paces = size // 2, {}

    def evaluate(self, constant: Constant | None) -> Tensor:
        """Return a constant or the penalty at today's hyperparameters, and zero for ``None``."""
        with self.samples.arithmetic(self.samples.widest):
            value = constant() if callable(constant) else constant
        if not isinstance(value, Tensor):
            return torch.tensor(value or 0.0, dtype=torch.float64, device="cpu")
        if value.numel() != 1:
            raise ValueError(
                "`mu`, `penalty` and the Lipschitz constants must be single numbers, but one has "
                f"shape {tuple(value.shape)}."
            )
        return value.reshape(())
