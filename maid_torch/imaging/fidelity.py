"""The data term of a reconstruction, as a function of x: squares, or one of the user's."""

from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.imaging.operators import ForwardOperator
from maid_torch.lower.energy import AutogradEnergy, per_sample
from maid_torch.solvers.rows import Operator, fixed_noise

Fidelity = Callable[[Tensor, Tensor], Tensor]
"""``f(predicted, observed)``, with one value for each image."""

_LEAST_CURVATURE = 1e-3  # that a preconditioner takes a data term to have


def stated_floor(fidelity: Fidelity) -> float | None:
    floor = getattr(fidelity, "floor", None)
    floor = floor() if callable(floor) else floor
    return floor.item() if isinstance(floor, Tensor) else floor


class Squares:
    """``½‖A x − y‖²``, in the operator's closed forms."""

    def __init__(self, operator: ForwardOperator) -> None:
        self.operator = operator

    @property
    def floor(self) -> float | None:
        """The least curvature in x, if one is known."""
        return self.operator.floor

    def values(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.operator.misfit(x, observed)

    def gradient(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.operator.misfit_gradient(x, observed)

    def hessian(self, x: Tensor, observed: Tensor) -> Operator:
        return self.operator.gram

    def slope(self, x: Tensor, v: Tensor, observed: Tensor) -> Tensor:
        return (self.gradient(x, observed) * v).sum()

    def spectrum(self, x: Tensor, observed: Tensor) -> Tensor | float:
        return self.operator.spectrum(x)


class OwnTerm(Squares):
    """``fidelity(A x, y)``. Autograd differentiates it in ``A x``, and Aᵀ does the rest."""

    def __init__(self, operator: ForwardOperator, fidelity: Fidelity) -> None:
        super().__init__(operator)
        self._fidelity, self._energy = fidelity, AutogradEnergy(fidelity, "fidelity")

    @property
    def floor(self) -> float | None:
        if (least := stated_floor(self._fidelity)) is None:
            return None
        # A negative one would need the operator's largest curvature.
        return least * self.operator.floor if least >= 0 or self.operator.denoises else None

    def _pair(self, x: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        return self.operator(x), self.operator.measured(observed)

    def values(self, x: Tensor, observed: Tensor) -> Tensor:
        return self._energy(*self._pair(x, observed))

    def gradient(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.operator.adjoint(self._energy.gradient(*self._pair(x, observed)))

    def hessian(self, x: Tensor, observed: Tensor) -> Operator:
        with torch.no_grad():
            product = self._energy.hessian(*self._pair(x, observed))
        return lambda v: self.operator.adjoint(product(self.operator(v)))

    @torch.enable_grad()
    def slope(self, x: Tensor, v: Tensor, observed: Tensor) -> Tensor:
        return AutogradEnergy(self.values, "fidelity").slope(x, v, observed)

    def spectrum(self, x: Tensor, observed: Tensor) -> Tensor:
        """Scale the operator's by the term's mean curvature."""
        v = self.operator(fixed_noise(x.flatten(1)).view(x.shape))
        bent = self._energy.hessian(*self._pair(x, observed))(v)
        mean = (bent * v).real.abs().flatten(1).sum(1) / v.abs().square().flatten(1).sum(1)
        scales = per_sample(mean.nan_to_num(1.0).clamp(min=_LEAST_CURVATURE), x)
        return scales * self.operator.spectrum(x)
