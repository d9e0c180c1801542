"""DFO-LS: derivative-free least squares, with the lower accuracy tied to its trust region."""

import math
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower import unwrap
from maid_torch.outer.parameters import Parameters, grouped
from maid_torch.problem import BilevelProblem

_FIRST_RADIUS = 0.1
_LAST_RADIUS = 1e-6
_MOST_POINTS = 10**6  # It needs a limit, and keeps a list of that length.


class DfolsSteps:
    """Minimises a loss that is never negative. A step is one evaluation of the residuals.

    Those are the roots of the samples' losses. At trust-region radius Δ the lower level is solved
    to ``eps · (Δ/0.1)²``, and never more loosely than ``eps``. Unlike Ehrhardt and Roberts's
    dynamic variant, the PyPI solver never returns to refine a point that it has evaluated.

    Each step leaves ``params`` at the best point so far, and gives its ε, and Δ as ``step_size``.
    """

    def __init__(self, problem: BilevelProblem, params: Iterable[Tensor], eps: float = 0.1) -> None:
        self._problem, self._parameters, self._eps = problem, Parameters(grouped(params)), eps
        self._origin = self._best = self._parameters.read()
        self._lowest, self._told = math.inf, list[Tensor]()
        self._solver: _AskTell | None = None

    def __iter__(self) -> "DfolsSteps":
        return self

    def __next__(self) -> dict[str, float]:
        self._solver = self._solver or _AskTell(self._origin, self._told)
        if (asked := self._solver.ask()) is None:
            raise StopIteration("radius at its least")
        theta, radius = asked
        self._parameters.write(theta)
        try:
            eps = self._eps * min(1.0, radius / _FIRST_RADIUS) ** 2
            _, solution = unwrap(self._problem.solve_steadily(eps))
            losses = solution.measures.losses
            if not (losses >= 0).all() or not math.isclose(losses.mean(), solution.loss):
                raise ValueError(
                    "DFO-LS needs finite losses that are not negative, and no penalty."
                )
            if solution.loss < self._lowest:
                self._best, self._lowest = self._parameters.read(), solution.loss
        finally:
            self._parameters.write(self._best)
        self._told.append((losses / len(losses)).sqrt())
        self._solver.tell(self._told[-1])
        return {"eps": solution.eps, "step_size": radius}

    def state_dict(self) -> dict[str, Any]:
        """Return its start and all residuals so far, from which the solver repeats its course."""
        return {"start": self._origin, "lowest": self._lowest, "told": list(self._told)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._origin = state["start"]
        self._lowest = state["lowest"]
        self._told = list(state["told"])
        self._best, self._solver = self._parameters.read(), None


class _AskTell:
    """The solver, which wants to call the residuals itself, in a thread that waits for each."""

    def __init__(self, start: Tensor, told: Iterable[Tensor]) -> None:
        import dfols  # The comparison says how to install it.

        self._points: SimpleQueue[Any] = SimpleQueue()
        self._residuals: SimpleQueue[Tensor | None] = SimpleQueue()
        arguments = dfols.solve, start, self._points, self._residuals
        Thread(target=_solve, args=arguments, daemon=True).start()
        weakref.finalize(self, self._residuals.put, None)
        for residuals in told:
            self.ask()
            self.tell(residuals)

    def ask(self) -> tuple[Tensor, float] | None:
        """Return the next point and the trust region's radius, or ``None`` at the end."""
        if isinstance(asked := self._points.get(), Exception):
            raise asked
        point: tuple[Tensor, float] | None = asked
        return point

    def tell(self, residuals: Tensor) -> None:
        self._residuals.put(residuals)


def _solve(
    solve: Any, start: Tensor, points: SimpleQueue[Any], answers: SimpleQueue[Tensor | None]
) -> None:
    radius = _FIRST_RADIUS

    def note_radius(delta: float, *_: Any) -> int:
        """DFO-LS asks how many samples to average before each evaluation, and so reveals Δ."""
        nonlocal radius
        radius = float(delta)
        return 1

    def residuals(theta: Any) -> Any:
        points.put((torch.tensor(theta, device="cpu"), radius))
        if (answer := answers.get()) is None:
            raise GeneratorExit
        return answer.numpy()

    radii = {"rhobeg": _FIRST_RADIUS, "rhoend": _LAST_RADIUS, "nsamples": note_radius}
    try:
        with suppress(GeneratorExit):
            solve(residuals, start.numpy().copy(), maxfun=_MOST_POINTS, do_logging=False, **radii)
        points.put(None)
    except Exception as error:
        points.put(error)
