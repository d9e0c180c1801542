"""The lower level of an imaging problem."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import diagonal_operator, periodic_operator, turned
from maid_torch.imaging.fidelity import Fidelity, OwnTerm, Squares
from maid_torch.imaging.operators import ForwardOperator, Physics, as_operator
from maid_torch.imaging.regularizers import Regularizer, require_regularizer
from maid_torch.lower.energy import Energy, overrides, prepared_for
from maid_torch.solvers.preconditioners import PAIRS, Preconditioner
from maid_torch.solvers.rows import Operator

LOCAL = (
    "This energy is not convex, or not known to be strongly so: each solve follows a local "
    "minimum, and nothing is proved."
)

_DENOISING_PAIRS = 3  # Preconditioned denoising takes few, cheap iterations. Deblurring needs more.
_EVENING = 0.35  # A half would even out the stiffness, but that moves as the solve goes on.
_COSINE_SIDE = 128  # In larger images a wrong border costs less than the basis's matrices do.


class Reconstruction(nn.Module, Energy):
    """``½‖A x − y‖² + weight · regularizer(x) + ½ damping ‖x − ½‖²``, for the first datum y.

    Calling it with images x and measurements y returns an energy for each image. It serves as the
    ``lower`` of a :class:`~maid_torch.BilevelProblem`.

    Args:
        regularizer: If the whole energy is not strongly convex with it, a result is a local
            minimum, and nothing is proved.
        operator: A, or a deepinv ``LinearPhysics``. By default the identity, for denoising.
        damping: The weight of the pull towards mid-grey. Where A has a null space, this alone
            makes the energy strongly convex.
        weight: If given, the regulariser has a weight that is learned from this value on.
        fidelity: A module or function of ``(A x, y)`` with one value for each image, in place of
            the squares. Its attribute ``floor`` may state its least curvature in ``A x``.

    Example:
        >>> from maid_torch.imaging import TotalVariation
        >>> energy, noisy = Reconstruction(TotalVariation()), torch.rand(2, 1, 8, 8)
        >>> energy(noisy, noisy).shape, energy.mu
        (torch.Size([2]), 1.0)
    """

    white = 1.0  # in the units of x
    nonnegative = False  # whether x is kept from going below zero, when a model is applied
    by_groups = False  # whether the regulariser takes an image's channels a group at a time
    guide: Tensor | None = None  # in place of the operator's first guess

    def __init__(
        self,
        regularizer: Regularizer,
        operator: ForwardOperator | Physics | None = None,
        damping: float = 0.0,
        *,
        weight: float | None = None,
        fidelity: Fidelity | None = None,
    ) -> None:
        super().__init__()
        require_regularizer(regularizer)
        self.regularizer = regularizer
        self.operator = as_operator(operator)
        self.fidelity, self.damping = fidelity, damping
        if fidelity is not None:
            _check_place(fidelity, self.operator)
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
        convex = not regularizer.concavity and fidelity is None
        if not 0 <= damping < math.inf or (convex and not self.mu > 0):
            raise ValueError(
                f"`damping` is {damping}. It must be positive where the operator has a null space, "
                "and is never negative: try 1e-3."
            )

    def with_operator(self, operator: ForwardOperator) -> "Reconstruction":
        """Return a reconstruction that shares our regulariser and data term."""
        weight = None if self.log_weight is None else 1.0
        other = Reconstruction(
            self.regularizer, operator, self.damping, weight=weight, fidelity=self.fidelity
        )
        other.calibration, other.log_weight = self.calibration, self.log_weight
        other.white, other.by_groups = self.white, self.by_groups
        return other

    @property
    def mu(self) -> float:
        """The strong convexity constant. It is 0 where none is known."""
        floor, concavity = self.data_term.floor, self.regularizer.concavity
        if floor is None or (self.log_weight is not None and concavity):
            return 0.0
        return max(0.0, floor + self.damping - concavity)

    @property
    def data_term(self) -> Squares:
        if self.fidelity is None:
            return Squares(self.operator)
        return OwnTerm(self.operator, self.fidelity)

    @property
    def plainly_denoises(self) -> bool:
        """Whether the energy is ``½‖x − y‖² + regularizer(x)``, and nothing else."""
        bare = self.log_weight is None and self.fidelity is None
        return self.operator.denoises and not self.damping and bare

    def prepare(self, *data: Tensor) -> tuple[Tensor, ...]:
        """Return the data, and after them what the regulariser prepares from the first guess.

        An empty tensor stands between the two, by which the other methods tell whether they were
        given prepared data. If not, they prepare by themselves.
        """
        if not overrides(self.regularizer, "prepare"):
            return data
        guide = self.operator.first_guess(data[0]) if self.guide is None else self.guide
        count, guide = len(guide), self._apart(guide)
        prepared = prepared_for(len(guide), self.regularizer.prepare, guide)
        if self.by_groups:
            prepared = tuple(item.unflatten(0, (count, -1)) for item in prepared)
        return *data, guide.new_empty(count, 0), *prepared

    def _arguments(self, x: Tensor, data: Sequence[Tensor]) -> list[Tensor]:
        """Return what the regulariser's methods take."""
        if not overrides(self.regularizer, "prepare"):
            return [self._apart(x)]
        if not (marks := [i for i, item in enumerate(data) if item.shape[1:] == (0,)]):
            return self._arguments(x, Reconstruction.prepare(self, *data))
        prepared = data[marks[0] + 1 :]
        return [self._apart(x), *(v.flatten(0, 1) if self.by_groups else v for v in prepared)]

    def _apart(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.regularizer.channels, *x.shape[2:]) if self.by_groups else x

    def _weighted(self, term: Tensor) -> Tensor:
        return term if self.log_weight is None else self.log_weight.exp() * term

    def _total(self, x: Tensor, observed: Tensor, values: Tensor) -> Tensor:
        if values.shape != self._apart(x).shape[:1]:
            raise ValueError(
                f"`{type(self.regularizer).__name__}.forward` must return one value for each "
                f"image, not shape {tuple(values.shape)}. Sum over every axis but the first."
            )
        energy = self.data_term.values(x, observed)
        if self.damping:
            energy = energy + 0.5 * self.damping * (x - self.white / 2).square().sum((1, 2, 3))
        return energy + self._weighted(values.view(len(x), -1).sum(1) if self.by_groups else values)

    def forward(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._total(x, data[0], self.regularizer(*self._arguments(x, data)))

    @torch.no_grad()
    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._total(x, data[0], self.regularizer.without_graph(*self._arguments(x, data)))

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        prior = self.regularizer.gradient(*self._arguments(x, data))
        gradient = self.data_term.gradient(x, data[0])
        if self.damping:
            gradient = gradient.add(x - self.white / 2, alpha=self.damping)
        return gradient + self._weighted(self._like(prior, x))

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        regularizer = self.regularizer.hessian(*self._arguments(x, data))
        misfit = self.data_term.hessian(x, data[0])

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            bend = self._like(regularizer(self._apart(v)), v)
            total = misfit(v) + self._weighted(bend)
            return total.add_(v, alpha=self.damping) if self.damping else total

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        misfit = self.data_term.slope(x, v, data[0])
        if self.damping:
            misfit = misfit + self.damping * ((x - self.white / 2) * v).sum()
        parts, *prepared = self._arguments(x, data)
        return misfit + self._weighted(self.regularizer.slope(parts, self._apart(v), *prepared))

    @torch.no_grad()
    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator | None:
        """Return the regulariser's own, or else one made from the two terms' spectra."""
        own = self.regularizer.preconditioner(*(arguments := self._arguments(x, data)))
        if (inverse := own or self._channel_by_channel(x, data[0], arguments)) is None:
            return None
        axes = None if own else self.regularizer.colour_axes(x)

        def apply(v: Tensor) -> Tensor:
            parts = self._apart(v)
            found = inverse(parts) if axes is None else turned(inverse(turned(parts, axes)), axes.T)
            return self._like(found, v)

        return Preconditioner(apply, _DENOISING_PAIRS if self.mu >= 1 and not own else PAIRS)

    def _like(self, parts: Tensor, x: Tensor) -> Tensor:
        return parts.reshape(x.shape) if self.by_groups else parts

    def _channel_by_channel(
        self, whole: Tensor, observed: Tensor, arguments: Sequence[Tensor]
    ) -> Operator | None:
        """Return a filter that undoes the Hessian, between scalings that even out the stiffness."""
        x, *prepared = arguments
        if (spectrum := self.regularizer.spectrum(x, *prepared)) is None:
            return None
        operator = diagonal_operator if max(x.shape[2:]) <= _COSINE_SIDE else periodic_operator
        quadratic = self.data_term.spectrum(whole, observed) + self.damping
        inverse = operator((self._weighted(spectrum) + quadratic).reciprocal_())
        if (stiffness := self.regularizer.stiffness(x, *prepared)) is not None:
            typical = quadratic.mean() if isinstance(quadratic, Tensor) else quadratic
            stiffness = self._weighted(stiffness) + typical
            scales = (stiffness.mean((2, 3), keepdim=True) / stiffness).pow_(_EVENING)
            return lambda v: scales * inverse(scales * v)
        return inverse


def _check_place(fidelity: Fidelity, operator: ForwardOperator) -> None:
    if isinstance(fidelity, type) or not callable(fidelity):
        raise TypeError(f"`fidelity` must be a module or a function, not {fidelity!r}.")
    kind = type(operator)
    if kind.misfit is not ForwardOperator.misfit and kind.measured is ForwardOperator.measured:
        raise ValueError(f"{kind.__name__} has a `misfit` of its own, so it takes no `fidelity`.")


def warn_if_local(model: Reconstruction) -> None:
    """Say so if a part of the user's leaves the energy without convexity.

    A denoiser that serves as a prior is known to do that.
    """
    weighted = model.log_weight is not None
    own = model.fidelity is not None or model.regularizer.concavity >= 1
    if not model.mu and (own or not weighted):
        warnings.warn(LOCAL, stacklevel=3)
