"""``scripts/reproduce.py``."""

import csv
import hashlib
import importlib.util
import io
import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import tyro

from maid_torch.commands import EXIT_BAD_INPUT
from maid_torch.commands.shared import parse
from maid_torch.experiments import plots
from maid_torch.experiments.catalogue import EXPERIMENTS, Experiment, own_experiment
from maid_torch.experiments.runs import run_method
from maid_torch.imaging.model_file import save_model
from maid_torch.runtime.files import write_atomically
from maid_torch.training.config import INVOCATION, Config, settings
from maid_torch.training.devices import resolve_device
from maid_torch.training.task import ProblemFile, load_problem


@dataclass
class Options:
    """Run an experiment of the paper beside its baselines. Finished runs are not repeated."""

    name: tyro.conf.Positional[str]
    """quadratic, logistic, tv, tv-nonconvex, foe, tv-large, foe-large, all, or a problem file."""
    out: Path
    """The folder for results.csv, the figures and the runs."""
    data: str | None = None
    """The folder of Kodak images or, for logistic, of idx files. By default the download cache."""
    mnist: str | None = None
    """The folder of idx files, when all experiments run."""
    download: bool = False
    """Fetch the data sets that are not in the cache."""
    budget: float | None = None
    """The work for each run. By default the paper's."""
    methods: tuple[str, ...] = ()
    """Run only these methods."""
    solver: Literal["lbfgs", "fista"] = "lbfgs"
    """The lower solver of every method. The paper uses fista, which is slower."""
    seed: int = 0
    """Seeds the problem."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""


def run(arguments: Sequence[str]) -> int:
    options = parse(Options, arguments, "reproduce.py")
    if options.name.endswith(".py"):
        chosen = {Path(options.name).stem: own_experiment(options.name)}
    elif options.name == "all":
        chosen = EXPERIMENTS
    elif options.name in EXPERIMENTS:
        chosen = {options.name: EXPERIMENTS[options.name]}
    else:
        raise ValueError(
            f"There is no experiment {options.name}. Choose from {', '.join(EXPERIMENTS)}, or all."
        )
    known = {method for experiment in chosen.values() for method, _ in experiment.entries}
    if unknown := set(options.methods) - known:
        raise ValueError(
            f"There is no method {min(unknown)} here. Choose from {', '.join(sorted(known))}."
        )

    code = 0
    for name, experiment in chosen.items():
        try:
            _compare(name, experiment, options)
        except FileNotFoundError as error:
            if len(chosen) == 1:
                raise
            print(f"error: {name} was left out. {error}", file=sys.stderr)
            code = EXIT_BAD_INPUT
    print(f"Results: {options.out / 'results.csv'}")
    return code


def _compare(name: str, experiment: Experiment, options: Options) -> None:
    problem = load_problem(experiment.problem)
    config = _configure(problem, experiment, options)
    # A run counts as finished only for the same problem, data, budget and solver.
    identity = repr((settings(config, INVOCATION | {"device"}), options.solver))
    stamp = hashlib.sha256(identity.encode()).hexdigest()[:8]
    if experiment.budget and config.budget != experiment.budget:
        print(f"{name}: the budget is {config.budget:g}, not the paper's {experiment.budget:g}.")
    results = []
    for method, eps in experiment.entries:
        folder = options.out / name / "-".join([method, *([f"{eps:g}"] if eps else []), stamp])
        if not (finished := (folder / "result.json").exists()):
            if options.methods and method not in options.methods:
                continue
            if method == "dfols" and not importlib.util.find_spec("dfols"):
                print(f"{name}: dfols is left out. It needs: pip install DFO-LS")
                continue
            _run(problem, config, experiment, method, eps, options.solver, folder)
        results.append(json.loads((folder / "result.json").read_text()))
        row = results[-1]["row"]
        print(
            f"{name}: {plots.label(row)}: loss {row['loss']:.7g} after {row['work']:.0f} work "
            f"({row['status']}){' [finished earlier]' * finished}",
            flush=True,
        )
        _update_table(options.out / "results.csv", name, [result["row"] for result in results])
    if results:
        title = f"{name}, {data}" if (data := results[0]["row"]["data"]) else name
        plots.draw_comparison(title, results, options.out / f"{name}.png")
        write_atomically(options.out / f"{name}-time.md", plots.phase_table(results))
    known = (result for result in results if result["exact"] and result["row"]["steps"])
    if paper := next((r for r in known if r["row"]["method"] == "maid-paper"), None):
        plots.draw_interval(paper, options.out / f"{name}-interval.png")


def _configure(problem: ProblemFile, experiment: Experiment, options: Options) -> Config:
    data = options.data
    if experiment.problem == "logistic":
        data = options.mnist or (None if options.name == "all" else data)
    given: dict[str, Any] = {
        "data": data,
        "download": options.download and not data,
        "budget": experiment.budget if options.budget is None else options.budget,
        "seed": options.seed,
        "fresh": False,  # The methods are compared on one loss, and most have no minibatches.
        "device": str(resolve_device(options.device)),
    }
    names = {field.name for field in fields(problem.config)}
    given = {key: value for key, value in given.items() if key in names and value is not None}
    config = problem.config(**experiment.options | given)
    config.validate()
    return config


def _run(
    problem: ProblemFile,
    config: Config,
    experiment: Experiment,
    method: str,
    eps: float | None,
    solver: str,
    folder: Path,
) -> None:
    task = problem.build(config)
    task.problem.restate(solver=solver)
    result = run_method(task, experiment, method, eps, float(config.budget))
    folder.mkdir(parents=True, exist_ok=True)
    save_model(task.model, folder / "model.pt")
    figures = task.report(folder)[0] if task.report else {}
    result["row"] |= {
        "solver": solver,
        "psnr": figures.get("psnr_restored"),
        "data": task.data_name,
        "folder": folder.name,
    }
    write_atomically(folder / "result.json", json.dumps(result))


def _update_table(path: Path, name: str, rows: Sequence[dict[str, Any]]) -> None:
    """Replace this experiment's rows, and keep those of the others."""
    earlier = csv.DictReader(io.StringIO(path.read_text("utf-8") if path.exists() else ""))
    text = io.StringIO()
    writer = csv.DictWriter(text, ["problem", *rows[0]], extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(row for row in earlier if row.get("problem") != name)
    writer.writerows({"problem": name, **row} for row in rows)
    write_atomically(path, text.getvalue())
