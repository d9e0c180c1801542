"""A problem as its user stated it, and what trying its functions showed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy
from maid_torch.lower.variables.samples import Samples
from maid_torch.lower.variables.stream import Stream
from maid_torch.lower.variables.terms import Terms
from maid_torch.runtime.autograd import leaves_of
from maid_torch.runtime.precision import Copies
from maid_torch.runtime.sparse import Matrices

Constant = float | Tensor | Callable[[], float | Tensor]


@dataclass(frozen=True)
class ErrorConstants:
    """The constants in the bound ω, valid for every sample. One left as ``None`` is estimated.

    ω only steers the accuracy and decides convergence. The descent guarantee does not use it.

    It holds numbers for ``BilevelProblem(..., error_constants=...)``, and returns nothing itself.

    Attributes:
        mixed_norm: ‖J‖, the norm of the lower level's mixed second derivative.
        mixed_lipschitz: L_J, the Lipschitz constant of J in x.
        inverse_hessian_lipschitz: L_{H⁻¹}, that of the lower level's inverse Hessian.
        direct_lipschitz: That of the upper loss's own gradient in the hyperparameters, which is
            zero when the loss depends on them only through x.

    Example:
        >>> ErrorConstants(mixed_norm=2.0).mixed_lipschitz is None
        True
    """

    mixed_norm: float | None = None
    mixed_lipschitz: float | None = None
    inverse_hessian_lipschitz: float | None = None
    direct_lipschitz: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"`{name}` must be finite and not negative, not {value}.")


class Source(NamedTuple):
    """A trainable tensor that a constant was computed from, and its value at the time."""

    constant: str
    tensor: Tensor
    value: Tensor


def sources_of(**constants: Constant | None) -> tuple[Source, ...]:
    """Return what the constants were computed from. A parameter, or a view of one, moves along."""
    return tuple(
        Source(name, leaf, leaf.detach().clone())
        for name, constant in constants.items()
        if isinstance(constant, Tensor)
        for leaf in leaves_of(constant)
        if leaf is not constant._base
    )


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    """The two levels, their data, constants and options. :class:`BilevelProblem` describes them."""

    samples: Samples
    lower: Energy
    plain_lower: Energy  # the same, by autograd alone
    upper: Energy
    penalty: Callable[[], Tensor] | None
    mu: Constant | None
    upper_lipschitz: Constant | None
    terms: Terms
    to_user_layout: Callable[[Tensor], Any]
    lower_lipschitz: Constant | None
    upper_convex: bool
    error_constants: ErrorConstants
    solver: str
    use_float64: bool
    max_iterations: int
    sources: tuple[Source, ...]
    convex: bool
    chunk_size: int | None  # as the user gave it
    stream: Stream | None = None  # of the samples for minibatches, if not `samples`
    matrices: Matrices = field(default_factory=Matrices)  # forms of those that the functions use
    copies: Copies = field(default_factory=Copies)  # of their large float32 constants
    layer: bool = False  # whether there is no loss, and the minimiser is wanted with its graph
    trusted: bool = True  # whether the constants that were given are true bounds

    @property
    def proved(self) -> bool:
        return self.trusted and self.mu is not None and self.upper_lipschitz is not None

    def floor(self, mu: float) -> float:
        """Return the curvature below which the problem is at fault. An estimate may be undercut."""
        return 0.0 if self.mu is None else mu


FLOPS = 30
"""The multiplications that matrix arithmetic does in the time that it takes to read a number."""


@dataclass(frozen=True)
class Capabilities:
    """How the functions may be called.

    Attributes:
        widest: The type that certificates are computed in.
        separable: Whether the functions take any part of the batch.
        widens: Whether they need help to compute in float64.
        inference: Whether they use tensors that were made in inference mode.
        halves: Whether they use tensors of half precision that were made under autocast.
        cudnn_flags: Whether they call ``torch.backends.cudnn.flags``.
        sparse: Whether they multiply by sparse matrices.
        traffic: About how many numbers an iteration reads for each sample.
        overhead: The cost of launching its operators, as a count of numbers too.
        block: How many Hessian-vector products of one sample fit into one pass, or 1 for no blocks.
        marginal: What each further product in such a block costs, in the same numbers.
    """

    widest: torch.dtype
    separable: bool = False
    widens: bool = False
    inference: bool = False
    halves: bool = False
    cudnn_flags: bool = False
    sparse: bool = False
    traffic: float = 0.0
    overhead: float = 0.0
    block: int = 1
    marginal: float = 0.0

    def iteration(self, count: int) -> float:
        """Return the cost of one product for each sample in a chunk of ``count``."""
        return self.overhead / count + self.traffic

    def share(self, count: int) -> float:
        """Return the part of that which a product costs in a block."""
        if (size := self.block // count) < 2:
            return 1.0
        return min(1.0, 1 / size + self.marginal / self.iteration(count))


class Hyperparameters(Protocol):
    """θ as one float64 vector, in units of the outer iteration's choosing."""

    tensors: Sequence[Tensor]
    units: Tensor
    low: Tensor  # the bounds
    high: Tensor

    def read(self) -> Tensor: ...

    def write(self, theta: Tensor) -> None: ...

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        """Return a flat view of a vector for each tensor."""

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest point within the bounds that the tensors can hold exactly."""

    def gradient(self, scalar: Tensor) -> Tensor | None:
        """Differentiate ``scalar``. Return ``None`` if it depends on no parameter."""

    def derivative(self, scalar: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative of ``scalar`` along ``direction``, itself differentiable."""
