"""The default run with CUDA graphs and without: its launches and waits, its time, and a rival's.

The counts come from the tests' stand-in accelerator, so they need no GPU. Each run has a process of
its own, as a user's has.
"""

import contextlib
import io
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.kernels import kernels
from benchmarks.rivals import unrolled_loss
from benchmarks.tools import Bench, peak_above_torch, report
from maid_torch.cli import main
from maid_torch.commands.train import configure
from maid_torch.imaging import Reconstruction
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.stochastic.controller import Controller
from maid_torch.stochastic.plan import SYNC_INTERVAL
from maid_torch.stochastic.runner import SWITCH, Runner, graphs_are_on
from maid_torch.training import load_images, loop
from maid_torch.training.task import load_problem

_DEFAULT = ("foe",)
# It has no closed forms, as a user's problem has none.
_NETWORK = "weighted_tv", "--budget", "600"
_SHORT = 0.05  # dB below our result, at which Adam has arrived
# Adam's batch size, unrolled steps and learning rate. The likeliest come first, since the best time
# so far limits the others.
_SETTINGS = list(product((4, 16), (10, 20), (0.01, 0.03)))
_ADAM_SECONDS = 20  # of training for one of them
_ADAM_TURNS = 3  # times that for all together. On a CPU the counts have used up the time, so 1.

Figures = dict[str, float]


def gpu(bench: Bench) -> None:
    _report_counts()
    device = torch.device(bench.device)
    runs = {}
    for graphs in (True, False) if graphs_are_on(device) else (False,):
        with _processes(1) as pool:
            run = runs[graphs] = pool.submit(_timed, bench, graphs).result()
        label = f"Default run on {device.type}, graphs {'on' if graphs else 'off'}"
        report(f"{label}: training", run["seconds"], "s")
        report(f"{label}: a minibatch, with recording", run["minibatch"], "ms")
        report(f"{label}: held-out PSNR", run["psnr_restored"], "dB")
        report(f"{label}: peak memory", run["memory"], "GB")
    if True in runs:
        print(f"{torch.cuda.get_device_name(device)}, with {runs[True]['graphs']:.0f} graphs")
        ratio = runs[True]["minibatch"] / runs[False]["minibatch"]
        report("A minibatch with graphs, over one without", ratio, "×", most=0.2)
    else:
        print("No graph ran on a GPU, so the time that graphs save is not measured.")
    _report_adam(bench, next(iter(runs.values())))
    kernels(bench)


def _processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def _trained(flags: tuple[str, ...], graphs: bool, read: Callable[[], Figures]) -> Figures:
    """Run ``maid-torch train``. Return its summary, and what its rounds added to ``read()``."""
    os.environ[SWITCH] = str(int(graphs))
    added: Any = Counter()
    run, check = Controller.run, Runner._check

    def watched(controller: Controller, *arguments: Any) -> Any:
        before, done = read(), controller.trajectory.done
        try:
            return run(controller, *arguments)
        finally:
            added.update({f"round {key}": value - before[key] for key, value in read().items()})
            added["minibatches"] += controller.trajectory.done - done

    def checked(*arguments: Any) -> None:
        check(*arguments)
        added["graphs"] += 1

    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(Controller, "run", watched),
        patch.object(Runner, "_check", checked),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        if main(["train", *flags, "--out", out]):
            raise ValueError(f"`maid-torch train {' '.join(flags)}` has failed.")
        summary: Figures = json.loads(Path(out, "summary.json").read_text())
    return {"graphs": 0} | summary | dict(added) | read()


def _counted(flags: tuple[str, ...], graphs: bool) -> Figures:
    sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
    standin = import_module("standin")
    torch.set_num_threads(1)
    with (
        patch.object(loop, "resolve_device", lambda _: standin.DEVICE),
        standin.accelerator() as on,
    ):
        return _trained(
            flags, graphs, lambda: {key: on.counts[key] for key in ("launches", "waits")}
        )


