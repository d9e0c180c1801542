"""Early stopping on a held-out score, which is what ``minimize`` does with a ``monitor``."""

import math
from collections.abc import Callable
from typing import Any

import torch

from maid_torch.lower import ANY_ACCURACY, LowerSolution, unwrap
from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.driver import Ending
from maid_torch.outer.history import StepRecord
from maid_torch.outer.progress import Status


class EarlyStopping:
    """Scores the solution after each step, and keeps the state that had the lowest score.

    Args:
        optimizer: The run's.
        problem: Likewise.
        monitor: Returns the score of a solution.
        patience: The steps without a lower score that end the run, or half of those before them.
        accuracy: That of a solution which is scored, relative to its norm. A step needs less.
        max_solves: To reach that accuracy, since each solve shows the norm better.
    """

    def __init__(
        self,
        optimizer: InexactOptimizer,
        problem: Any,
        monitor: Callable[[LowerSolution], Any],
        patience: int = 5,
        accuracy: float = 1e-3,
        max_solves: int = 8,
    ) -> None:
        self._optimizer, self._problem, self._monitor = optimizer, problem, monitor
        self._patience, self._accuracy, self._max_solves = patience, accuracy, max_solves
        self._lowest, self._best_step = math.inf, 0
        self._best: tuple[Callable[[], None], dict[str, Any]] | None = None

    def score(self) -> None:
        """Score the parameters as they are."""
        given = self._monitor(self._solution())
        try:
            own = float(given.detach() if hasattr(given, "detach") else given)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"`monitor` must return one number, not {given!r}.") from None
        ranks = self._problem.samples.ranks
        score = ranks.sum(torch.tensor(own, dtype=torch.float64, device="cpu")).item()
        if math.isnan(score) and not self._best:
            raise ValueError("`monitor` gave NaN for the first parameters.")
        if score < self._lowest or not self._best:
            self._lowest, self._best_step = score, len(self._optimizer.history)
            self._best = self._optimizer.restore_point(), self._problem.state_dict()

    def after_step(self, record: StepRecord) -> Ending | None:
        if record["step_size"]:
            self.score()
        waited = record["step"] - self._best_step
        return self.ending if waited >= max(self._patience, self._best_step // 2) else None

    def restore_best(self) -> bool:
        """Go back to the lowest score, and return whether any step came after it."""
        later = self._optimizer.history[self._best_step :]
        if not (self._best and any(record["step_size"] for record in later)):
            return False
        restore, warm_start = self._best
        restore()
        self._problem.load_state_dict(warm_start | {"work": self._problem.work})
        return True

    @property
    def ending(self) -> Ending:
        reason = (
            f"`monitor` was lowest after step {self._best_step}, whose parameters are put back."
        )
        return Ending(Status.NO_IMPROVEMENT, reason)

    def _solution(self) -> LowerSolution:
        solution: LowerSolution = self._problem.solve(ANY_ACCURACY)
        for _ in range(self._max_solves):
            wanted = self._accuracy * unwrap(solution)[1].size
            if solution.eps <= wanted or not solution.converged:
                break
            solution = self._problem.solve(max(wanted, self._accuracy * solution.eps) / 2)
        return solution
