"""Problem files, and the task that one builds."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.problem import BilevelProblem
from maid_torch.runtime.files import run_python
from maid_torch.training.config import Config
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.validation import Validation


@dataclass
class Task:
    """What there is to learn.

    A problem file's ``build`` returns one.

    Attributes:
        model: Holds the hyperparameters, and is saved as ``model.pt``.
        problem: The whole problem. The runner shares it among ranks.
        groups: The parameter groups, if they are not simply ``model.parameters()``.
        data: Tensors that the problem's functions close over, for a resume to compare as well.
        data_name: What the data is called in results.
        notes: Lines to print before training.
        report: Judges the trained model. It may draw figures in the folder that it is given, and
            returns figures for ``summary.json`` and a line to print.
        exact_loss: Returns the exact loss at the model's parameters, where that is known.
        optimal_loss: The least exact loss, where that is known.
        finish: Adds to the model once training is done, and returns a line to print, if any.
        validation: Judges the model on held-out data while it trains.

    Example:
        >>> model = nn.ParameterDict({"shift": torch.zeros(())})
        >>> lower, upper = lambda x: (x - model.shift).square().sum(), lambda x: (x - 1) @ (x - 1)
        >>> task = Task(model, BilevelProblem(lower, upper, torch.zeros(3)), notes=["A shift."])
        >>> round(task.problem.solve(1e-6).loss, 3)
        3.0
    """

    model: nn.Module
    problem: BilevelProblem
    groups: Sequence[dict[str, Any]] | None = None
    data: Sequence[Tensor] = ()
    data_name: str = ""
    notes: list[str] = field(default_factory=list)
    report: Callable[[Path], tuple[dict[str, Any], str]] | None = None
    exact_loss: Callable[[], float] | None = None
    optimal_loss: float | None = None
    finish: Callable[[], str | None] | None = None
    validation: Validation | None = None

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [dict(group) for group in self.groups or [{"params": list(self.model.parameters())}]]


@dataclass(frozen=True)
class ProblemFile:
    """A loaded problem file: its ``Config`` and its ``build``.

    ``shares_data`` says that each rank may build it from its own share of the images. A user's file
    may compute with all of them, so it is built whole, and then shared.
    """

    name: str
    config: type[Config]
    builder: Callable[[Any], Task]
    path: Path
    methods: Any  # its `METHODS`, which only a comparison reads
    shares_data: bool = False

    def build(self, config: Config) -> Task:
        """Seed the random numbers and build the task."""
        torch.manual_seed(config.seed)
        task = self.builder(config)
        if not isinstance(task, Task):
            raise ValueError(
                f"`build` in {self.name} must return a Task, not {type(task).__name__}."
            )
        if isinstance(config, ImageConfig) and config.fresh and not task.problem.spec.stream:
            raise ValueError(
                f"--fresh needs a problem with a stream, but {self.name} builds one without. "
                "Return `image_task(...)` from its `build`, or give its BilevelProblem a `stream`."
            )
        return task


def load_problem(name: str) -> ProblemFile:
    """Run a bundled problem file, or a user's if ``name`` is the path of one."""
    path = locate(name, "problems", ".py")
    module = run_python(path, "maid_torch_problem", neighbours=name.endswith(".py"))
    config = getattr(module, "Config", Config)
    if not (hasattr(module, "build") and isinstance(config, type) and issubclass(config, Config)):
        raise ValueError(
            f"{path} must define `build(config)`, and its `Config` must extend "
            "maid_torch.training.Config."
        )
    ours = path.resolve() in bundled("problems", ".py").values()
    methods, shares_data = getattr(module, "METHODS", {}), ours and issubclass(config, ImageConfig)
    return ProblemFile(name, config, module.build, path, methods, shares_data)


def bundled(folder: str, suffix: str) -> dict[str, Path]:
    """Return the bundled problems or configs: inside an installed package, beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    root = package if (package / folder).is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob(f"*{suffix}"))}


def locate(name: str, folder: str, suffix: str) -> Path:
    """Return the file at the path ``name``, or else the bundled one of that name."""
    known, path = bundled(folder, suffix), Path(name).expanduser()
    if path.is_file() and (path.suffix or name not in known):
        return path
    stem = name.removeprefix(f"{folder}/").removesuffix(suffix)
    if stem in known:
        return known[stem]
    guesses = "".join(f" Did you mean {g}?" for g in difflib.get_close_matches(stem, known, 1))
    raise FileNotFoundError(
        f"There is no file {name}, and the bundled {folder} are {', '.join(known)}.{guesses}"
    )
