"""``scripts/reproduce.py``."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from maid_torch.commands import EXIT_BAD_INPUT
from maid_torch.commands.shared import Device, parse
from maid_torch.experiments.catalogue import EXPERIMENTS, Experiment, own_experiment
from maid_torch.experiments.comparison import UNUSED, Comparison, OwnMethod
from maid_torch.experiments.tables import label
from maid_torch.runtime.files import check_writable, run_python
from maid_torch.training.config import Config, settings
from maid_torch.training.config_file import read_config
from maid_torch.training.devices import resolve_device
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.task import ProblemFile, load_problem, locate

_PROGRAM = "reproduce.py"


@dataclass
class Options:
    """Compare methods on an experiment of the paper, or on your problem file.

    Other flags are the problem's own, as `maid-torch train PROBLEM --help` lists them. A finished
    run is not repeated, and a killed one goes on.
    """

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
    methods_from: Path | None = None
    """A Python file whose METHODS join the comparison, as those of a problem file do."""
    solver: Literal["lbfgs", "fista"] | None = None
    """The lower solver of every method, if not the problem's. The paper uses fista."""
    seed: Annotated[tuple[int, ...], tyro.conf.arg(aliases=["--seeds"])] = ()
    """Seeds the problem, with 0 by default. With several, figures show the median and the range."""
    config: str | None = None
    """A YAML file of the problem's options."""
    device: Device = "auto"


def run(arguments: Sequence[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        parse(Options, arguments, _PROGRAM)
    options, flags = tyro.cli(Options, args=arguments, prog=_PROGRAM, return_unknown_args=True)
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
    check_writable(options.out)
    comparisons = [_comparison(*item, options, flags) for item in chosen.items()]
    known = {name for each in comparisons for name in (*dict(each.experiment.entries), *each.own)}
    if unknown := set(options.methods) - known:
        raise ValueError(
            f"There is no method {min(unknown)} here. Choose from {', '.join(sorted(known))}."
        )

    code = 0
    for comparison in comparisons:
        try:
            _compare(comparison, list(dict.fromkeys(options.seed or [comparison.config.seed])))
        except FileNotFoundError as error:
            if len(chosen) == 1:
                raise
            print(f"error: {comparison.name} was left out. {error}", file=sys.stderr)
            code = EXIT_BAD_INPUT
    print(f"Results: {options.out / 'results.csv'}")
    return code


def _compare(comparison: Comparison, seeds: Sequence[int]) -> None:
    experiment, budget = comparison.experiment, comparison.config.budget
    if experiment.budget and budget != experiment.budget:
        print(
            f"{comparison.name}: the budget is {budget:g}, not the paper's {experiment.budget:g}."
        )
    results = [result for seed in seeds for result in comparison.results(seed)]
    if results:
        comparison.draw(results)
    if results and experiment.restores:
        folders = _beside(comparison, experiment.beside, seeds[0]) if experiment.beside else {}
        first = (result for result in results if result["row"]["seed"] == seeds[0])
        folders |= {label(result["row"]): comparison.folder_of(result) for result in first}
        comparison.draw_restored(folders, seeds[0])


def _beside(comparison: Comparison, name: str, seed: int) -> dict[str, Path]:
    """Return the folder of another experiment's default method, run on the same images."""
    experiment = replace(EXPERIMENTS[name], entries=[("maid", None)])
    problem = load_problem(experiment.problem)
    shared = {field.name: getattr(comparison.config, field.name) for field in fields(ImageConfig)}
    shared["budget"] = min(comparison.config.budget, experiment.budget or math.inf)
    config = problem.config(**shared)
    other = Comparison(name, experiment, problem, config, comparison.out, comparison.solver, {}, ())
    return {experiment.problem.upper(): other.folder_of(result) for result in other.results(seed)}


def _comparison(
    name: str, experiment: Experiment, options: Options, flags: list[str]
) -> Comparison:
    problem = load_problem(experiment.problem)
    own = _own_methods(problem.methods, problem.path)
    if file := options.methods_from:
        methods = getattr(run_python(file, "maid_torch_methods"), "METHODS", None)
        own |= _own_methods(methods, file)
    if taken := own.keys() & {n for each in EXPERIMENTS.values() for n, _ in each.entries}:
        raise ValueError(f"`METHODS` has the name {min(taken)}, which is ours. Choose another.")
    config = _configure(problem, experiment, options, flags)
    asked = options.out, options.solver, own, options.methods
    return Comparison(name, experiment, problem, config, *asked)


def _own_methods(methods: Any, file: Path) -> dict[str, OwnMethod]:
    if not isinstance(methods, Mapping) or not all(
        isinstance(name, str) and name and callable(method) for name, method in methods.items()
    ):
        raise ValueError(
            f"`METHODS` in {file} must be a dict from names to functions of (problem, params)."
        )
    return {name: OwnMethod(method, file) for name, method in methods.items()}


def _configure(
    problem: ProblemFile, experiment: Experiment, options: Options, flags: list[str]
) -> Config:
    """Return the experiment's options, overridden by ``--config`` and then by the flags."""
    data, names = options.data, {field.name for field in fields(problem.config)}
    if experiment.problem == "logistic":
        data = options.mnist or (None if options.name == "all" else data)
    if data and "data" not in names and options.name.endswith(".py"):
        raise ValueError(f"The `Config` of {problem.name} has no `data`, so --data would be lost.")

    def known(given: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in given.items() if key in names and value is not None}

    # The methods are compared on one loss, and most have no minibatches.
    values = experiment.options | known({"budget": experiment.budget, "fresh": False})
    if options.config:
        values |= read_config(locate(options.config, "configs", ".yaml"), problem.config)
    values |= known({"data": data, "budget": options.budget, "solver": options.solver})
    values |= known({"download": options.download and not data})
    values["device"] = str(resolve_device(options.device))
    default = problem.config(**values)
    config = parse(problem.config, flags, f"{_PROGRAM} {options.name}", default)
    before, after = (settings(each, frozenset()) for each in (default, config))
    for name in UNUSED & names:
        config.require(name, before[name] == after[name], "left out of a comparison")
    if isinstance(config, ImageConfig):
        config.require("fresh", not config.fresh, "off, as most methods have no minibatches")
    for seed in options.seed:
        replace(config, seed=seed).validate()
    config.validate()
    return config
