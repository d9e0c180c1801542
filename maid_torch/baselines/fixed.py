"""MAID's line search without its adaptive accuracy."""

from dataclasses import replace

from torch.optim.optimizer import ParamsT

from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.line_search import Outcome, backtrack, longest
from maid_torch.outer.objective import Objective
from maid_torch.outer.progress import Finished, Status
from maid_torch.outer.state import State

_TRIALS = 60


class FixedAccuracyOptimizer(MAIDOptimizer):
    """Certified steepest descent with ε = δ = ``eps`` throughout.

    Its steps lower the exact loss too. It ends with ``"precision limit"`` when ``eps`` is too
    coarse to certify another.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        eps: float,
        budget: float | None = None,
        step_size: float | None = None,
    ) -> None:
        super().__init__(params, direction="gradient", eps=eps, budget=budget, step_size=step_size)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        settings, progress = self._settings, state.progress
        z = objective.gradient(progress.accuracy.delta).z
        size = progress.step_size or longest(z, objective, settings)
        step = backtrack(objective, settings, z, z, size, _TRIALS, progress.accuracy.eps).step
        if step is None:
            reason = "The fixed `eps` proves no decrease. Lower it."
            return Finished(Status.PRECISION_LIMIT, reason), state
        progress = replace(progress, step_size=settings.step_growth * step.size)
        return step, replace(state, progress=progress)
