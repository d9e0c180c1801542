"""The parts of a problem that the library's modules share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.lower.constants import Constant, ErrorConstants
from maid_torch.lower.energy import Energy
from maid_torch.lower.samples import Samples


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
    mu: Constant
    upper_lipschitz: Constant
    lower_lipschitz: Constant | None
    upper_convex: bool
    error_constants: ErrorConstants
    solver: str
    use_float64: bool
    max_iterations: int
    x: Tensor
    adjoint: Tensor | None = None
    probed: bool = False

    def probe(self) -> None:
        """Try the user's functions once, to see how they may be called."""

        def evaluate(span: slice, dtype: torch.dtype) -> None:
            arguments = self.x[span].to(dtype), *(item[span] for item in self.samples.data)
            self.plain_lower(*arguments)
            self.lower.gradient(*arguments)
            self.upper.gradient(*arguments)
            for constant in (self.mu, self.upper_lipschitz, self.penalty):
                if callable(constant):
                    constant()

        if not self.probed:
            with torch.no_grad():
                self.samples.probe(evaluate, self.use_float64)
            self.probed = True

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
