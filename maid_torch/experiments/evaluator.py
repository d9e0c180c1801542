"""The one evaluator, which scores every method's parameters and leaves no trace on its run."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch

from maid_torch.lower import ANY_ACCURACY, Solution, unwrap
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import unmetered
from maid_torch.training.task import Task

_WIDTH = 1e-6  # the half-width of a score's interval, relative to the loss
_ROUNDS = 4


def score(problem: BilevelProblem) -> Solution:
    """Solve until the loss is known to about six digits."""
    _, solution = unwrap(problem.solve(ANY_ACCURACY))
    for _ in range(_ROUNDS):
        wanted = _WIDTH * abs(solution.loss)
        if not solution.converged or solution.loss_upper - solution.loss <= wanted:
            break
        _, solution = unwrap(problem.solve(solution.accuracy_for(wanted / 2)))
    return solution


class Evaluator:
    """Keeps a task's common start, and scores the task at its present parameters."""

    def __init__(self, task: Task) -> None:
        self.task, self._weights = task, deepcopy(task.model.state_dict())
        self._tensors = {
            t: t.detach().clone() for g in task.parameter_groups() for t in g["params"]
        }
        self._cold = self._warm = task.problem.state_dict()

    def reset(self) -> None:
        """Put the task back at its start, with no warm start and no work done."""
        self.task.model.load_state_dict(self._weights)
        for tensor, value in self._tensors.items():
            tensor.data.copy_(value)
            tensor.grad = None
        self.task.problem.load_state_dict(self._cold)
        self._warm = self._cold

    def loss(self) -> float:
        """Return a point of a curve: the task's exact loss if it has one, or else a score."""
        with self._aside(self._warm):
            exact = self.task.exact_loss
            loss = float(exact()) if exact else score(self.task.problem).loss
            self._warm = self.task.problem.state_dict()
        return loss

    def final(self) -> Solution:
        """Return a score that depends on the parameters alone, and not on the way to them."""
        with self._aside(self._cold):
            return score(self.task.problem)

    @contextmanager
    def _aside(self, start: dict[str, Any]) -> Iterator[None]:
        with unmetered(), self.task.problem.undisturbed(), torch.random.fork_rng(devices=[]):
            self.task.problem.load_state_dict(start)
            yield
