"""What a user would otherwise write: Adam on implicit gradients, or on an unrolled solver.

Each trains the same model from the same start. Its parameters are scored off the clock, by the
exact loss, as they are and averaged over the second half of the way.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import torch
from torch import Tensor

from benchmarks.tools import LARGE, LARGE_GOAL, Bench, implicit, report, samples, time_to
from maid_torch.imaging.cosine import power_spectra
from maid_torch.lower import unwrap
from maid_torch.outer.parameters import Parameters
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.batches import minibatch_indices
from maid_torch.stochastic.estimate import Estimator, Iterations
from maid_torch.training import Task

SMALL_GOAL, LOWER_GOAL = 7.60, 7.40
RATES = (0.04, 0.02, 0.08)  # The likeliest comes first, since the best so far limits the others.
MOMENTA = (0.5, 0.9)
UNROLLED_STEPS = 20
TURNS = 3

Gradient = Callable[[Array], Tensor]
"""Returns the hypergradient of the samples with these indices."""
Kind = Callable[[Task, Parameters, int], Gradient]


def fixed_iteration(task: Task, parameters: Parameters, size: int, gradients: int) -> Gradient:
    """Use the cheaper solves of our rounds, which need every sample roughly solved first."""
    level, solution = unwrap(task.problem.solve(0.01 * math.sqrt(samples(task)[0][0].numel())))
    estimator, seen = Estimator(level, solution, parameters, size), 0

    def gradient(indices: Array) -> Tensor:
        nonlocal seen
        warm, seen = seen >= task.problem.samples.total, seen + size
        with estimator.single(indices):
            estimator.estimate(parameters.read(), Iterations(gradients, warm))
        return estimator.z

    return gradient


def unrolled_loss(task: Task, steps: int) -> Callable[[Tensor], Tensor]:
    """Take Nesterov steps from the last solution, with the graph through them and with no wait."""
    (noisy, clean), starts = samples(task), samples(task)[0].clone()

    def loss(rows: Tensor) -> Tensor:
        ridges, observed = task.model.regularizer.ridges(), noisy[rows]  # type: ignore[union-attr, operator]
        with torch.no_grad():
            smoothness = 1 + power_spectra(ridges.kernels, 32, 32)(ridges.gains[None]).max()
            momentum = (smoothness.sqrt() - 1) / (smoothness.sqrt() + 1)
        x = y = starts[rows].requires_grad_()
        for _ in range(steps):
            (slope,) = torch.autograd.grad(ridges.energies(y).sum(), y, create_graph=True)
            x, last = y - (y - observed + slope) / smoothness, x
            y = x + momentum * (x - last)
        starts[rows] = x.detach()
        return 0.5 * (x - clean[rows]).square().sum() / len(rows)

    return loss


def unrolled(task: Task, parameters: Parameters, size: int) -> Gradient:
    loss = unrolled_loss(task, UNROLLED_STEPS)

    def gradient(indices: Array) -> Tensor:
        z = parameters.gradient(loss(torch.from_numpy(indices)))
        assert z is not None
        return z

    return gradient


def adam(
    bench: Bench, task: Task, kind: Kind, batch: int, rate: float, momentum: float
) -> Iterator[tuple[float, list[Tensor]]]:
    """Yield the seconds so far and the path of θ, after each step."""
    parameters, began = Parameters(task.parameter_groups()), bench.clock()
    theta, gradient = parameters.read(), kind(task, parameters, batch)
    seconds, path = bench.clock() - began, []
    optimizer = torch.optim.Adam([theta], rate, (momentum, 0.95))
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
    setting: tuple[int, float, float],
    limit: float,
) -> tuple[float, int]:
    """Return the seconds and steps to ``goal``, or infinity if they would pass ``limit``."""
    task, judge = bench.task("foe", *flags), bench.task("foe", *flags, "--closed-form")
    judged, passes = Parameters(judge.parameter_groups()), judge.problem.samples.count / setting[0]
    for seconds, path in adam(bench, task, kind, *setting):
        if len(path) >= passes and len(path) % max(5, round(passes / 2)) == 0:
            for theta in [torch.stack(path[len(path) // 2 :]).mean(0), *path[-1:] * (passes < 9)]:
                judged.write(theta)
                if judge.problem.solve(1e-2).loss <= goal:
                    return seconds, len(path)
        if seconds > limit:
            break
    return math.inf, 0


def compare(
    bench: Bench,
    flags: tuple[str, ...],
    goal: float,
    batches: tuple[int, ...],
    autograd: bool = True,
) -> tuple[float, ...]:
    """Return the times of MAID and of the best Adam: adaptive, on autograd, fixed-iteration."""
    bench.prepare()

    def maid() -> float:
        return time_to(bench.task("foe", *flags), goal)

    def tuned(name: str, *kinds: Kind) -> Callable[..., float]:
        """Return what times the best setting again."""
        best, chosen = 2 * maid(), None
        for kind, setting in product(kinds, product(batches, RATES, MOMENTA)):
            seconds, steps = race(bench, flags, goal, kind, setting, best)
            if seconds <= best:
                best, chosen = seconds, (kind, setting, steps)
        print(f"Adam with {name} solves: batch, rate and momentum {chosen and chosen[1]}")

        def again(*more: str) -> float:
            if chosen is None:
                return math.inf
            run = adam(bench, bench.task("foe", *flags, *more), chosen[0], *chosen[1])
            return next(seconds for seconds, path in run if len(path) == chosen[2])

        return again

    adaptive = tuned("adaptive", implicit)
    cheap = tuned(
        "fixed-iteration", *(partial(fixed_iteration, gradients=count) for count in (3, 4))
    )
    # They take turns, so that a drift in the machine's speed affects all alike. Autograd's
    # derivatives are the same numbers, so the same setting and steps serve.
    plain = adaptive("--no-closed-form") if autograd else math.nan  # Once is enough for this.
    turns = [(maid(), adaptive(), plain, cheap()) for _ in range(TURNS)]
    times = tuple(map(statistics.median, zip(*turns, strict=True)))
    names = "Adam, adaptive solves", "The same on autograd's derivatives", "Adam, fixed iterations"
    for name, seconds in zip((f"MAID, time to loss {goal}", *names), times, strict=True):
        report(name, seconds, "s")
    return times


def small(bench: Bench) -> None:
    ours, tuned, plain, cheap = compare(bench, (), SMALL_GOAL, (2, 5))
    seconds, _ = race(bench, (), SMALL_GOAL, unrolled, (5, 0.02, 0.9), 40 * ours)
    report("Adam on an unrolled solver, batch 5, rate 0.02", seconds, "s")
    report("25 images: Adam on autograd's derivatives, over ours", min(plain, seconds) / ours, "×")
    report("25 images: ours, over Adam with adaptive solves", ours / tuned, "×", most=1)
    report("25 images: ours, over the best Adam", ours / min(tuned, cheap), "×")


def lower(bench: Bench) -> None:
    ours, tuned, _, cheap = compare(bench, (), LOWER_GOAL, (2, 5), autograd=False)
    report(f"25 images, to {LOWER_GOAL}: ours, over the best Adam", ours / min(tuned, cheap), "×")


def large(bench: Bench) -> None:
    ours, tuned, plain, cheap = compare(bench, LARGE, LARGE_GOAL, (8, 16))
    report("1,024 patches: Adam on autograd's derivatives, over ours", plain / ours, "×", least=10)
    report("1,024 patches: ours, over Adam with adaptive solves", ours / tuned, "×", most=0.9)
    report("1,024 patches: ours, over the best Adam", ours / min(tuned, cheap), "×", most=1)
