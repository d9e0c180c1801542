"""DFO-LS: derivative-free least squares, with the lower accuracy tied to its trust region."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from maid_torch.lower import unwrap
from maid_torch.outer.history import StepRecord, step_record
from maid_torch.outer.parameters import Parameters
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import BudgetSpent, Meter

_FIRST_RADIUS = 0.1
_LAST_RADIUS = 1e-6


def minimize_dfols(
    params: Iterable[Tensor], problem: BilevelProblem, *, budget: float, eps: float = 0.1
) -> list[StepRecord]:
    """Minimise a loss that is never negative, and leave ``params`` at the best point found.

    The residuals are the roots of the samples' losses. At trust-region radius Δ the lower level is
    solved to ``eps · (Δ/0.1)²``, and never more loosely than ``eps``. Unlike Ehrhardt and Roberts's
    dynamic variant, the PyPI solver never returns to refine a point that it has evaluated.

    Returns:
        A record for each evaluation, of the best point so far. ``step_size`` holds Δ.
    """
    try:
        import dfols
    except ImportError as error:
        raise ImportError("DFO-LS is an optional extra: pip install DFO-LS") from error
    parameters = Parameters([{"params": list(params)}])
    best, lowest, radius = parameters.read(), None, _FIRST_RADIUS
    history: list[StepRecord] = []
    meter, started = Meter(budget), time.perf_counter()

    def note_radius(delta: float, *_: Any) -> int:
        """DFO-LS asks how many samples to average before each evaluation, and so reveals Δ."""
        nonlocal radius
        radius = delta
        return 1

    def residuals(theta: NDArray[np.float64]) -> NDArray[np.float64]:
        nonlocal best, lowest
        parameters.write(torch.from_numpy(theta))
        _, solution = unwrap(problem.solve(eps * min(1.0, radius / _FIRST_RADIUS) ** 2))
        losses = solution.measures.losses
        if not (losses >= 0).all() or not math.isclose(losses.mean(), solution.loss):
            raise ValueError("DFO-LS needs finite losses that are not negative, and no penalty.")
        if lowest is None or solution.loss < lowest.loss:
            best, lowest = parameters.read(), solution
        seconds = time.perf_counter() - started
        history.append(step_record(len(history) + 1, meter.spent, seconds, lowest, size=radius))
        return (losses / len(losses)).sqrt().numpy()

    try:
        with meter.running(), suppress(BudgetSpent):
            dfols.solve(
                residuals,
                best.numpy().copy(),
                rhobeg=_FIRST_RADIUS,
                rhoend=_LAST_RADIUS,
                maxfun=math.ceil(budget) + len(best) + 1,
                nsamples=note_radius,
                do_logging=False,
            )
    finally:
        parameters.write(best)
    return history