def _report_counts() -> None:
    problems = {"Default run": (_DEFAULT, 0.1), "Network for TV": (_NETWORK, 0.2)}
    with _processes(min(4, os.cpu_count() or 1)) as pool:
        jobs = {
            name: [pool.submit(_counted, flags, graphs) for graphs in (True, False)]
            for name, (flags, _) in problems.items()
        }
        for name, (_, target) in problems.items():
            on, off = (job.result() for job in jobs[name])
            for word, run in (("on", on), ("off", off)):
                label = f"{name}, graphs {word}"
                report(
                    f"{label}: launches, with {run['minibatches']} minibatches",
                    run["launches"] / 1e3,
                    "1000",
                )
                waits = SYNC_INTERVAL * run["round waits"] / run["minibatches"]
                report(f"{label}: waits in 16 minibatches", waits)
            print(
                f"Of those {on['round waits']} waits, {on['graphs']} were the checks of new graphs."
            )
            report(
                f"{name}: launches, on over off", on["launches"] / off["launches"], "×", most=target
            )


def _timed(bench: Bench, graphs: bool) -> Figures:
    run = _trained((*_DEFAULT, "--device", bench.device), graphs, lambda: {"time": bench.clock()})
    on_gpu = bench.device.startswith("cuda")
    memory = torch.cuda.max_memory_reserved(bench.device) / 1e9 if on_gpu else peak_above_torch()
    return run | {"memory": memory, "minibatch": 1e3 * run["round time"] / run["minibatches"]}


def _report_adam(bench: Bench, ours: Figures) -> None:
    """Race to our PSNR. Adam's setting is chosen on the same images, and scoring is not timed."""
    file = load_problem(*_DEFAULT)
    config: Any = configure(file, ["--device", bench.device])
    cleans = load_images(config).held_out
    pairs = [(gaussian_noise(0.1, [0, 2, i])(clean), clean) for i, clean in enumerate(cleans)]

    def race(batch: int, steps: int, rate: float, limit: float) -> tuple[float, float]:
        """Return the seconds that it trained for, and the best PSNR that it reached."""
        task, seconds, due, best = file.build(config), 0.0, ours["seconds"] / 4, -math.inf
        model, loss = task.model, unrolled_loss(task, steps)
        assert isinstance(model, Reconstruction)
        optimizer, count = torch.optim.Adam(model.parameters(), rate), task.problem.samples.count
        while seconds < limit and best < goal:
            began = bench.clock()
            while seconds + time.perf_counter() - began < min(due, limit):
                optimizer.zero_grad()
                loss(torch.randperm(count, device=bench.device)[:batch]).backward()
                optimizer.step()
            seconds += bench.clock() - began
            scores = [psnr(minimise(model, noisy), clean).item() for noisy, clean in pairs]
            best, due = max(best, sum(scores) / len(scores)), 1.3 * seconds
        return seconds, best

    goal = ours["psnr_restored"] - _SHORT
    left: float = _ADAM_SECONDS * (1 if bench.device == "cpu" else _ADAM_TURNS)
    race(*_SETTINGS[0], limit=0.1)  # Its first step sets up the libraries, which is left out.
    results: dict[tuple[int, int, float], tuple[float, float]] = {}
    for setting in _SETTINGS:
        arrivals = [seconds for seconds, score in results.values() if score >= goal]
        if (limit := min(left, _ADAM_SECONDS, *arrivals)) > 0:
            results[setting] = race(*setting, limit)
            left -= results[setting][0]
    best = min(results, key=lambda s: (-min(results[s][1], goal), results[s][0]))
    seconds, score = results[best]
    print(f"Adam's batch, unrolled steps and rate, the best of {len(results)} tried: {best}")
    report(f"Adam on an unrolled solver: time to {score:.2f} dB", seconds, "s")
    if score >= goal:
        report("That time over ours", seconds / ours["seconds"], "×")
    else:
        print(f"In that time it did not come within {_SHORT} dB of our result.")
