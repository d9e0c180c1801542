"""Hyperparameters of machine-learning models, beside scikit-learn's searches and Optuna.

The data are split in three. Tuning sees the first two parts, and scikit-learn refits every answer.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from sklearn import datasets, linear_model, metrics
from sklearn.model_selection import GridSearchCV, PredefinedSplit, train_test_split
from torch import Tensor

from benchmarks.tools import Bench, implicit, report, seconds_of
from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.commands.train import configure
from maid_torch.outer.parameters import Parameters
from maid_torch.training import Task
from maid_torch.training.task import load_problem

_RANGE = -6.0, 8.0  # of a log-penalty
_RIDGE = 0.5  # the elastic net's share of the penalty that is squared
_SAME = 1e-6  # Two losses that differ by less than this part are the same.


@dataclass
class Case:
    """A linear model with log-penalties θ: one, or one for each feature."""

    kind: str  # ridge, logistic or net
    parts: list[tuple[Any, Any]]  # training, validation and test

    @classmethod
    def load(cls, kind: str) -> "Case":
        load = datasets.load_breast_cancer if kind == "logistic" else datasets.load_diabetes
        a, b = load(return_X_y=True)
        if kind != "logistic":  # With the products of its features, there is something to overfit.
            a = np.column_stack([a, *(a[:, i:] * a[:, [i]] for i in range(10))])
            b = (b - b.mean()) / b.std()
        a = (a - a.mean(0)) / a.std(0)
        first, rest, first_b, rest_b = train_test_split(a, b, test_size=0.6, random_state=0)
        second, third, second_b, third_b = train_test_split(
            rest, rest_b, test_size=0.5, random_state=0
        )
        return cls(kind, [(first, first_b), (second, second_b), (third, third_b)])

    def model(self, penalty: float) -> Any:
        if self.kind == "logistic":
            options = {"solver": "newton-cholesky", "tol": 1e-10}
            return linear_model.LogisticRegression(C=1 / penalty, fit_intercept=False, **options)
        if self.kind == "ridge":
            return linear_model.Ridge(penalty, fit_intercept=False)
        alpha, share = penalty / len(self.parts[0][1]), 1 - _RIDGE
        return linear_model.ElasticNet(
            alpha, l1_ratio=share, fit_intercept=False, tol=1e-9, max_iter=10**5
        )

    def losses(self, theta: Any) -> list[float]:
        """Return the validation and the test loss of scikit-learn's fit."""
        each = np.size(theta) > 1
        scales = np.exp(-np.asarray(theta) / 2) if each else 1.0
        fit = self.model(1.0 if each else np.exp(theta).item()).fit(
            self.parts[0][0] * scales, self.parts[0][1]
        )
        if self.kind == "logistic":
            return [metrics.log_loss(b, fit.predict_proba(a * scales)) for a, b in self.parts[1:]]
        return [np.mean((fit.predict(a * scales) - b) ** 2) for a, b in self.parts[1:]]

    def tune(self, count: int, weighted: bool = False) -> tuple[Any, float, BilevelProblem]:
        """Run MAID, and return θ, the seconds and the problem."""
        began, theta = (
            time.perf_counter(),
            torch.zeros(count, dtype=torch.float64, requires_grad=True),
        )
        (a, b), (a_valid, b_valid) = (
            [torch.tensor(v).double() for v in part] for part in self.parts[:2]
        )
        share = _RIDGE if self.kind == "net" else 1.0

        def misfits(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
            if self.kind == "logistic":
                return F.binary_cross_entropy_with_logits(a @ x, b, reduction="none")
            return 0.5 * (a @ x - b).square()

        def ridge() -> Tensor:
            return theta.new_ones(1) if weighted else share * theta.exp()

        problem = BilevelProblem(
            lambda x: misfits(x, a, b).sum() + 0.5 * (ridge() * x.square()).sum(),
            lambda x: misfits(x, a_valid, b_valid).mean(),
            torch.zeros(a.shape[1]).double(),
            l1=(lambda: (1 - share) * theta.exp()) if self.kind == "net" else None,
            mu=lambda: ridge().min(),
            upper_lipschitz=torch.linalg.matrix_norm(a_valid, 2) ** 2 / len(a_valid),
            upper_convex=True,
        )
        optimizer = MAIDOptimizer(
            [{"params": [theta], "bounds": _RANGE}], budget=None if count == 1 else 2000
        )
        while not optimizer.done:
            optimizer.step(lambda: problem.solve(optimizer.eps))
        return theta.detach().numpy(), time.perf_counter() - began, problem

    def grid(self) -> tuple[float, float]:
        """Return the best of 100 log-penalties by scikit-learn's search, and the seconds."""
        thetas, began = np.linspace(*_RANGE, 100), time.perf_counter()
        name = "C" if self.kind == "logistic" else "alpha"
        values = [self.model(np.exp(theta)).get_params()[name] for theta in thetas]
        a, b = (np.concatenate(v) for v in zip(*self.parts[:2], strict=True))
        split = PredefinedSplit(np.where(np.arange(len(b)) < len(self.parts[0][1]), -1, 0))
        scoring = "neg_log_loss" if self.kind == "logistic" else "neg_mean_squared_error"
        model = self.model(1.0).set_params(tol=1e-4, max_iter=1000)  # its usual accuracy
        search = GridSearchCV(model, {name: values}, scoring=scoring, cv=split, refit=False).fit(
            a, b
        )
        return thetas[search.best_index_], time.perf_counter() - began


def _line(what: str, ours: list[float], theirs: list[float], times: tuple[float, float]) -> None:
    print(
        f"{what}: validation {ours[0]:.5f} against {theirs[0]:.5f}; test {ours[1]:.5f} against "
        f"{theirs[1]:.5f}; {times[0]:.2f} s against {times[1]:.2f} s"
    )
    report(f"{what}: our validation loss over theirs", ours[0] / theirs[0], "×", most=1 + _SAME)


def searches(bench: Bench) -> None:
    warnings.simplefilter("ignore")  # The grid's weakest penalties do not converge.
    Case.load("ridge").tune(1)
    for kind in ("ridge", "logistic", "net"):
        case = Case.load(kind)
        (theta, seconds, _), (best, grid_seconds) = case.tune(1), case.grid()
        _line(f"One {kind} penalty", case.losses(theta), case.losses(best), (seconds, grid_seconds))

    (a, b), *others = case.parts
    theta, seconds, problem = case.tune(a.shape[1], weighted=True)
    weights, x = (1 - _RIDGE) * np.exp(theta), problem.solve(1e-9).x.numpy()
    stacked = np.vstack([a, np.eye(len(x))]) / weights
    lasso = linear_model.Lasso(1 / len(stacked), fit_intercept=False, tol=1e-12, max_iter=10**6)
    error = np.abs(lasso.fit(stacked, np.pad(b, (0, len(x)))).coef_ / weights - x).max()
    losses = [np.mean((a @ x - b) ** 2) for a, b in others]
    print(
        "Weighted elastic net: validation {:.5f}, test {:.5f},".format(*losses), f"{seconds:.2f} s"
    )
    report("Weighted elastic net: largest difference from scikit-learn's fit", error, most=1e-6)


def optuna_search(bench: Bench) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    case = Case.load("logistic")
    case.tune(1)
    theta, seconds, _ = case.tune(30)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(
        lambda trial: case.losses([trial.suggest_float(str(i), *_RANGE) for i in range(30)])[0],
        timeout=100 * seconds,
    )
    theirs = case.losses(list(study.best_params.values()))
    what = f"30 logistic penalties, {len(study.trials)} trials"
    _line(what, case.losses(theta), theirs, (seconds, 100 * seconds))


def cleaning(bench: Bench) -> None:
    """Race to the best test accuracy of Adam on implicit gradients. Scoring is off the clock."""
    file = load_problem("cleaning")
    flags = ["--device", bench.device, *(["--data", bench.mnist] if bench.mnist else [])]
    judge = file.build(configure(file, flags))

    def run(steps: int, make: Callable[[Task], Callable[[], object]]) -> list[tuple[float, float]]:
        task = file.build(configure(file, flags))
        step, seconds, curve = make(task), 0.0, []
        for _ in range(steps):
            began = bench.clock()
            step()
            seconds += bench.clock() - began
            judge.model.load_state_dict(task.model.state_dict())
            assert judge.report is not None
            curve.append((seconds, judge.report(Path())[0]["test_accuracy"]))
        return curve

    def adam(task: Task, rate: float) -> Callable[[], None]:
        """It gets our closed forms and preconditioner, and the loose solves of our rounds."""
        parameters = Parameters(task.parameter_groups())
        gradient = implicit(task, parameters, 1)
        optimizer = torch.optim.Adam([theta := parameters.read()], rate, eps=1e-16)

        def step() -> None:
            theta.grad = gradient(np.arange(1))
            optimizer.step()
            parameters.write(theta)

        return step

    def maid(task: Task) -> Callable[[], object]:
        optimizer = MAIDOptimizer(task.parameter_groups())
        return lambda: optimizer.step(lambda: task.problem.solve(optimizer.eps))

    best = 0.0, 0.0
    for rate in (0.1, 0.3, 1.0):
        seconds, accuracy = max(run(40, partial(adam, rate=rate)), key=lambda point: point[1])
        report(
            f"Adam at rate {rate}: best test accuracy, after {seconds:.1f} s", 100 * accuracy, "%"
        )
        best = max(best, (accuracy, -seconds))
    curve = run(15, maid)
    seconds, accuracy = max(curve, key=lambda point: point[1])
    report(f"MAID: best test accuracy, after {seconds:.1f} s", 100 * accuracy, "%")
    ours = next((seconds for seconds, accuracy in curve if accuracy >= best[0]), np.inf)
    report("Our time to Adam's best accuracy, over Adam's", ours / -best[1], "×", most=1)


def breast_cancer(bench: Bench) -> None:
    """Thirty logistic penalties on half of the standardised data, tuned on the other half."""
    code = """
import torch
from maid_torch import BilevelProblem, MAIDOptimizer
from sklearn import datasets, model_selection
x, y = datasets.load_breast_cancer(return_X_y=True)
x = (x - x.mean(0)) / x.std(0)
split = model_selection.train_test_split(x, y, test_size=0.5, random_state=0)
a, a_valid, b, b_valid = (torch.tensor(v).double() for v in split)
theta = torch.zeros(30, dtype=torch.float64, requires_grad=True)
loss = torch.nn.BCEWithLogitsLoss(reduction="none")
problem = BilevelProblem(
    lambda w: loss(w @ a.T, b[None]).sum(1) + 0.5 * w.square() @ theta.exp(),
    lambda w: loss(w @ a_valid.T, b_valid[None]).mean(1),
    torch.zeros(1, 30).double(),
    mu=lambda: theta.min().exp(),
    upper_lipschitz=torch.linalg.matrix_norm(a_valid, 2) ** 2 / 4 / len(a_valid),
    upper_convex=True,
)
optimizer = MAIDOptimizer([{"params": [theta], "bounds": (-6, 8)}], budget=150_000)
while not (optimizer.done or any(r["loss_upper"] < 0.0342 for r in optimizer.history[-1:])):
    optimizer.step(lambda: problem.solve(optimizer.eps))
last = optimizer.history[-1]
print(last["seconds"] if last["loss_upper"] < 0.0342 or last["work"] > 149_000 else "inf")
"""
    report("30 logistic penalties, time to loss 0.0342", seconds_of(code), "s")
