"""`maid_torch.estimators`, against scikit-learn's own fits and checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

from maid_torch.estimators import AdditiveRegressor, GroupLogisticCV, GroupRidgeCV

GROUPS = np.array(list("bbbaaaccc"))


def data(rows=80, width=9):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((rows, width))
    return a, a[:, :3].sum(1) + rng.standard_normal(rows), rng.random(rows) + 0.5


def scales(penalties):
    return penalties[np.unique(GROUPS, return_inverse=True)[1]] ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "form"), [(80, np.asarray), (8, np.asarray), (30_000, scipy.sparse.csr_array)]
)
def test_each_targets_fit_is_scikit_learns_ridge_with_its_penalties(rows, form):
    a, b, weights = data(rows)
    a, b = (a + 3) * np.logspace(-2, 2, 9), np.column_stack([100 * b + 7, a[:, 4]])
    model = GroupRidgeCV(GROUPS, cv=4).fit(form(a), b, weights)
    for target, penalties in enumerate(model.penalties_):
        theirs = Ridge(1.0, solver="svd").fit(a * scales(penalties), b[:, target], weights)
        np.testing.assert_allclose(
            model.predict(a)[:, target], theirs.predict(a * scales(penalties)), atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [[0], [-1, 1]])
def test_the_classifier_is_scikit_learns_with_its_penalties(cuts):
    a, b, weights = data()
    labels = np.array(list("xyz"))[np.digitize(b, cuts)]
    model = GroupLogisticCV(GROUPS, cv=3).fit(a, labels, weights)
    scaled = a * scales(model.penalties_)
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


# All of `check_estimator` takes minutes. These are the checks that look at more than a refit.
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
    for kind in (GroupRidgeCV, GroupLogisticCV, AdditiveRegressor)
    for estimator, check in estimator_checks_generator(kind(cv=2))
    if any(word in (name := getattr(check, "func", check).__name__) for word in TELLING)
]


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
