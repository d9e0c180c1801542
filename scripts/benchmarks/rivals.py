"""What a user would otherwise write: Adam on implicit gradients, or on an unrolled solver.

Each trains the same model from the same start. Its parameters are scored off the clock, by the
exact loss, as they are and averaged over the second half of the way.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from itertools import product

import torch
from torch import Tensor

from benchmarks.tools import LARGE, LARGE_GOAL, Bench, minibatches, report, samples, time_to
from maid_torch.imaging.cosine import power_spectra
from maid_torch.outer.methods.adam import minibatch_indices
from maid_torch.outer.parameters import Parameters
from maid_torch.training import Task

SMALL_GOAL = 7.60
RATES = (0.04, 0.02, 0.08)  # The likeliest comes first, since the best so far limits the others.
UNROLLED_STEPS = 20
TURNS = 3

Gradient = Callable[[Tensor], Tensor]
"""Returns the hypergradient of the samples with these indices."""
Kind = Callable[[Task, Parameters], Gradient]


def implicit(task: Task, parameters: Parameters) -> Gradient:
    batches = minibatches(task)
    return lambda indices: batches.estimate(indices, parameters).z


def unrolled(task: Task, parameters: Parameters) -> Gradient:
    """Take Nesterov steps from the last solution, and keep the graph through them."""
    (noisy, clean), model = samples(task), task.model
    starts = noisy.clone()

    def gradient(rows: Tensor) -> Tensor:
        with torch.no_grad():
            kernels, gains, _ = model.regularizer.ridges().spelt_out  # type: ignore[union-attr, operator]
            smoothness = 1 + power_spectra(kernels, 32, 32)(gains[None]).max().item()
        momentum = (math.sqrt(smoothness) - 1) / (math.sqrt(smoothness) + 1)
        x = y = starts[rows].requires_grad_()
        for _ in range(UNROLLED_STEPS):
            (slope,) = torch.autograd.grad(model(y, noisy[rows]).sum(), y, create_graph=True)
            x, last = y - slope / smoothness, x
            y = x + momentum * (x - last)
        starts[rows] = x.detach()
        z = parameters.gradient(0.5 * (x - clean[rows]).square().sum() / len(rows))
        assert z is not None
        return z

    return gradient


def adam(
    bench: Bench, task: Task, kind: Kind, batch: int, rate: float
) -> Iterator[tuple[float, list[Tensor]]]:
    """Yield the seconds so far and the path of θ, after each step."""
    parameters = Parameters(task.parameter_groups())
    theta, gradient = parameters.read(), kind(task, parameters)
    optimizer, path, seconds = torch.optim.Adam([theta], rate, (0.9, 0.95)), [], 0.0
    for indices in minibatch_indices(task.problem.samples.count, batch, 0):
        began = bench.clock()
        parameters.write(theta)
        theta.grad = gradient(indices)
        optimizer.step()
        seconds += bench.clock() - began
        path.append(theta.clone())
        yield seconds, path


def race(
    bench: Bench,
    flags: tuple[str, ...],
    goal: float,
    kind: Kind,
    batch: int,
    rate: float,
    limit: float,
) -> tuple[float, int]:
    """Return the seconds and steps to ``goal``, or infinity if they would pass ``limit``."""
    task, judge = bench.task("foe", *flags), bench.task("foe", *flags, "--closed-form")
    judged, passes = Parameters(judge.parameter_groups()), judge.problem.samples.count / batch
    for seconds, path in adam(bench, task, kind, batch, rate):
        if len(path) >= 2 * passes and len(path) % max(5, round(passes / 2)) == 0:
            for theta in [torch.stack(path[len(path) // 2 :]).mean(0), *path[-1:] * (passes < 9)]:
                judged.write(theta)
                if judge.problem.solve(1e-2).loss <= goal:
                    return seconds, len(path)
        if seconds > limit:
            break
    return math.inf, 0


def compare(
    bench: Bench, flags: tuple[str, ...], goal: float, batches: tuple[int, ...]
) -> tuple[float, float, float]:
    """Return the times of MAID, and of the best Adam on our derivatives and on autograd's."""
    bench.prepare()

    def maid() -> float:
        return time_to(bench.task("foe", *flags), goal)

    best, setting = 3 * maid(), None
    for batch, rate in product(batches, RATES):
        seconds, steps = race(bench, flags, goal, implicit, batch, rate, best)
        report(f"Adam on our derivatives, batch {batch}, rate {rate}", seconds, "s")
        if seconds <= best:
            best, setting = seconds, (batch, rate, steps)
    if setting is None:
        return maid(), math.inf, math.inf

    def best_adam(*more: str) -> float:
        """Autograd's derivatives are the same numbers, so the same setting and steps serve."""
        run = adam(bench, bench.task("foe", *flags, *more), implicit, *setting[:2])
        return next(seconds for seconds, path in run if len(path) == setting[2])

    # They take turns, so that a drift in the machine's speed affects all alike.
    turns = [(maid(), best_adam(), best_adam("--no-closed-form")) for _ in range(TURNS)]
    ours, tuned, plain = map(statistics.median, zip(*turns, strict=True))
    report(f"MAID, time to loss {goal}", ours, "s")
    report("The best of those Adams", tuned, "s")
    report("The same on autograd's derivatives", plain, "s")
    return ours, tuned, plain


def small(bench: Bench) -> None:
    ours, tuned, plain = compare(bench, (), SMALL_GOAL, (5, 2))
    seconds, _ = race(bench, (), SMALL_GOAL, unrolled, 5, 0.02, 40 * ours)
    report("Adam on an unrolled solver, batch 5, rate 0.02", seconds, "s")
    report("25 images: Adam on autograd's derivatives, over ours", min(plain, seconds) / ours, "×")
    report("25 images: ours, over Adam on our derivatives", ours / tuned, "×")


def large(bench: Bench) -> None:
    ours, tuned, plain = compare(bench, LARGE, LARGE_GOAL, (16, 8))
    report("1,024 patches: Adam on autograd's derivatives, over ours", plain / ours, "×", least=5)
    report("1,024 patches: ours, over Adam on our derivatives", ours / tuned, "×", most=1.5)
    code = (
        "from maid_torch.cli import main; import json, tempfile; out = tempfile.mkdtemp();"
        f"main(['train', 'foe', '--data', {bench.data!r}, '--out', out, '--budget', '1200',"
        "'--patches', '1024', '--patch-size', '48']);"
        "print(json.load(open(out + '/summary.json'))['seconds'])"
    )
    if seconds := bench.released_seconds(code):
        report("1,024 patches: the first release, over ours", seconds / ours, "×", least=6)
