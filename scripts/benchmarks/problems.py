"""Small problems of many kinds, on which a change to the method must show its worth.

Each takes a few seconds, uses the public interface alone, and varies with PyTorch's seed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor

from maid_torch import BilevelProblem
from maid_torch.commands.train import configure
from maid_torch.training.task import load_problem

Rows = tuple[Tensor, Tensor]  # features and targets


class Case(NamedTuple):
    problem: BilevelProblem
    groups: list[dict[str, Any]]
    options: dict[str, Any]  # for MAIDOptimizer


def bundled(line: str) -> Case:
    """Build a problem as ``maid-torch train LINE`` does."""
    name, *flags = line.split()
    file = load_problem(name)
    config = configure(file, [*flags, "--device", "cpu", "--seed", str(torch.initial_seed())])
    task = file.build(config)
    options = {"budget": config.budget, "batch_size": config.batch_size}
    return Case(task.problem, task.parameter_groups(), options)


def _case(problem: BilevelProblem, theta: Tensor, bounds: Any = None, **options: Any) -> Case:
    return Case(problem, [{"params": [theta], "bounds": bounds}], {"budget": 4000} | options)


def _theta(*shape: int, value: float = 0.0) -> Tensor:
    return torch.full(shape, value, dtype=torch.float64, requires_grad=True)


def _split(load: Callable[..., Any], parts: int = 2, raw: bool = False) -> list[Rows]:
    a, b = map(torch.tensor, load(return_X_y=True))
    if not raw:
        a = (a - a.mean(0)) / a.std(0)
        b = (b - b.mean()) / b.std() if b.is_floating_point() else b
    return [(a[rows], b[rows]) for rows in torch.randperm(len(b)).tensor_split(parts)]


def _squared(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return 0.5 * (a @ x - b).square().mean()


def _logistic(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(a @ x, b.to(x))


def _stiffest(a: Tensor) -> Tensor:
    """Return the largest curvature of a mean squared error."""
    return torch.linalg.svdvals(a)[0] ** 2 / len(a)


def ridge_folds() -> Case:
    folds, theta = _split(datasets.load_diabetes, 5), _theta(value=2.0)
    rest = [[torch.cat(v) for v in zip(*folds[:i], *folds[i + 1 :], strict=True)] for i in range(5)]
    problem = BilevelProblem(
        lambda x, rows, _: _squared(x, *rows) + theta.exp() * x.square().sum(),
        lambda x, _, rows: _squared(x, *rows),
        torch.zeros(10).double(),
        (rest, folds),
    )
    return _case(problem, theta, (-9, 9))


def elastic_net() -> Case:
    (training, valid), theta = _split(datasets.load_diabetes), _theta(10, value=-3.0)
    problem = BilevelProblem(
        lambda x: _squared(x, *training) + 0.005 * x.square().sum(),
        lambda x: _squared(x, *valid),
        torch.zeros(10).double(),
        l1=theta.exp,
        mu=0.01,
        upper_lipschitz=_stiffest(valid[0]),
    )
    return _case(problem, theta, tolerance=1e-3)


def wide_lasso() -> Case:
    a, a_valid = torch.randn(2, 60, 150).double()
    truth, theta = torch.randn(150).double() * (torch.arange(150) < 6), _theta(value=-1.0)
    b, b_valid = (m @ truth + 0.5 * torch.randn(60) for m in (a, a_valid))
    problem = BilevelProblem(
        lambda x: _squared(x, a, b) + 0.005 * x.square().sum(),
        lambda x: _squared(x, a_valid, b_valid),
        torch.zeros(150).double(),
        l1=theta.exp,
        mu=0.01,
        upper_lipschitz=_stiffest(a_valid),
    )
    return _case(problem, theta)


def kernel_ridge() -> Case:
    ((a, b), (a_valid, b_valid), _), theta = _split(datasets.load_diabetes, 3), _theta(2)
    near, across = (torch.cdist(v, a).square() for v in (a, a_valid))

    def kernel(distances: Tensor) -> Tensor:
        return (-0.5 * distances / theta[0].exp() ** 2).exp()

    problem = BilevelProblem(
        lambda x: 0.5 * x @ (kernel(near) @ x + theta[1].exp() * x) - x @ b,
        lambda x: _squared(x, kernel(across), b_valid),
        torch.zeros_like(b),
        mu=lambda: theta[1].exp(),
        upper_lipschitz=lambda: kernel(across).square().sum() / len(b_valid),
    )
    return _case(problem, theta, tolerance=1e-3)


def softmax() -> Case:
    (training, valid), theta = _split(datasets.load_wine), _theta(13)

    def loss(x: dict[str, Tensor], a: Tensor, b: Tensor) -> Tensor:
        return F.cross_entropy(F.linear(a.float(), x["weight"], x["bias"]), b)

    problem = BilevelProblem(
        lambda x: loss(x, *training) + (theta.exp() * x["weight"].square()).sum(),
        lambda x: loss(x, *valid),
        {"weight": torch.zeros(3, 13), "bias": torch.zeros(3)},
    )
    return _case(problem, theta, (-7, 3), tolerance=1e-3, budget=2000)


def logistic_penalties(raw: bool) -> Case:
    (training, valid), theta = _split(datasets.load_breast_cancer, raw=raw), _theta(30, value=-5.0)
    problem = BilevelProblem(
        lambda x: _logistic(x, *training) + 0.5 * theta.exp() @ x.square(),
        lambda x: _logistic(x, *valid),
        torch.zeros(30).double(),
        mu=lambda: theta.min().exp(),
        upper_lipschitz=_stiffest(valid[0]) / 4,
        upper_convex=True,
    )
    return _case(problem, theta, (-11, 3), budget=2000)


def wide_logistic() -> Case:
    a, a_valid = torch.randn(2, 300, 500) * torch.logspace(1, -1, 500)
    truth, theta = torch.randn(500) / 8, _theta(value=-2.0)
    b, b_valid = (m @ truth + torch.randn(300) > 0 for m in (a, a_valid))
    problem = BilevelProblem(
        lambda x: _logistic(x, a, b) + 0.5 * theta.exp() * x.square().sum(),
        lambda x: _logistic(x, a_valid, b_valid),
        torch.zeros(500),
    )
    return _case(problem, theta, tolerance=1e-3)


def smoother(samples: int, points: int, order: int, noise: float, **options: Any) -> Case:
    clean = (torch.linspace(0, points / 40, points) + 6 * torch.rand(samples, 1)).sin()
    noisy, theta = clean + noise * torch.randn_like(clean), _theta(value=-1.0)
    problem = BilevelProblem(
        lambda x, y, _: (x - y).square().sum(1) + theta.exp() * x.diff(order).square().sum(1),
        lambda x, _, truth: 0.5 * (x - truth).square().sum(1),
        noisy,
        (noisy, clean),
        mu=2.0,
        upper_lipschitz=1.0,
    )
    return _case(problem, theta, **options)


def raw_units() -> Case:
    """A penalty of 100 beside a gain of 0.1, neither as a logarithm."""
    (a, b), valid = _split(datasets.load_diabetes)
    theta = torch.tensor([100.0, 0.1], dtype=torch.float64, requires_grad=True)
    problem = BilevelProblem(
        lambda x: len(b) * _squared(x, a, b) + 0.5 * theta[0] * x.square().sum(),
        lambda x: _squared(theta[1] * x, *valid),
        torch.zeros(10).double(),
        mu=lambda: theta[0],
        upper_lipschitz=9 * _stiffest(valid[0]),
    )
    return _case(problem, theta, (torch.tensor([1.0, 0.0]), torch.tensor([1e5, 3.0])))


_SMALL = "--patch-size 48 --kernel-size 5 --experts"
_TINY = "--patch-size 16 --kernel-size 3 --experts 6 --batch-size"

PROBLEMS: dict[str, Callable[[], Case]] = {
    "tv": partial(bundled, "tv --patches 8 --patch-size 32 --budget 600"),
    "foe": partial(bundled, f"foe --patches 32 {_SMALL} 8 --budget 500"),
    "foe, many": partial(bundled, f"foe --patches 1024 {_TINY} 16 --budget 300"),
    "foe, long": partial(bundled, f"foe --patches 64 {_TINY} 8 --budget 1500"),
    "wcrr": partial(bundled, f"wcrr --patches 32 {_SMALL} 8 --budget 500"),
    "network": partial(
        bundled, "weighted_tv --patches 256 --patch-size 24 --batch-size 8 --budget 250"
    ),
    "deblur": partial(
        bundled, "deblur --regularizer tv --patches 12 --patch-size 24 --budget 1200"
    ),
    "cleaning": partial(bundled, "cleaning --budget 600"),
    "quadratic": partial(bundled, "quadratic --budget 2000"),
    "ridge folds": ridge_folds,
    "elastic net": elastic_net,
    "wide lasso": wide_lasso,
    "kernel ridge": kernel_ridge,
    "softmax": softmax,
    "logistic": partial(logistic_penalties, raw=False),
    "raw logistic": partial(logistic_penalties, raw=True),
    "wide logistic": wide_logistic,
    "stiff smoother": partial(smoother, 1, 250, 2, 0.3),
    "many signals": partial(smoother, 256, 256, 1, 0.1, batch_size=8, budget=250),
    "raw units": raw_units,
}
