"""Fresh patches and the held-out curve: what they cost, and what they gain."""

import contextlib
import io
import json
import statistics
import tempfile
from collections import Counter
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.sizes import measure
from benchmarks.tools import Bench, report
from maid_torch.cli import main
from maid_torch.imaging.files.sources import find_images
from maid_torch.stochastic.controller import Controller
from maid_torch.training.validation import Curve

_FOLDERS = 40, 4000, 100_000  # files
_TURNS = 3


def streams(bench: Bench) -> None:
    _folders(bench)
    bench.prepare()
    for problem in ("foe", "adaptive", "weighted_tv"):
        _minibatches(bench, problem)
    default = statistics.median(measure(["train", "foe"])[0] for _ in range(_TURNS))
    report("The default run, with start-up", default, "s")


def _folders(bench: Bench) -> None:
    """The files are links to the same few images, so only their number differs."""
    images, costs = find_images(bench.data).paths, []
    for count in _FOLDERS:
        with tempfile.TemporaryDirectory() as folder:
            for number, image in zip(range(count), cycle(images)):
                Path(folder, f"{number:06}.png").symlink_to(image.resolve())
            words: list[object] = ["train", "foe", "--fresh", "--data", folder]
            costs.append(min(measure([*words, "--device", bench.device]) for _ in range(_TURNS)))
        report(f"`train foe --fresh` on {count:,} files ({costs[-1][1]:.2f} GB)", costs[-1][0], "s")
    report("Its time on 4,000 files, over that on 40", costs[1][0] / costs[0][0], "×", most=1.5)
    report("Its peak memory, less that on 40", costs[1][1] - costs[0][1], "GB", most=0.13)


def _minibatches(bench: Bench, problem: str) -> None:
    fresh, fixed = (_timed(bench, problem, flag) for flag in ("--fresh", "--no-fresh"))
    ours, theirs = (1e3 * run["rounds"] / run["minibatches"] for run in (fresh, fixed))
    label = f"{problem}: a fresh minibatch, {ours:.1f} ms, over a fixed one's {theirs:.1f}"
    report(label, ours / theirs, "×", most=1.3)
    print(f"Held-out PSNR: fresh {fresh['psnr_restored']:.2f}, fixed {fixed['psnr_restored']:.2f}")
    run = fixed if problem == "foe" else fresh
    share = 100 * run["curve"] / (run["all"] - run["curve"])
    report(f"{problem}: the time that the held-out curve adds", share, "%", most=5)


def longer(bench: Bench) -> None:
    """A network must not get worse with a larger budget."""
    for seed in range(2):
        gains = []
        for budget in (300, 1200):
            run = _timed(bench, "adaptive", "--budget", str(budget), "--seed", str(seed))
            gains.append(run["psnr_restored"] - run["psnr_start"])
            print(f"Seed {seed}, budget {budget}: {gains[-1]:+.3f} dB in {run['all']:.0f} s")
        report(
            "The gain with four times the default budget", gains[1], "dB", least=max(0.2, gains[0])
        )


def _timed(bench: Bench, *flags: str) -> dict[str, float]:
    """Run ``maid-torch train``. Return its summary, with the seconds of some of its parts."""
    totals: Any = Counter()

    def clocked(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            began = bench.clock()
            try:
                return function(*arguments)
            finally:
                totals[name] += bench.clock() - began

        return timed

    def turn(controller: Controller, *arguments: Any) -> None:
        done = controller.trajectory.done
        timed_turn(controller, *arguments)
        totals["minibatches"] += controller.trajectory.done - done

    timed_turn = clocked("rounds", Controller._turn)
    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(Controller, "_turn", turn),
        patch.object(Curve, "add", clocked("curve", Curve.add)),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        words = ["train", *flags, "--data", bench.data, "--device", bench.device, "--out", out]
        if clocked("all", main)(words):
            raise ValueError(f"`maid-torch train {' '.join(flags)}` has failed.")
        summary: dict[str, float] = json.loads(Path(out, "summary.json").read_text())
    return summary | dict(totals)
