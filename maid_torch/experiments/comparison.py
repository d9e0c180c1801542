"""One experiment: its runs for each seed, of which only the new ones are made, and its figures."""

import importlib.util
import json
import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from maid_torch.experiments import identity, plots, tables
from maid_torch.experiments.catalogue import Experiment
from maid_torch.experiments.evaluator import Evaluator
from maid_torch.experiments.methods import Method, shipped
from maid_torch.experiments.runs import PROGRESS, RESULT, Result, Run
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.runtime.files import write_atomically
from maid_torch.training.config import INVOCATION, Config, settings
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import load_images
from maid_torch.training.image_report import restorations
from maid_torch.training.task import ProblemFile

UNUSED = frozenset({"minutes", "direction", "checkpoint_seconds", "tensorboard"}) | INVOCATION
"""The options of a training run that mean nothing to a comparison."""


class OwnMethod(NamedTuple):
    """An entry of ``METHODS``, and the file that it stands in."""

    method: Method
    file: Path


@dataclass(frozen=True)
class Comparison:
    """An experiment as it was asked for.

    Attributes:
        own: The user's methods, which join the experiment's.
        only: The names of the methods to run, if not all. Others count if they are finished.
    """

    name: str
    experiment: Experiment
    problem: ProblemFile
    config: Config
    out: Path
    solver: str | None
    own: Mapping[str, OwnMethod]
    only: Sequence[str]

    def results(self, seed: int) -> Iterator[Result]:
        """Yield each method's result for this seed, and run those that have none."""
        config, experiment = replace(self.config, seed=seed), self.experiment
        task = self.problem.build(config)
        task.problem.restate(solver=self.solver or task.problem.spec.solver)
        if config.chunk_size:
            task.problem.use_chunks(config.chunk_size)
        evaluator = Evaluator(task)
        options = settings(config, UNUSED | {"device", "seed", "budget"})
        data = identity.of_data(task, options, self.out)
        version = identity.digest(identity.of_code(self.problem.path, methods=False), data)
        shared = {"seed": seed, "budget": float(config.budget), "solver": task.problem.spec.solver}
        shared |= {"data": task.data_name, "options": json.dumps(options, default=str)}
        rules = experiment.max_steps, experiment.accuracy_growth, experiment.first_step
        for name, eps in [*experiment.entries, *((name, None) for name in self.own)]:
            own = self.own.get(name)
            code = own and identity.of_code(own.file, methods=True)
            stamp = identity.digest(version, shared, rules, name, eps, code)
            words = re.sub(r"\W+", "-", name)[:60].strip("-"), f"{eps:g}" if eps else "", stamp
            folder = self.out / self.name / "-".join(filter(None, words))
            described = {"method": name, "eps0": eps, **shared, "version": version}
            title = f"{self.name}: {tables.label(described)}, seed {seed}"
            if not (finished := (folder / RESULT).exists()):
                if not self._wanted(name):
                    continue
                if (folder / PROGRESS).exists():
                    print(f"{title}: goes on from its last step.", flush=True)
                method = own.method if own else shipped(experiment, name, eps, config.batch_size)
                run = Run(
                    name, method, evaluator, folder, config.budget, seed, experiment.max_steps
                )
                run.finish(described | {"folder": folder.name})
            os.utime(folder / RESULT, ns=(now := time.time_ns(), now))  # its place in the table
            result = json.loads((folder / RESULT).read_bytes())
            tables.write_results(self.out)
            print(f"{title}: {_outcome(result)}{' [finished earlier]' * finished}", flush=True)
            yield result | {"exact": task.exact_loss is not None}

    def _wanted(self, name: str) -> bool:
        if self.only and name not in self.only:
            return False
        if missing := name == "dfols" and not importlib.util.find_spec("dfols"):
            print(f"{self.name}: dfols is left out. It needs: pip install DFO-LS")
        return not missing

    def draw(self, results: Sequence[Result]) -> None:
        """Write the curves of these runs, and their times."""
        title = f"{self.name}, {data}" if (data := results[0]["row"]["data"]) else self.name
        plots.draw_comparison(title, results, self.out / f"{self.name}.png")
        write_atomically(self.out / f"{self.name}-time.md", tables.phase_table(results))
        known = (result for result in results if result["exact"] and result["history"])
        if paper := next((r for r in known if r["row"]["method"] == "maid-paper"), None):
            plots.draw_interval(paper, self.out / f"{self.name}-interval.png")

    def folder_of(self, result: Result) -> Path:
        return self.out / self.name / str(result["row"]["folder"])

    def draw_restored(self, folders: Mapping[str, Path], seed: int) -> None:
        """Restore the test images with the model in each folder. Draw the first, and score all."""
        assert isinstance(self.config, ImageConfig)
        images, shown, scores = load_images(replace(self.config, seed=seed)), {}, {}
        for name, folder in folders.items() if images.held_out else ():
            model = load_reconstruction(folder / "model.pt").to(images.held_out[0])
            rows = list(restorations(model, images, seed))
            shown["clean"] = rows[0][0][0]
            for key, column in (("noisy", 1), (name, 2)):
                scores[key] = [psnr(row[column], row[0]).item() for row in rows]
                shown[f"{key}: {scores[key][0]:.2f} dB"] = rows[0][column][0]
        if shown:
            plots.draw_restored(shown, self.out / f"{self.name}-restored.png")
            write_atomically(self.out / f"{self.name}-psnr.md", tables.psnr_table(scores))


def _outcome(result: Result) -> str:
    row = result["row"]
    text = f"loss {row['loss']:.7g} after {row['work']:.0f} work ({row['status']})"
    if row["restarts"]:
        text += ", RESTARTED after a kill without its own state, as it has no `state_dict`"
    return text
