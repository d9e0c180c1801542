"""The estimators beside the usual tools, by test loss over eight seeds."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error, r2_score
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.tools import Bench, gigabytes, report
from maid_torch.estimators import (
    AdditiveClassifier,
    AdditiveRegressor,
    GroupLogisticCV,
    GroupRidgeCV,
)

Data = tuple[Any, Any, Any]
"""Features, targets, and the features' groups."""

_SEEDS = range(8)


def _bundled(load: Callable[..., Any], rows: int | None = None) -> Callable[[int], Data]:
    return lambda seed: (*(part[:rows] for part in load(return_X_y=True)), None)  # type: ignore[return-value]


def _with_noise(seed: int) -> Data:
    a, b = datasets.load_breast_cancer(return_X_y=True)
    noise = np.random.default_rng(seed).standard_normal((len(a), 60))
    return np.hstack([a, noise]), b, np.arange(90) // 10


def _unequal(seed: int, targets: int = 1, rows: int = 400, width: int = 15) -> Data:
    """Eight groups, of which each target needs about two."""
    rng, groups = np.random.default_rng(seed), np.arange(8 * width) // width
    sizes = rng.permuted(np.tile([[1], [0.5], [0.1], *[[0]] * 5], targets), axis=0)[groups]
    a = rng.standard_normal((rows, len(groups)))
    b = a @ (sizes * rng.standard_normal(sizes.shape)) / width**0.5
    return a, (b + rng.standard_normal(b.shape)).squeeze(), groups


def _race(
    name: str, data: Callable[[int], Data], loss: Any, makers: dict[str, Any], raw: bool = False
) -> None:
    results: dict[str, list[tuple[float, float]]] = {label: [] for label in makers}
    for seed in _SEEDS[: 4 if raw else None]:
        a, b, groups = data(seed)
        a, a_test, b, b_test = train_test_split(a, b, test_size=0.5, random_state=seed)
        scaler = StandardScaler(with_mean=not raw, with_std=not raw).fit(a)
        for label, make in makers.items():
            began = time.perf_counter()
            model = make(scaler.transform(a), b, groups)
            seconds = time.perf_counter() - began
            predict = getattr(model, "predict_proba" if loss is log_loss else "predict")
            results[label].append((loss(b_test, predict(scaler.transform(a_test))), seconds))
    means = {label: np.mean(found, 0) for label, found in results.items()}
    print(
        f"{name}:",
        "; ".join(f"{k} {v[0]:.4g} in {v[1]:.2f} s" for k, v in means.items()),
        flush=True,
    )


def _ridge(a: Any, b: Any, groups: Any) -> Any:
    return GroupRidgeCV(groups).fit(a, b)


def _logistic(a: Any, b: Any, groups: Any) -> Any:
    return GroupLogisticCV(groups).fit(a, b)


def one_penalty(bench: Bench) -> None:
    warnings.simplefilter("ignore")
    ridges = {"ours": _ridge, "RidgeCV": lambda a, b, _: RidgeCV(np.logspace(-3, 5, 30)).fit(a, b)}
    usual = LogisticRegressionCV(Cs=20, scoring="neg_log_loss", max_iter=1000)
    logistics = {"ours": _logistic, "LogisticRegressionCV": lambda a, b, _: usual.fit(a, b)}
    _race("diabetes", _bundled(datasets.load_diabetes), mean_squared_error, ridges)
    _race("groups of unequal use", _unequal, mean_squared_error, ridges)
    _race("breast cancer", _bundled(datasets.load_breast_cancer), log_loss, logistics)
    _race("the same with 60 features of noise", _with_noise, log_loss, logistics)
    _race("wine", _bundled(datasets.load_wine), log_loss, logistics)
    _race("600 digits", _bundled(datasets.load_digits, 600), log_loss, logistics)


