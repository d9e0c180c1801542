"""`maid_torch.estimators`, against scikit-learn's own fits and checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

from maid_torch.estimators import (
    AdditiveClassifier,
    AdditiveRegressor,
    GroupLogisticCV,
    GroupRidgeCV,
    search,
)

GROUPS = np.array(list("bbbaaaccc"))


def data(rows=80, width=9):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((rows, width))
    return a, a[:, :3].sum(1) + rng.standard_normal(rows), rng.random(rows) + 0.5


def standard(a, weights=None):
    return StandardScaler().fit_transform(a, sample_weight=weights)


def scales(penalties):
    return penalties[np.unique(GROUPS, return_inverse=True)[1]] ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "form"), [(80, np.asarray), (8, np.asarray), (30_000, scipy.sparse.csr_array)]
)
def test_each_targets_fit_is_scikit_learns_ridge_with_its_penalties(rows, form):
    a, b, weights = data(rows)
    a, b = (a + 3) * np.logspace(-2, 2, 9), np.column_stack([100 * b + 7, a[:, 4]])
    model, z = GroupRidgeCV(GROUPS, cv=4).fit(form(a), b, weights), standard(a, weights)
    for target, penalties in enumerate(model.penalties_):
        theirs = Ridge(1.0, solver="svd").fit(z * scales(penalties), b[:, target], weights)
        np.testing.assert_allclose(
            model.predict(a)[:, target], theirs.predict(z * scales(penalties)), atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [[0], [-1, 1]])
def test_the_classifier_is_scikit_learns_with_its_penalties(cuts):
    a, b, weights = data()
    labels = np.array(list("xyz"))[np.digitize(b, cuts)]
    model = GroupLogisticCV(GROUPS, cv=3).fit(a, labels, weights)
    scaled = standard(a, weights) * scales(model.penalties_)
    theirs = LogisticRegression(tol=1e-10, max_iter=1000).fit(scaled, labels, weights)
    np.testing.assert_allclose(model.predict_proba(a), theirs.predict_proba(scaled), atol=1e-5)
    assert model.penalties_.argmin() == 1


def test_groups_of_unequal_use_beat_one_penalty_on_new_rows():
    a, b, _ = data(2060, 45)
    ours, theirs = (
        np.mean((model.fit(a[:60], b[:60]).predict(a[60:]) - b[60:]) ** 2)
        for model in (GroupRidgeCV(np.arange(45) // 3), RidgeCV(np.logspace(-2, 4, 20)))
    )
    assert ours < 0.88 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_additive_model_finds_its_curves(family):
    rng = np.random.default_rng(0)
    a = np.column_stack([rng.random((400, 2)) * [1, 1e6], np.ones(400)])
    truth = 2 + np.sin(7 * a[:, 0])
    b = (
        rng.poisson(np.exp(truth))
        if family == "poisson"
        else truth + 0.3 * rng.standard_normal(400)
    )
    model = AdditiveRegressor(family, cv=3).fit(a, b)
    curves = model.curves(a)
    assert np.std(curves[:, 0] - truth) < 0.08
    assert np.abs(curves[:, 1:]).max() < 0.12
    assert model.predict(a).mean() == pytest.approx(b.mean())


def test_frames_pipelines_pickles_and_awkward_features():
    a, b, _ = data()
    frame = pd.DataFrame(
        np.column_stack([a[:, :3], a[:, 0], np.full(80, 0.1)]), columns=list("abcde")
    )
    separable = a[:, 0] > 0
    model = make_pipeline(StandardScaler(), GroupLogisticCV(cv=3)).fit(frame, separable)
    assert pickle.loads(pickle.dumps(model)).score(frame, separable) == 1
    ridge = GroupRidgeCV(cv=GroupKFold(3)).fit(frame, b, groups=np.arange(80) % 7)
    assert ridge.coef_[4] == 0
    assert ridge.coef_[0] == pytest.approx(ridge.coef_[3])


def test_bad_input_is_named():
    a, b, _ = data()
    with pytest.raises(ValueError, match="each of the 9 features"):
        GroupRidgeCV([0, 1]).fit(a, b)
    with pytest.raises(ValueError, match="Fold 0 has no row of the class True"):
        GroupLogisticCV(cv=KFold(2)).fit(a, np.arange(80) < 30)
    with pytest.raises(ValueError, match="must not be negative"):
        AdditiveRegressor("poisson").fit(a, b)
    frame = pd.DataFrame(a[:, :2], columns=["u", "v"])
    for groups, table, words in (
        ({"u": 0, "v": 0, "w": 1}, frame, "'w', which is no column"),
        (pd.Series({"u": 0, "v": 1}), a[:, :2], "'u', which is no column"),
        ({"u": 0}, frame, "'v' has no group"),
        ([0, np.nan], frame, "no label for the feature at place 1"),
    ):
        with pytest.raises(ValueError, match=words):
            GroupRidgeCV(groups).fit(table, b)


KINDS = {
    "ridge": (GroupRidgeCV([0, 0, 1], 3), "predict", lambda b: b),
    "logistic": (GroupLogisticCV([0, 0, 1], 3), "predict_proba", lambda b: np.digitize(b, [-1, 1])),
    "curves": (AdditiveRegressor(cv=3), "predict", lambda b: b),
    "counts": (AdditiveRegressor("poisson", 3), "predict", lambda b: np.exp(b / 2).round()),
    "odds": (AdditiveClassifier(3), "predict_proba", lambda b: b > 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_order_units_and_the_scale_of_the_weights_do_not_matter(kind):
    (model, method, make), (a, b, weights), rng = (
        KINDS[kind],
        data(width=3),
        np.random.default_rng(1),
    )
    a[:, 2], b = a[:, 2].round(), make(b)
    expected = getattr(clone(model).fit(a, b, weights), method)(a)
    order, other = np.argsort(a[:, 0]), a * 10.0 ** rng.uniform(-4, 4, 3) + rng.uniform(-9, 9, 3)
    gain, offset = {"ridge": (1e5, 3e6), "curves": (1e-3, -4), "counts": (1e7, 0)}.get(kind, (1, 0))
    found = clone(model).fit(other[order], (gain * b + offset)[order], 1e-3 * weights[order])
    found = (getattr(found, method)(other) - offset) / gain
    np.testing.assert_allclose(found, expected, rtol=5e-3, atol=5e-3)


def test_groups_are_matched_by_name_and_the_best_score_is_the_folds():
    a, b, _ = data(width=4)
    frame, groups, cv = (
        pd.DataFrame(a, columns=list("wxyz")),
        pd.Series([*"bbba"], [*"wxyz"]),
        KFold(4),
    )
    plain = GroupRidgeCV(list(groups), cv).fit(a, b)
    for named in (groups.sort_values(), dict(groups[::-1]), pd.Series(list(groups))):
        np.testing.assert_allclose(GroupRidgeCV(named, cv).fit(frame, b).coef_, plain.coef_)
    scaled = standard(a) * plain.penalties_[[1, 1, 1, 0]] ** -0.5
    assert plain.best_score_ == pytest.approx(
        cross_val_score(Ridge(), scaled, b, cv=cv).mean(), abs=1e-3
    )


def test_class_weights_are_row_weights_and_two_rows_make_a_class():
    a, b, _ = data(width=3)
    labels = b > np.sort(b)[-3]
    ours = GroupLogisticCV(class_weight="balanced").fit(a, labels)
    theirs = GroupLogisticCV().fit(a, labels, np.where(labels, 20, 40 / 78))
    np.testing.assert_allclose(ours.predict_proba(a), theirs.predict_proba(a), atol=1e-3)
    assert ours.predict(a)[labels].all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["far", "long tail", "straight tail", "ties", "two values"])
def test_a_curve_follows_the_data(shape):
    rng = np.random.default_rng(0)
    even, income = rng.random(300), np.exp(1.5 * rng.standard_normal(300))
    x, truth = {
        "far": (np.r_[1e4, even[1:]], np.cos(7 * even)),
        "long tail": (income, np.sin(1.5 * np.log(income))),
        "straight tail": (income**0.5, income**0.5),
        "ties": (even * (even > 0.6), np.cos(9 * even * (even > 0.6))),
        "two values": (even.round(), even.round()),
    }[shape]
    model = AdditiveRegressor().fit(x[:, None], truth + 0.2 * rng.standard_normal(300))
    assert np.abs(model.predict(x[:, None]) - truth)[1:].mean() < 0.06
    assert np.abs(model.predict([[-1e9], [1e9]])).max() < 6 * np.abs(truth).max()


@pytest.mark.slow
@pytest.mark.parametrize("draws", [300, 4e3, 1e9])
def test_a_histogram_with_empty_tails_is_smoothed(draws):
    x = np.linspace(-10, 10, 100)
    rates = draws * (scipy.stats.norm.pdf(x, -2, 0.9) + scipy.stats.norm.pdf(x, 1.5, 1.1)) / 10
    counts = np.random.default_rng(0).poisson(rates)
    found = AdditiveRegressor("poisson").fit(x[:, None], counts).predict(x[:, None])
    assert np.abs(found - rates).sum() < max(np.abs(counts - rates).sum(), 0.04 * draws)


@pytest.mark.slow
@pytest.mark.parametrize("rare", [0, 12])
def test_a_long_tables_expansion_finds_what_its_rows_do(monkeypatch, rare):
    a, b, _ = data(1500, 6)
    a = np.column_stack([a, np.eye(1500, rare) + np.eye(1500, rare, -rare)])
    found = GroupLogisticCV().fit(a, b > 0).predict_proba(a)
    monkeypatch.setattr(search, "_LONG", np.inf)
    np.testing.assert_allclose(found, GroupLogisticCV().fit(a, b > 0).predict_proba(a), atol=0.06)


@pytest.mark.slow
def test_the_additive_classifier_finds_a_curve_for_each_class():
    rng = np.random.default_rng(0)
    a = rng.random((600, 1))
    truth = scipy.special.softmax(2 * np.sin(7 * a + [0, 2, 4]), 1)
    labels = (truth.cumsum(1) < rng.random((600, 1))).sum(1)
    model = AdditiveClassifier().fit(a, labels)
    assert np.abs(model.predict_proba(a) - truth).mean() < 0.04
    np.testing.assert_allclose(
        model.curves(a).sum(1) + model.intercept_, model.decision_function(a)
    )


# scripts/check_estimators.py runs them all. These are the checks that look at more than a refit.
TELLING = (
    "equivalence_on_dense",
    "nan_inf",
    "unfitted",
    "fit2d_1",
    "one_label",
    "empty",
    "attributes_set",
)
CHECKS = [
    pytest.param(estimator, check, id=f"{type(estimator).__name__}-{name}")
    for kind in (GroupRidgeCV, GroupLogisticCV, AdditiveRegressor, AdditiveClassifier)
    for estimator, check in estimator_checks_generator(kind(cv=2))
    if any(word in (name := getattr(check, "func", check).__name__) for word in TELLING)
]


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
