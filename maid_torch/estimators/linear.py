"""Ridge and logistic regression, with a penalty for each group of features."""

from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from maid_torch.estimators.families import Gaussian, Logistic
from maid_torch.estimators.search import Array, Fitted, fit

Splits = list[tuple[Array, Array]]


def folds_of(estimator: Any, X: Any, y: Array, weights: Any, groups: Any) -> tuple[Array, Splits]:
    """Return the rows' weights, and the rows that each fold fits and judges."""
    if not 0 < estimator.spread < np.inf:
        raise ValueError(f"`spread` must be positive and finite, not {estimator.spread}.")
    weights = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
    splitter = check_cv(estimator.cv, y, classifier=is_classifier(estimator))
    rows = np.arange(len(y))
    return weights, [(rows[a], rows[b]) for a, b in splitter.split(X, y, groups)]


def fit_gaussian(
    X: Any, y: Array, weights: Array, splits: Splits, labels: Array, **options: Any
) -> Fitted:
    """Fit targets of shape ``(rows, outputs)`` in any units."""
    means = np.average(y, 0, weights)
    sizes = np.sqrt(np.average((y - means) ** 2, 0, weights))
    sizes[sizes == 0] = 1
    found = fit(X, (y - means) / sizes, weights, splits, labels, Gaussian(), **options)
    return Fitted(
        found.coefficients * sizes[:, None], found.intercepts * sizes + means, found.penalties
    )


class _Grouped(BaseEstimator):
    coef_: Array
    intercept_: Any

    def __init__(
        self, groups: Any = None, cv: Any = 5, *, spread: float = 0.5, device: str = "cpu"
    ) -> None:
        self.groups, self.cv, self.spread, self.device = groups, cv, spread, device

    def _labels(self, count: int) -> Array:
        groups = np.arange(count) if self.groups is None else np.asarray(self.groups)
        if groups.shape != (count,):
            raise ValueError(
                f"`groups` must have a label for each of the {count} features, but has shape "
                f"{groups.shape}."
            )
        return np.unique(groups, return_inverse=True)[1]

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        scores: Array = X @ self.coef_.T + self.intercept_
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GroupRidgeCV(RegressorMixin, _Grouped):
    """Least squares plus ``Σ penalty · ‖coefficients of a group‖²``, with learned penalties.

    Args:
        groups: A label for each feature. By default each is a group of its own.
        cv: The number of folds, a scikit-learn splitter, or a list of splits.
        spread: How far a penalty's logarithm is expected to lie from the mean of them all.
        device: Where to compute.

    Attributes:
        coef_: Shape ``(features,)``, or ``(targets, features)``.
        intercept_: It is not penalised.
        penalties_: One for each label in sorted order, and for each target. Like ``alpha`` of
            scikit-learn's ``Ridge``, they are for the features as they were given.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> GroupRidgeCV([0] * 4 + [1] * 6).fit(*load_diabetes(return_X_y=True)).penalties_.shape
        (2,)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. These ``groups`` label the rows, for a group splitter."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        weights, splits = folds_of(self, X, y, sample_weight, groups)
        labels, options = self._labels(X.shape[1]), {"spread": self.spread, "device": self.device}
        found = fit_gaussian(X, y.reshape(len(y), -1), weights, splits, labels, **options)
        self.coef_, self.intercept_, self.penalties_ = (v if y.ndim > 1 else v[0] for v in found)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted targets."""
        return self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class GroupLogisticCV(ClassifierMixin, _Grouped):
    """The summed log loss plus ``½ Σ penalty · ‖coefficients of a group‖²``, for any classes.

    The arguments and attributes are those of :class:`GroupRidgeCV`. All classes share the
    penalties, each of which is ``1 / C`` of scikit-learn's ``LogisticRegression``.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> GroupLogisticCV().fit(*load_iris(return_X_y=True)).coef_.shape
        (3, 4)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. These ``groups`` label the rows, for a group splitter."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("At least two classes are needed, but `y` has only one class.")
        weights, splits = folds_of(self, X, y, sample_weight, groups)
        targets = np.eye(len(self.classes_))[codes]
        for number, (rows, _) in enumerate(splits):
            if not (totals := weights[rows] @ targets[rows]).all():
                raise ValueError(
                    f"Fold {number} has no row of the class {self.classes_[totals.argmin()]} to "
                    "fit. Use a stratified splitter, or merge classes that have a single row."
                )
        targets, labels = targets[:, int(len(self.classes_) == 2) :], self._labels(X.shape[1])
        found = fit(X, targets, weights, splits, labels, Logistic(), self.spread, self.device)
        self.coef_, self.intercept_, self.penalties_ = *found[:2], found.penalties[0]
        return self

    def decision_function(self, X: Any) -> Array:
        """Return a score for each class, or for two classes that of the second."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class."""
        scores = self._scores(X)
        padded = np.pad(scores, ((0, 0), (int(scores.shape[1] == 1), 0)))
        chances: Array = scipy.special.softmax(padded, 1)
        return chances

    def predict(self, X: Any) -> Array:
        """Return the most probable classes."""
        places = self.predict_proba(X).argmax(1)
        classes: Array = self.classes_[places]
        return classes