def other_tools(bench: Bench) -> None:
    import himalaya.ridge
    import optuna
    import pygam

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def banded(a: Any, b: Any, groups: Any) -> Any:
        search = {"n_iter": 100, "alphas": np.logspace(-1, 5, 13), "progress_bar": False}
        options = {"solver_params": search, "fit_intercept": True, "random_state": 0}
        return himalaya.ridge.GroupRidgeCV(groups, **options).fit(a, b)

    def searched(a: Any, b: Any, groups: Any) -> Any:
        """A penalty for each feature is one penalty on features that are scaled."""

        def loss(trial: Any) -> float:
            scales = np.exp([-trial.suggest_float(str(i), -4, 4) / 2 for i in range(a.shape[1])])
            return -float(
                cross_val_score(LogisticRegression(), a * scales, b, scoring="neg_log_loss").mean()
            )

        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
        study.optimize(loss, 200)
        scales = np.exp([-value / 2 for value in study.best_params.values()])
        model = LogisticRegression().fit(a * scales, b)
        model.coef_ = model.coef_ * scales
        return model

    def curves(seed: int) -> Data:
        """The test half has no noise, so the loss is the error of the curves themselves."""
        a = np.random.default_rng(seed).random((1000, 10))
        b = np.sin(9 * a[:, 0]) + 4 * (a[:, 1] - 0.5) ** 2 + a[:, 2] + np.sin(20 * a[:, 3]) / 2
        noisy = train_test_split(np.arange(1000), test_size=0.5, random_state=seed)[0]
        b[noisy] += 0.4 * np.random.default_rng(seed + 99).standard_normal(500)
        return a, b, None

    splines = {
        "ours": lambda a, b, _: AdditiveRegressor().fit(a, b),
        "pyGAM": lambda a, b, _: pygam.LinearGAM().gridsearch(a, b, progress=False),
    }
    _race("ten curves", curves, mean_squared_error, splines)
    _race(
        "R² of 20 targets",
        lambda seed: _unequal(seed, 20),
        r2_score,
        {"ours": _ridge, "himalaya": banded},
    )
    _race(
        "30 penalties",
        _bundled(datasets.load_breast_cancer),
        log_loss,
        {"ours": _logistic, "Optuna": searched},
    )


def long_tables(bench: Bench) -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    a = rng.standard_normal((100_000, 50))
    b = a @ (0.3 * rng.standard_normal(50) * (rng.random(50) < 0.4)) + rng.standard_normal(len(a))
    races = (
        (GroupRidgeCV(), RidgeCV(np.logspace(-2, 4, 20)), b, 1.5),
        (GroupLogisticCV(), LogisticRegressionCV(), b > 0, 3),
    )
    for ours, _, targets, _ in races:  # Pay for the imports.
        ours.fit(a[:100, :3], targets[:100])
    before = gigabytes("VmRSS")
    for ours, _, targets, _ in races:
        ours.fit(a, targets)
    report("peak memory over the table's", (gigabytes("VmHWM") - before) * 1e9 / a.nbytes, most=4)
    for *models, targets, target in races:
        mine, theirs = bench.seconds(*(partial(v.fit, a, targets) for v in models), rounds=3)
        names = " over ".join(type(model).__name__ for model in models)
        report(f"{names}, {mine:.2f} s and {theirs:.2f} s", mine / theirs, "×", most=target)


def real_tables(bench: Bench) -> None:
    """The tables are as they ship. The linear rivals get them standardised, as they need."""
    import pygam
    import statsmodels.datasets

    warnings.simplefilter("ignore")

    def table(name: str, target: str, classes: bool = False) -> Callable[[int], Data]:
        frame = getattr(statsmodels.datasets, name).load_pandas().data.dropna()[::-1]
        a, b = frame.drop(columns=target).select_dtypes("number").to_numpy(float), frame[target]
        return lambda seed: (a, b.to_numpy() > 0 if classes else b.to_numpy(float), None)

    def scaled(model: Any) -> Any:
        return lambda a, b, _: make_pipeline(StandardScaler(), model).fit(a, b)

    def gam(kind: Any) -> Any:
        return lambda a, b, _: kind().gridsearch(a, b, progress=False)

    numbers = {
        "ours": _ridge,
        "RidgeCV": scaled(RidgeCV(np.logspace(-3, 5, 30))),
        "our curves": lambda a, b, _: AdditiveRegressor().fit(a, b),
        "pyGAM": gam(pygam.LinearGAM),
    }
    classes = {
        "ours": _logistic,
        "LogisticRegressionCV": scaled(LogisticRegressionCV(Cs=20, scoring="neg_log_loss")),
        "our curves": lambda a, b, _: AdditiveClassifier().fit(a, b),
        "pyGAM": gam(pygam.LogisticGAM),
    }
    counts = {
        "our curves": lambda a, b, _: AdditiveRegressor("poisson").fit(a, b),
        "pyGAM": gam(pygam.PoissonGAM),
    }
    _race("diabetes", _bundled(datasets.load_diabetes), mean_squared_error, numbers, raw=True)
    targets = {"engel": "foodexp", "grunfeld": "invest", "star98": "NABOVE", "ccard": "AVGEXP"}
    for name, target in (targets | {"macrodata": "unemp", "statecrime": "murder"}).items():
        _race(name, table(name, target), mean_squared_error, numbers, raw=True)
    for name, target in {"anes96": "vote", "fair": "affairs", "modechoice": "choice"}.items():
        _race(name, table(name, target, classes=True), log_loss, classes, raw=True)
    _race("randhie", table("randhie", "mdvis"), mean_poisson_deviance, counts, raw=True)
