"""Likelihoods. Scores have the axes (rows, folds, outputs), and targets (rows, 1, outputs)."""

import torch
import torch.nn.functional as F
from torch import Tensor


class Gaussian:
    """Each output is a target with its own penalties, and its own unknown variance."""

    apart = True
    accuracy = 1e-6  # of the fits on the grid, where the noise may be far below the signal

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 0.5 * (scores - targets).square()

    def curvatures(self, scores: Tensor) -> Tensor:
        return torch.ones_like(scores)

    def criterion(self, sums: Tensor, rows: Tensor) -> Tensor:
        """Return the negative log-likelihood of so many rows, whose losses have these sums."""
        return 0.5 * rows * (sums / rows + 1e-12).log()


class Poisson(Gaussian):
    apart = False
    accuracy = 1e-2

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.exp() - targets * scores

    def curvatures(self, scores: Tensor) -> Tensor:
        return scores.exp()

    def criterion(self, sums: Tensor, rows: Tensor) -> Tensor:
        return sums


class Logistic(Poisson):
    """Two classes have one output, and more have one each."""

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        if scores.shape[2] == 1:
            return -F.logsigmoid(scores * (2 * targets - 1))
        return -(targets * scores.log_softmax(2)).sum(2, keepdim=True)

    def curvatures(self, scores: Tensor) -> Tensor:
        chances = scores.sigmoid() if scores.shape[2] == 1 else scores.softmax(2)
        return chances * (1 - chances)
