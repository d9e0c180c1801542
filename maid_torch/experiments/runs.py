"""Running one method on one task, and scoring where it ends."""

import math
import time
from typing import Any

from maid_torch.baselines import HOAGOptimizer
from maid_torch.baselines.dfols import minimize_dfols
from maid_torch.baselines.fixed import FixedAccuracyOptimizer
from maid_torch.experiments.catalogue import Experiment
from maid_torch.lower import ANY_ACCURACY, Solution, unwrap
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.driver import drive
from maid_torch.outer.parameters import Parameters
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import Meter
from maid_torch.training.task import Task

_SCORE_WIDTH = 1e-6  # the half-width of a score's interval, relative to the loss
_SCORE_ROUNDS = 4


def run_method(
    task: Task, experiment: Experiment, method: str, eps: float | None, budget: float
) -> dict[str, Any]:
    """Train ``task`` from its start, and return the result as plain values."""
    exact: list[float] = []
    optimizer = None if method == "dfols" else _optimizer(task, experiment, method, eps, budget)
    with Meter().running() as meter:
        if optimizer is None:
            started = time.perf_counter()
            history = minimize_dfols(
                task.model.parameters(), task.problem, budget=budget, eps=eps or 0.1
            )
            seconds = time.perf_counter() - started
            status = "budget spent" if meter.spent > budget - 1 else "radius at its least"
        else:
            history = optimizer.history
            exact_loss = task.exact_loss
            ending = drive(
                optimizer,
                task.problem,
                after_step=exact_loss and (lambda _: exact.append(exact_loss())),
                max_steps=experiment.max_steps,
            )
            seconds, status = history[-1]["seconds"], str(ending.status)
    final = score(task.problem)
    return {
        "row": {
            "method": method,
            "eps0": eps,
            "work": meter.spent,
            "seconds": seconds,
            "loss": final.loss,
            "loss_lower": final.loss_lower,
            "loss_upper": final.loss_upper,
            "steps": sum(record["step_size"] > 0 for record in history),
            "status": status,
            "budget": budget,
        },
        "history": history,
        "exact": exact,
        "optimal_loss": task.optimal_loss,
        "phases": dict(meter.seconds),
    }


def score(problem: BilevelProblem) -> Solution:
    """The one evaluator: solve until the loss is known to about six digits."""
    _, solution = unwrap(problem.solve(ANY_ACCURACY))
    for _ in range(_SCORE_ROUNDS):
        wanted = _SCORE_WIDTH * abs(solution.loss)
        if not solution.converged or solution.loss_upper - solution.loss <= wanted:
            break
        _, solution = unwrap(problem.solve(solution.accuracy_for(wanted / 2)))
    return solution


def _optimizer(
    task: Task, experiment: Experiment, method: str, eps: float | None, budget: float
) -> InexactOptimizer:
    groups = task.parameter_groups()
    if eps is None:
        return MAIDOptimizer(groups, budget=budget)
    if method == "fixed":
        return FixedAccuracyOptimizer(groups, eps=eps, budget=budget)
    if method == "maid-paper":
        return MAIDOptimizer(
            groups,
            direction="gradient",
            eps=eps,
            step_size=_first_step(task, eps, hoags=True) if experiment.hoag_start else None,
            budget=budget,
            accuracy_growth=experiment.accuracy_growth,
        )
    schedule: Any = _fitted if method == "hoag-fitted" else method.removeprefix("hoag-")
    size = None if experiment.hoag_start else _first_step(task, eps, hoags=False)
    return HOAGOptimizer(groups, schedule=schedule, eps=eps, budget=budget, step_size=size)


def _first_step(task: Task, eps: float, hoags: bool) -> float:
    """Return HOAG's first step size or MAID's, so that both methods can start alike."""
    cold = task.problem.state_dict()  # This look ahead is free, so it must leave no trace.
    eps = min(eps, 0.01 * task.problem.solve(ANY_ACCURACY).eps)
    level, solution = unwrap(task.problem.solve(eps))
    delta = 0.1 * solution.adjoint_accuracy(math.inf, loose=False)  # a tenth of the coarsest
    z = level.hypergradient(solution, Parameters(task.parameter_groups()), delta).z
    task.problem.load_state_dict(cold)
    return 1 / ((z.square().mean().sqrt() if hoags else z.abs().max()).item() or 1.0)


def _fitted(k: int) -> float:
    """The paper's fit to MAID's accuracies from 0.1. It soon turns negative, so it has a floor."""
    return float(max(0.035 * (k + 0.14) ** -1.05 - 9e-4, 1e-5))
