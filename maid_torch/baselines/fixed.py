"""MAID's line search without its adaptive accuracy."""

from torch.optim.optimizer import ParamsT

from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.accuracy import Accuracy
from maid_torch.outer.line_search import Step, backtrack, longest
from maid_torch.outer.method import Method
from maid_torch.outer.objective import Objective
from maid_torch.outer.state import Finished, Status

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

    def _method(self, objective: Objective) -> Method:
        return _FixedMethod(objective, self._settings, Accuracy(objective))


class _FixedMethod(Method):
    def step(self) -> Step:
        z = self.accuracy.gradient()
        size = self.state.step_size or longest(z, self.objective, self.settings)
        step = backtrack(self.objective, self.settings, z, z, size, _TRIALS, self.accuracy.eps)
        if step is None:
            raise Finished(Status.PRECISION_LIMIT, "The fixed `eps` proves no decrease. Lower it.")
        self.state.step_size = self.settings.step_growth * step.size
        return step
