"""Reading run folders."""

import csv
import json
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[2]
TINY_FOE = ["--experts", "3", "--kernel-size", "3"]


def history(folder, name="history.csv"):
    """Return history.csv without its timings, and without the NaNs that equal nothing."""
    with Path(folder, name).open() as file:
        return [
            {k: float(v) for k, v in row.items() if k != "seconds" and v != "nan"}
            for row in csv.DictReader(file)
        ]


def curve(folder):
    return history(folder, "validation.csv")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def weights(folder):
    saved = torch.load(Path(folder, "model.pt"), weights_only=True)["weights"]
    return torch.cat([value.flatten() for value in saved.values()])


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def resume(problem, budget):
    """Return the arguments that go on with the stored run in the folder "run"."""
    stored = ["--config", "run/config.yaml", "--out", "run"]
    return ["train", problem, *stored, "--resume", "--budget", budget]
