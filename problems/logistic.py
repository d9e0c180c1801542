"""Multinomial logistic regression on MNIST at 12×12 pixels, with a penalty for each weight."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch import BilevelProblem, Energy, training
from maid_torch.imaging import load_mnist

CLASSES = 10
SKETCH = 3000  # images in the preconditioner
Operator = Callable[[Tensor], Tensor]


@dataclass
class Config(training.Config):
    """Learn 1,440 penalties that minimise the validation loss."""

    data: str | None = None
    """A folder with the four idx files, gzipped or not. By default MNIST, from the cache."""
    download: bool = False
    """Fetch MNIST if it is not in the cache."""
    dtype: Literal["float32", "float64"] = "float64"


def cross_entropy(x: Tensor, features: Tensor, one_hot: Tensor) -> Tensor:
    """Return the summed loss of the weights ``x``, a batch of one. An image is a column."""
    return -((x @ features).log_softmax(1) * one_hot).sum((1, 2))


class TrainingLoss(Energy):
    """The lower level. Its closed forms are several times faster than autograd's."""

    def __init__(self, features: Tensor, one_hot: Tensor, log_penalties: Tensor) -> None:
        self.features, self.one_hot, self.log_penalties = features, one_hot, log_penalties

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        penalty = 0.5 * (self.log_penalties.exp() * x.square()).sum()
        return cross_entropy(x, self.features, self.one_hot) + penalty

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._pull_back((x[0] @ self.features).softmax(0) - self.one_hot, x)

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        chances = (x[0] @ self.features).softmax(0)

        def product(v: Tensor) -> Tensor:
            weighted = chances * (v[0] @ self.features)
            return self._pull_back(weighted - chances * weighted.sum(0), v)

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        return (self.log_penalties.exp() * x * v).sum()

    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator:
        """Invert the Hessian of a few images, picked in proportion to the doubt about them."""
        chances = (x[0] @ self.features).softmax(0)
        doubt = 1 + 1e-3 - chances.square().sum(0)
        stride = doubt.sum() / SKETCH
        picked = torch.searchsorted(
            doubt.cpu().cumsum(0).to(x), stride * torch.arange(SKETCH).to(x)
        )
        chances, features = (
            chances[:, picked],
            self.features[:, picked] * (stride / doubt[picked]).sqrt(),
        )
        spread = (chances[:, None] * features).flatten(0, 1)
        hessian = torch.block_diag(*(spread @ features.T).chunk(CLASSES)) - spread @ spread.T
        factor = torch.linalg.cholesky(hessian + self.log_penalties.exp().flatten().diag())
        return lambda v: torch.cholesky_solve(v.view(-1, 1), factor).view_as(v)

    def _pull_back(self, scores: Tensor, x: Tensor) -> Tensor:
        return (self.features @ scores.T).T + self.log_penalties.exp() * x


def build(config: Config) -> training.Task:
    name, *parts = load_mnist(config.data, config.download)
    like = torch.zeros(CLASSES, 144, dtype=getattr(torch, config.dtype), device=config.device)
    (a, b), (a_valid, b_valid) = (
        [
            v.flatten(1).T.contiguous().to(like)
            for v in (
                F.interpolate(images, 12, mode="bilinear", antialias=True),
                F.one_hot(labels, CLASSES),
            )
        ]
        for images, labels in parts
    )
    model = torch.nn.ParameterDict({"log_penalties": like})
    theta = model["log_penalties"]
    problem = BilevelProblem(
        TrainingLoss(a, b, theta),
        lambda x: cross_entropy(x, a_valid, b_valid),
        torch.zeros_like(like)[None],
        mu=lambda: theta.min().exp(),
        # The Hessian of log-sum-exp is at most a half.
        upper_lipschitz=0.5 * torch.linalg.matrix_norm(a_valid.cpu().double(), 2).item() ** 2,
        upper_convex=True,
    )
    return training.Task(
        model,
        problem,
        groups=[{"params": [theta], "bounds": (-6.0, 6.0)}],  # Unbounded, mu could vanish.
        data=(a, b, a_valid, b_valid),
        data_name=name,
        notes=[f"{name}: {a.shape[1]} training and {a_valid.shape[1]} validation images."],
    )
