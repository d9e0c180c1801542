"""What a method is to the comparison, and ours in that form."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from maid_torch.baselines import HOAGOptimizer
from maid_torch.baselines.dfols import DfolsSteps
from maid_torch.baselines.fixed import FixedAccuracyOptimizer
from maid_torch.experiments.catalogue import Experiment
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.driver import drive
from maid_torch.outer.history import StepRecord
from maid_torch.outer.parameters import grouped
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import unmetered


class Params(list[Tensor]):
    """A task's trainable tensors. ``groups`` has them with their bounds, for an optimizer."""

    def __init__(self, groups: Sequence[Mapping[str, Any]]) -> None:
        self.groups = grouped(groups)
        super().__init__(t for group in self.groups for t in group["params"] if t.requires_grad)


Method = Callable[[BilevelProblem, Params], Iterator[Any]]
"""An entry of ``METHODS``. Its iterator takes one step each time."""


class OptimizerSteps:
    """An optimizer's accepted steps. It ends with the optimizer's status."""

    def __init__(self, optimizer: InexactOptimizer, problem: BilevelProblem) -> None:
        self._optimizer, self._problem = optimizer, problem
        self.state_dict, self.load_state_dict = optimizer.state_dict, optimizer.load_state_dict

    def __iter__(self) -> "OptimizerSteps":
        return self

    def __next__(self) -> StepRecord:
        drive(self._optimizer, self._problem, max_steps=1)
        if self._optimizer.done:
            raise StopIteration(str(self._optimizer.status))
        return self._optimizer.history[-1]


def shipped(experiment: Experiment, name: str, eps: float | None, batch_size: int | None) -> Method:
    """Return the method of an entry in an experiment."""
    if eps is None:
        return lambda problem, params: OptimizerSteps(
            MAIDOptimizer(params.groups, batch_size=batch_size), problem
        )
    if name == "dfols":
        return partial(DfolsSteps, eps=eps)

    def method(problem: BilevelProblem, params: Params) -> OptimizerSteps:
        size, optimizer = experiment.first_step, _optimizer(experiment, name)
        if isinstance(size, str):
            own_rule = (size == "hoag") == name.startswith("hoag")
            first = None if own_rule else _first_step(problem, params, eps, size)
            return OptimizerSteps(optimizer(params.groups, eps=eps, step_size=first), problem)
        return OptimizerSteps(optimizer(params.groups, eps=eps, step_size=size), problem)

    return method


def _optimizer(experiment: Experiment, name: str) -> Callable[..., InexactOptimizer]:
    if name == "fixed":
        return FixedAccuracyOptimizer
    if name == "maid-paper":
        growth = experiment.accuracy_growth
        return partial(MAIDOptimizer, direction="gradient", accuracy_growth=growth)
    schedule: Any = _fitted if name == "hoag-fitted" else name.removeprefix("hoag-")
    return partial(HOAGOptimizer, schedule=schedule)


def _first_step(problem: BilevelProblem, params: Params, eps: float, rule: str) -> float:
    """Return HOAG's first step size or MAID's, so that both methods can start alike."""
    with unmetered(), problem.undisturbed():  # The other method gets it free, from its first z.
        solution = problem.solve(min(eps, 0.01 * problem.solve(ANY_ACCURACY).eps))
        coarsest = unwrap(solution)[1].adjoint_accuracy(math.inf, loose=False)
        gradients, _ = problem.hypergradient(solution, params, 0.1 * coarsest or eps, bound=False)
    z = torch.cat([gradient.flatten().cpu() for gradient in gradients])
    return 1 / ((z.square().mean().sqrt() if rule == "hoag" else z.abs().max()).item() or 1.0)


def _fitted(k: int) -> float:
    """The paper's fit to MAID's accuracies from 0.1. It soon turns negative, so it has a floor."""
    return float(max(0.035 * (k + 0.14) ** -1.05 - 9e-4, 1e-5))
