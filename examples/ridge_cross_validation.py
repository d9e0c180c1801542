"""Choose ridge regression's penalty by five-fold cross-validation, on the diabetes data."""

import torch
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer

features, targets = map(torch.tensor, load_diabetes(return_X_y=True))
targets = targets - targets.mean()
splits = list(KFold(5).split(features))
training = [(features[rows], targets[rows]) for rows, _ in splits]
held_out = [(features[rows], targets[rows]) for _, rows in splits]
log_penalty = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

Fold = tuple[Tensor, Tensor]


def lower(weights: Tensor, training: Fold, held_out: Fold) -> Tensor:
    a, b = training
    return (a @ weights - b).square().sum() + log_penalty.exp() * weights.square().sum()


def upper(weights: Tensor, training: Fold, held_out: Fold) -> Tensor:
    a, b = held_out
    return (a @ weights - b).square().mean()


problem = BilevelProblem(lower, upper, torch.zeros(10).double(), data=(training, held_out))
optimizer = MAIDOptimizer([log_penalty])
while not optimizer.done:
    loss = optimizer.step(lambda: problem.solve(optimizer.eps))
print(f"{optimizer.status}: penalty {log_penalty.exp():.4g}, mean squared error {loss:.1f}")
