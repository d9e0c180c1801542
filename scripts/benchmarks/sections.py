"""The measurements of maid-torch itself."""

import math
import statistics
import tempfile
from pathlib import Path

from benchmarks.tools import (
    LARGE,
    Bench,
    Stopwatch,
    energy,
    gigabytes,
    peak_above_torch,
    report,
    samples,
    train,
)
from maid_torch import Energy, MAIDOptimizer
from maid_torch.experiments.evaluator import score
from maid_torch.outer.driver import drive

_LARGE_PSNR = 28.3


def total_variation(bench: Bench) -> None:
    losses = []
    for budget in (600, 20_000):
        task = bench.task("tv")
        optimizer = train(task, budget)
        losses.append(score(task.problem).loss)
    report(f"TV optimum ({optimizer.status} after {optimizer.work:.0f} work)", losses[1])
    report("TV loss above the optimum after 600 work", losses[0] - losses[1], most=0.005)


def derivatives(bench: Bench) -> None:
    bench.prepare()
    task = bench.task("foe")
    lower, (x, v) = energy(task), samples(task)
    tuned, plain = lower.hessian(x, x), Energy.hessian(lower, x, x)
    unit, gradient, plain_product, product = bench.seconds(
        lambda: Energy.gradient(lower, x, x),
        lambda: lower.gradient(x, x),
        lambda: plain(v),
        lambda: tuned(v),
        rounds=25,
    )
    report("G, a plain-autograd FoE gradient", 1e3 * unit, "ms")
    report("FoE gradient, speed-up over autograd's", unit / gradient, "×", least=4)
    report(
        "FoE Hessian product, speed-up over autograd's (graph kept)",
        plain_product / product,
        "×",
        least=4,
    )
    for name, seconds in (("gradient", gradient), ("Hessian product", product)):
        report(f"FoE {name}s in one G", unit / seconds, least=8)


def field_of_experts(bench: Bench) -> None:
    task, resident = bench.task("foe"), []
    compiling = bench.prepare()
    stopwatch = Stopwatch(bench, energy(task))
    history = train(task, 3000, 7.40, lambda: resident.append(gigabytes("VmRSS"))).history
    outside = 1 - stopwatch.seconds / history[-1]["seconds"]
    report("Compiling, once a process; counted in the times to a loss", compiling, "s")
    report("FoE peak memory above importing torch", peak_above_torch(), "GB", most=1)
    third = max(1, len(resident) // 3)
    growth = statistics.median(resident[-third:]) - statistics.median(
        resident[-2 * third :][:third]
    )
    report("FoE memory, last third of the steps less the middle third", growth, "GB", most=0.05)
    report("FoE training time outside derivatives", 100 * outside, "%", most=25)
    unit = bench.unit(task)
    for loss, work_target, time_target in ((7.60, 3000, 250), (7.40, None, 1000)):
        first = next((record for record in history if record["loss_upper"] <= loss), None)
        work, seconds = (
            (first["work"], compiling + first["seconds"]) if first else (math.inf, math.inf)
        )
        report(f"FoE work to loss {loss:.2f}", work, most=work_target)
        report(
            f"FoE time to loss {loss:.2f} ({seconds:.1f} s)", seconds / unit, "G", most=time_target
        )


def own_energy(bench: Bench) -> None:
    task = bench.task("foe", "--no-closed-form")
    stopwatch = Stopwatch(bench, energy(task))
    # The mixed product's last backward pass runs outside the stopwatch, and counts against us.
    seconds = train(task, 120).history[-1]["seconds"]
    report(
        "Autograd path, time over the bare autograd calls",
        100 * (seconds / stopwatch.seconds - 1),
        "%",
        most=15,
    )


def scale(bench: Bench) -> None:
    """Train 1,024 patches and ten times as many to the same held-out PSNR."""
    bench.prepare()
    times = []
    for patches, budget in ((1024, None), (10240, 45)):
        task, reached = bench.task("foe", *LARGE, "--patches", str(patches)), -math.inf
        optimizer = MAIDOptimizer(task.parameter_groups(), budget=budget)
        assert task.report is not None
        while reached < _LARGE_PSNR and not optimizer.done:
            drive(optimizer, task.problem, max_steps=1)
            with tempfile.TemporaryDirectory() as folder:
                reached = task.report(Path(folder))[0]["psnr_restored"]
        times.append(optimizer.history[-1]["seconds"] if reached >= _LARGE_PSNR else math.inf)
        report(
            f"{patches:,} patches, {reached:.2f} dB in {optimizer.work:.0f} work", times[-1], "s"
        )
    report(f"Time to {_LARGE_PSNR} dB, the second over the first", times[1] / times[0], "×", most=4)
    report("10,240 patches, peak memory above importing torch", peak_above_torch(), "GB", most=1.3)
