"""Likelihoods. Scores have the axes (rows, folds, outputs), and targets (rows, 1, outputs)."""

import torch
import torch.nn.functional as F
from torch import Tensor


class Gaussian:
    """Each output is a target with its own penalties, and its own unknown variance."""

    apart = True
    accuracy = 1e-6  # of iterative fits on the grid, where the noise may be far below the signal

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return half the deviance of each row."""
        return 0.5 * (scores - targets).square()

    def means(self, scores: Tensor) -> Tensor:
        return scores

    def curvatures(self, scores: Tensor) -> Tensor:
        return torch.ones_like(scores)

    def criterion(self, losses: Tensor, rows: float) -> Tensor:
        """Return the negative log-likelihood of so many rows, with this mean loss."""
        return 0.5 * rows * (losses.abs() + 1e-12).log()


class Poisson(Gaussian):
    """Its dispersion is unknown too, so the size of the counts does not matter."""

    apart = False
    accuracy = 1e-2

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.exp() - targets * (1 + scores) + targets.xlogy(targets)

    def means(self, scores: Tensor) -> Tensor:
        return scores.exp()

    curvatures = means


class Logistic(Poisson):
    """Two classes have one output, and more have one each."""

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        if scores.shape[2] == 1:
            return -F.logsigmoid(scores * (2 * targets - 1))
        return -(targets * scores.log_softmax(2)).sum(2, keepdim=True)

    def means(self, scores: Tensor) -> Tensor:
        return scores.sigmoid() if scores.shape[2] == 1 else scores.softmax(2)

    def curvatures(self, scores: Tensor) -> Tensor:
        return (chances := self.means(scores)) * (1 - chances)

    def criterion(self, losses: Tensor, rows: float) -> Tensor:
        return rows * losses
