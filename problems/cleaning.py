"""Data cleaning: a weight for each training sample, when half of the labels are wrong.

digits.npz is the test set of Optical Recognition of Handwritten Digits, by E. Alpaydin and
C. Kaynak (UCI Machine Learning Repository, CC BY 4.0), as scikit-learn ships it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch import BilevelProblem, Energy, training
from maid_torch.imaging import load_mnist

CLASSES = 10
Operator = Callable[[Tensor], Tensor]
Labelled = tuple[Tensor, Tensor]  # features, with a sample a column, and labels


@dataclass
class Config(training.Config):
    """Learn which training labels to trust, from a small validation set with true ones."""

    data: str | None = None
    """A folder with four idx files, as for logistic. By default 1,797 bundled digits of 8×8."""
    download: bool = False
    """Use MNIST, and fetch it if it is not in the cache."""
    samples: int = 20_000
    """The most training samples. A quarter as many others are for validation."""
    corrupted: float = 0.5
    """The share of the training labels that are replaced by wrong ones."""
    ridge: float = 1e-3
    """The penalty on the classifier's squared weights."""

    def validate(self) -> None:
        super().validate()
        self.require("samples", self.samples >= 4, "at least 4")
        self.require("corrupted", 0 <= self.corrupted < 1, "at least 0 and below 1")
        self.require("ridge", self.ridge > 0, "positive")


def losses(x: Tensor, features: Tensor, labels: Tensor) -> Tensor:
    """Return each sample's loss under the classifier ``x``, a batch of one."""
    return F.cross_entropy(x @ features, labels[None], reduction="none")


class WeightedLoss(Energy):
    """The lower level: softmax regression with a weight for each sample."""

    def __init__(self, data: Labelled, logits: Tensor, ridge: float) -> None:
        (self.features, self.labels), self.logits, self.ridge = data, logits, ridge
        self.one_hot = F.one_hot(self.labels, CLASSES).T.contiguous().to(logits)
        self.variances, self.axes = torch.linalg.eigh(self.features @ self.features.T / len(logits))

    def weights(self) -> Tensor:
        return self.logits.sigmoid() / len(self.logits)

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        fit = losses(x, self.features, self.labels) @ self.weights()
        return fit + 0.5 * self.ridge * x.square().sum()

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._pull_back(self._chances(x) - self.one_hot, x)

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        chances = self._chances(x)

        def product(v: Tensor) -> Tensor:
            weighted = chances * (v[0] @ self.features)
            return self._pull_back(weighted - chances * weighted.sum(0), v)

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        return ((self._chances(x) - self.one_hot) * (v[0] @ self.features)).sum(0) @ self.weights()

    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator:
        """Invert the Hessian that the samples would give if each had their mean doubt."""
        chances = self._chances(x)
        weighted = chances * self.weights()
        doubts, classes = torch.linalg.eigh(weighted.sum(1).diag() - weighted @ chances.T)
        inverse = 1 / (doubts.outer(self.variances).clamp(min=0) + self.ridge)
        return lambda v: classes @ (inverse * (classes.T @ v @ self.axes)) @ self.axes.T

    def _chances(self, x: Tensor) -> Tensor:
        return (x[0] @ self.features).softmax(0)

    def _pull_back(self, scores: Tensor, x: Tensor) -> Tensor:
        return (self.features @ (scores * self.weights()).T).T + self.ridge * x


def load(config: Config) -> tuple[str, list[Labelled]]:
    """Return the name of the data, and their training, validation and test sets."""
    if config.data or config.download:
        name, (images, labels), test = load_mnist(config.data, config.download)
    else:
        name, digits = "digits", np.load(Path(__file__).with_name("digits.npz"))
        images, labels = torch.tensor(digits["images"]) / 16, torch.tensor(digits["labels"]).long()
        rest, last = torch.randperm(len(labels)).tensor_split([-500])
        images, labels, test = images[rest], labels[rest], (images[last], labels[last])
    count = min(config.samples, 4 * len(labels) // 5)
    chosen = torch.randperm(len(labels))[: count + count // 4].split(count)
    parts = [*((images[rows], labels[rows]) for rows in chosen), test]
    dtype, mean = getattr(torch, config.dtype), parts[0][0].flatten(1).mean(0)
    # The feature that is always one gives the classifier its bias.
    columns = [F.pad(x.flatten(1) - mean, (0, 1), value=1.0).T.contiguous() for x, _ in parts]
    pairs = zip(columns, parts, strict=True)
    return name, [(x.to(config.device, dtype), y.to(config.device)) for x, (_, y) in pairs]


def build(config: Config) -> training.Task:
    name, ((features, truth), valid, test) = load(config)
    count = len(truth)
    wrong = (torch.randperm(count) < config.corrupted * count).to(config.device)
    labels = (truth + wrong * torch.randint(1, CLASSES, (count,)).to(config.device)) % CLASSES
    model = torch.nn.ParameterDict({"logits": features.new_zeros(count)})
    problem = BilevelProblem(
        WeightedLoss((features, labels), model["logits"], config.ridge),
        lambda x: losses(x, *valid).mean(1),
        features.new_zeros(1, CLASSES, len(features)),
        mu=config.ridge,
        # The Hessian of log-sum-exp is at most a half.
        upper_lipschitz=0.5
        * torch.linalg.matrix_norm(valid[0].cpu().double(), 2) ** 2
        / len(valid[1]),
        upper_convex=True,
    )

    def measure() -> dict[str, float]:
        guesses = (problem.solve(1e-2).x[0].to(features) @ test[0]).argmax(0)
        return {"accuracy": (guesses == test[1]).float().mean().item()}

    def report(folder: Path) -> tuple[dict[str, Any], str]:
        accuracy, dropped = measure()["accuracy"], model["logits"] < 0
        found = (dropped & wrong).sum().item() / max(1, wrong.sum().item())
        lost = (dropped & ~wrong).sum().item() / (~wrong).sum().item()
        line = (
            f"Test accuracy {accuracy:.1%}. The weights fell for {found:.0%} of the wrong labels "
            f"and for {lost:.0%} of the true ones."
        )
        return {"test_accuracy": accuracy, "wrong_found": found, "true_lost": lost}, line

    note = f"{name}: {count} training samples, {int(wrong.sum())} with a wrong label."
    data = features.T, labels, valid[0].T, valid[1]
    task = training.Task(model, problem, data=data, data_name=name, notes=[note], report=report)
    task.validation = training.Validation(measure)  # With no margin it chooses nothing.
    return task
