"""The constants that a user gives with a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

from torch import Tensor

Constant = float | Tensor | Callable[[], float | Tensor]


@dataclass(frozen=True)
class ErrorConstants:
    """The constants in the bound ω, valid for every sample. One left as ``None`` is estimated.

    ω only steers the accuracy and decides convergence. The descent guarantee does not use it.

    Attributes:
        mixed_norm: ‖J‖, the norm of the lower level's mixed second derivative.
        mixed_lipschitz: L_J, the Lipschitz constant of J in x.
        inverse_hessian_lipschitz: L_{H⁻¹}, that of the lower level's inverse Hessian.
        direct_lipschitz: That of the upper loss's own gradient in the hyperparameters, which is
            zero when the loss depends on them only through x.
    """

    mixed_norm: float | None = None
    mixed_lipschitz: float | None = None
    inverse_hessian_lipschitz: float | None = None
    direct_lipschitz: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"`{field.name}` must be finite and not negative, not {value}.")
