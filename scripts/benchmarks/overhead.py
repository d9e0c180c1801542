"""What surrounds the arithmetic: operators on the code that a GPU runs, and a small loop."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.tools import Bench, report, samples, seconds_of, train
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.lower.composite import composite
from maid_torch.solvers import conjugate_gradient, lbfgs

_ITERATIONS = 4
_NO_LAUNCH = "_unsafe_view", "empty", "empty_like", "new_empty"  # but not marked as views


class Operators(TorchDispatchMode):
    """Counts the operators that do arithmetic or move numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view and func.overloadpacket.__name__ not in _NO_LAUNCH
        return func(*args, **kwargs or {})


def counted(action: Callable[[], object]) -> int:
    with Operators() as mode:
        action()
    return mode.count


def operators(bench: Bench) -> None:
    os.environ["CXX"] = ""
    task = bench.task("foe", "--no-resize", "--patches", "8", "--patch-size", "32")
    total = counted(lambda: train(task, 300))
    report("Operators for a unit of work", total / task.problem.work, most=50)

    evaluator = unwrap(task.problem.solve(ANY_ACCURACY))[0].evaluator()
    x = samples(task)[0].flatten(1)
    with evaluator.phase("count"):
        chunk = composite(evaluator, slice(0, len(x)))
        options: Any = {"mu": 1.0, "tolerance": 0.0, "preconditioner": chunk.preconditioner(x)}
        product = chunk.hessian(x)
        solvers: dict[str, tuple[Callable[[int], object], int]] = {
            "a lower iteration": (
                lambda n: lbfgs(chunk.gradient, x, max_iterations=n, **options),
                70,
            ),
            "conjugate gradients": (
                lambda n: conjugate_gradient(product, x, max_iterations=n, **options),
                30,
            ),
        }
        for name, (solve, target) in solvers.items():
            _, short, long = (counted(partial(solve, n * _ITERATIONS)) for n in (1, 1, 2))
            report(f"Operators in {name}", (long - short) / _ITERATIONS, most=target)


def own_loop(bench: Bench) -> None:
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    example = next(
        code for code in re.findall(r"```python\n(.*?)```", readme, re.S) if "diff" in code
    )
    code = (
        "import statistics, time, torch, maid_torch\ntimes = []\n"
        "for seed in range(12):\n"
        "    torch.manual_seed(seed); began = time.perf_counter()\n"
        f"    exec({example!r}); times.append(time.perf_counter() - began)\n"
        "print(statistics.median(times))"
    )
    report("The README's own loop, median over 12 seeds", seconds_of(code), "s")
