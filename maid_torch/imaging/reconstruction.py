"""The lower level of an imaging problem."""

import math

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import diagonal_operator, periodic_operator, turned
from maid_torch.imaging.operators import ForwardOperator, Physics, as_operator
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.lower.energy import Energy
from maid_torch.solvers.preconditioners import PAIRS, Preconditioner
from maid_torch.solvers.rows import Operator

_MID_GREY = 0.5
_DENOISING_PAIRS = 3  # Preconditioned denoising takes few, cheap iterations. Deblurring needs more.
_EVENING = 0.35  # A half would even out the stiffness, but that moves as the solve goes on.
_COSINE_SIDE = 128  # In larger images a wrong border costs less than the basis's matrices do.


class Reconstruction(nn.Module, Energy):
    """``½‖A x − y‖² + weight · regularizer(x) + ½ damping ‖x − ½‖²``, for the first datum y.

    Args:
        regularizer: A convex regulariser, or for denoising a weakly convex one.
        operator: A, or a deepinv ``LinearPhysics``. By default the identity, for denoising.
        damping: The weight of the pull towards mid-grey. Where A has a null space, this alone
            makes the energy strongly convex.
        weight: If given, the regulariser has a weight that is learned from this value on. The
            energy then need not be convex, and a result is a local minimum.
    """

    def __init__(
        self,
        regularizer: Regularizer,
        operator: ForwardOperator | Physics | None = None,
        damping: float = 0.0,
        *,
        weight: float | None = None,
    ) -> None:
        super().__init__()
        self.regularizer = regularizer
        self.operator = as_operator(operator)
        self.damping = damping
        self.calibration = 1.0  # what the noise estimator reads of the training noise, as a factor
        self.log_weight: nn.Parameter | None = None
        if weight is not None:
            if not (0 < weight < math.inf and 0 <= damping < math.inf):
                raise ValueError(
                    f"`weight` must be positive and `damping` not negative, and both finite. They "
                    f"are {weight} and {damping}."
                )
            self.log_weight = nn.Parameter(torch.tensor(math.log(weight)))
            return
        if regularizer.concavity and damping >= 0 and not self.mu > 0:
            raise ValueError(
                f"{type(regularizer).__name__} has curvature down to −{regularizer.concavity:g}, "
                f"and the rest of the energy only {self.operator.floor + damping:g}, so their sum "
                "is not strongly convex. Give a `weight` to follow a local minimum, or choose a "
                "convex regulariser."
            )
        if not (0 <= damping < math.inf and self.mu > 0):
            raise ValueError(
                f"`damping` is {damping}. It must be positive where the operator has a null space, "
                "and is never negative: try 1e-3."
            )

    def with_operator(self, operator: ForwardOperator) -> "Reconstruction":
        """Return a reconstruction that shares our regulariser."""
        weight = None if self.log_weight is None else 1.0
        other = Reconstruction(self.regularizer, operator, self.damping, weight=weight)
        other.calibration, other.log_weight = self.calibration, self.log_weight
        return other

    @property
    def mu(self) -> float:
        """The strong convexity constant, whatever the weights. It is 0 where there is none."""
        if self.log_weight is not None and self.regularizer.concavity:
            return 0.0
        return self.operator.floor + self.damping - self.regularizer.concavity

    def _weighted(self, term: Tensor) -> Tensor:
        return term if self.log_weight is None else self.log_weight.exp() * term

    def _quadratic(self, x: Tensor, observed: Tensor) -> Tensor:
        energy = self.operator.misfit(x, observed)
        if self.damping:
            energy = energy + 0.5 * self.damping * (x - _MID_GREY).square().sum((1, 2, 3))
        return energy

    def forward(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._quadratic(x, data[0]) + self._weighted(self.regularizer(x))

    @torch.no_grad()
    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._quadratic(x, data[0]) + self._weighted(self.regularizer.without_graph(x))

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._quadratic_gradient(x, data[0]) + self._weighted(self.regularizer.gradient(x))

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        regularizer = self.regularizer.hessian(x)

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            total = self.operator.gram(v) + self._weighted(regularizer(v))
            return total.add_(v, alpha=self.damping) if self.damping else total

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        quadratic = (self._quadratic_gradient(x, data[0]) * v).sum()
        return quadratic + self._weighted(self.regularizer.slope(x, v))

    @torch.no_grad()
    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator | None:
        if (inverse := self._channel_by_channel(x)) is None:
            return None
        pairs = _DENOISING_PAIRS if self.mu >= 1 else PAIRS
        if (axes := self.regularizer.colour_axes(x)) is None:
            return Preconditioner(inverse, pairs)
        return Preconditioner(lambda v: turned(inverse(turned(v, axes)), axes.T), pairs)

    def _channel_by_channel(self, x: Tensor) -> Operator | None:
        """Return a filter that undoes the Hessian, between scalings that even out the stiffness."""
        if (spectrum := self.regularizer.spectrum(x)) is None:
            return None
        operator = diagonal_operator if max(x.shape[2:]) <= _COSINE_SIDE else periodic_operator
        quadratic = self.operator.spectrum(x) + self.damping
        inverse = operator((self._weighted(spectrum) + quadratic).reciprocal_())
        if (stiffness := self.regularizer.stiffness(x)) is not None:
            typical = quadratic.mean() if isinstance(quadratic, Tensor) else quadratic
            stiffness = self._weighted(stiffness) + typical
            scales = (stiffness.mean((2, 3), keepdim=True) / stiffness).pow_(_EVENING)
            return lambda v: scales * inverse(scales * v)
        return inverse

    def _quadratic_gradient(self, x: Tensor, observed: Tensor) -> Tensor:
        gradient = self.operator.misfit_gradient(x, observed)
        return gradient.add(x - _MID_GREY, alpha=self.damping) if self.damping else gradient
