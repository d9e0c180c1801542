"""Learning an operator from simulated data, whose measurements must follow its parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.lower.energy import Energy
from maid_torch.solvers.rows import Operator

Noise = Callable[[Tensor], Tensor]


def follows_parameters(operator: ForwardOperator, scenes: Tensor) -> bool:
    """Whether what it observes depends on a parameter that is learned, with a graph or without."""
    if not (learned := [p for p in operator.parameters() if p.requires_grad]):
        return False
    with torch.enable_grad():
        before = operator.simulate(scenes, lambda v: v)
    kept = [p.detach().clone() for p in learned]
    with torch.no_grad():
        for p in learned:
            p.mul_(0.9).add_(0.01)
        try:
            return before.requires_grad or not torch.equal(
                before, operator.simulate(scenes, lambda v: v)
            )
        finally:
            for p, value in zip(learned, kept, strict=True):
                p.copy_(value)


@torch.no_grad()
def with_noise_apart(operator: ForwardOperator, scenes: Tensor, noise: Noise) -> tuple[Tensor, ...]:
    """Return the first measurements, the targets, the scenes, and each noise that was added."""
    drawn = []

    def add(v: Tensor) -> Tensor:
        drawn.append(noise(torch.zeros_like(v)))
        return v + drawn[-1]

    return operator.simulate(scenes, add), operator.visible(scenes), scenes, *drawn


class Remeasured(Energy):
    """A reconstruction that measures the scenes anew at each θ, with the same noise."""

    def __init__(self, model: Reconstruction) -> None:
        self._model = model

    def prepare(self, *data: Tensor) -> tuple[Tensor, ...]:
        _, clean, scenes, *noises = data
        observed = self._model.operator.simulate(scenes, lambda v: v + noises.pop(0))
        return self._model.prepare(observed, clean)

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._model.forward(x, *data)

    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._model.without_graph(x, *data)

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._model.gradient(x, *data)

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        return self._model.hessian(x, *data)

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        return self._model.slope(x, v, *data)

    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator | None:
        return self._model.preconditioner(x, *data)
