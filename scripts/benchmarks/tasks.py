"""The time to within 0.5% of the best validation loss, beside the usual tool for each task."""

import math
import time
import warnings
from typing import Any, NamedTuple

from torch.nn.utils import parameters_to_vector

from benchmarks.task_models import TASKS, Method, Task
from benchmarks.tools import Bench, report
from maid_torch import MAIDOptimizer
from maid_torch.optimizer import SETTLED
from maid_torch.outer.driver import drive

_WITHIN = 1.005
_LIMIT = 15  # seconds for a run of ours


class Point(NamedTuple):
    seconds: float
    validation: float
    test: float


Way = list[tuple[float, Any]]  # the seconds so far, and the parameters


def maid(task: Task) -> Way:
    """This is ``minimize``, with a look at each step."""
    problem, parameters = task.build()
    drive(MAIDOptimizer(parameters), problem, max_steps=1)  # for its imports
    began, way = time.perf_counter(), Way()
    problem, parameters = task.build()

    def look(record: Any) -> None:
        way.append((time.perf_counter() - began, parameters_to_vector(parameters).detach().numpy()))

    optimizer, deadline = MAIDOptimizer(parameters), time.monotonic() + _LIMIT
    drive(optimizer, problem, after_step=look, little_gain=SETTLED, deadline=deadline)
    return way


def rival(method: Method) -> Way:
    next(method())  # for its imports
    began = time.perf_counter()
    return [(time.perf_counter() - began, theta) for theta in method()]


def curve(task: Task, way: Way) -> list[Point]:
    """Run a method, and score its way afterwards."""
    return [Point(seconds, *task.score(theta)) for seconds, theta in way]


def arrival(points: list[Point], goal: float) -> Point:
    best = min(points, key=lambda point: point.validation)._replace(seconds=math.inf)
    return next((point for point in points if point.validation <= goal), best)


def race(name: str) -> None:
    task = TASKS[name]()
    ours = curve(task, maid(task))
    rivals = {label: curve(task, rival(method)) for label, method in task.rivals.items()}
    # A network's loss falls for ever, so its goal is the best that a rival reaches.
    judged = [*rivals.values(), *[ours] * (name != "cnn")]
    goal = _WITHIN * min(point.validation for points in judged for point in points)
    best_rival, theirs = min(((k, arrival(v, goal)) for k, v in rivals.items()), key=lambda v: v[1])
    print(f"{name}, to a validation loss of {goal:.5g}")
    for label, point in (("MAID", found := arrival(ours, goal)), (best_rival, theirs)):
        print("  {:36}{:8.3f} s, validation {:.5g}, test {:.5g}".format(label, *point))
    print(f"  MAID's whole run: {ours[-1].seconds:.2f} s, to {ours[-1].validation:.5g}")
    if task.search:
        searched = curve(task, rival(task.search))
        seconds, best = (
            min(arrival(searched, goal).seconds, searched[-1].seconds),
            arrival(searched, 0),
        )
        what = f"  a random search, which reached {best.validation:.5g}, over ours"
        report(what, seconds / found.seconds, "×", least=10)
    else:
        allowed = max(2 * theirs.seconds, 0 if name in ("cnn", "kernel ridge") else 1)
        report("  our time", found.seconds, "s", most=allowed)


def tasks(bench: Bench) -> None:
    warnings.simplefilter("ignore")  # The grids' weakest penalties do not converge.
    for name in TASKS:
        race(name)
