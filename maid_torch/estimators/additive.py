"""A sum of one smooth curve for each feature."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from maid_torch.estimators.base import Model, Penalised, PenalisedClassifier
from maid_torch.estimators.splines import SIZE, Basis
from maid_torch.estimators.table import Array, Columns, folds_of, standardised


class _Additive(Penalised):
    def _columns(self, X: Array, weights: Array) -> tuple[Columns, Array]:
        """Place the knots. Return the bases of all features side by side, and whose each is."""
        self.bases_ = [Basis(column, weights) for column in X.T]
        values = np.hstack([basis(column) for basis, column in zip(self.bases_, X.T, strict=True)])
        return standardised(values, weights, scale=False), np.arange(X.shape[1]).repeat(SIZE)

    def _keep(self, found: Model, columns: Columns) -> None:
        coefficients = found.coefficients.T.reshape(len(self.bases_), SIZE, -1)
        means = (coefficients * columns.centres.reshape(-1, SIZE, 1)).sum(1)
        parts = coefficients, means, found.intercepts + means.sum(0)
        single = len(found.intercepts) == 1
        self.coef_, self.means_, self.intercept_ = (v.take(0, -1) if single else v for v in parts)
        self.penalties_ = found.penalties[0]

    def curves(self, X: Any) -> Array:
        """Return the value of each feature's curve at each row. Beyond the data they level off."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        parts = zip(self.bases_, X.T, self.coef_, strict=True)
        values: Array = np.stack([basis(x) @ own for basis, x, own in parts], 1) - self.means_
        return values

    def _scores(self, X: Any) -> Array:
        sums: Array = self.curves(X).sum(1) + self.intercept_
        return sums.reshape(len(sums), -1)


class AdditiveRegressor(RegressorMixin, _Additive):
    """A penalised cubic spline for each feature, each with a learned penalty on its bends.

    ``fit`` returns the estimator, and ``predict`` the mean of the target for each row.

    Args:
        family: ``"gaussian"``, or ``"poisson"`` for counts, whose logarithm is then the sum.
        cv: The number of folds, a scikit-learn splitter, or a list of splits.
        spread: How far a penalty's logarithm is expected to lie from the mean of them all.
        device: Where to compute.

    Attributes:
        penalties_: One for each feature.
        intercept_: What is added to the curves, each of which has a mean of zero.
        best_score_: The mean ``score`` of the folds with those penalties.

    Example:
        >>> X = np.random.default_rng(0).random((100, 2))
        >>> AdditiveRegressor().fit(X, np.sin(6 * X[:, 0])).curves(X).shape
        (100, 2)
    """

    def __init__(
        self, family: str = "gaussian", cv: Any = 5, *, spread: float = 5.0, device: str = "cpu"
    ) -> None:
        self.family, self.cv, self.spread, self.device = family, cv, spread, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. ``groups`` labels the rows, for a splitter of groups."""
        if self.family not in ("gaussian", "poisson"):
            raise ValueError(f"`family` must be 'gaussian' or 'poisson', not {self.family!r}.")
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights, counts = self._weights(X, sample_weight), self.family == "poisson"
        if counts and (y.min() < 0 or not weights @ y):
            raise ValueError("Counts must not be negative, nor all zero, for the Poisson family.")
        folds = folds_of(self.cv, X, standardised(X, weights).values, y, weights, groups)
        columns, labels = self._columns(X, weights)
        self._keep(self._regression(columns, y[:, None], folds, labels, counts), columns)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted targets."""
        sums = self._scores(X)[:, 0]
        return np.exp(sums) if self.family == "poisson" else sums

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family == "poisson"
        return tags


class AdditiveClassifier(PenalisedClassifier, _Additive):
    """The curves of :class:`AdditiveRegressor` for the log-odds, with the same arguments.

    ``class_weight`` is scikit-learn's. With more than two classes, ``curves`` returns one for each
    along a last axis, and the classes share the penalties.

    Example:
        >>> X = np.random.default_rng(0).random((100, 2))
        >>> AdditiveClassifier().fit(X, abs(X[:, 0] - 0.5) < 0.25).predict([[0.5, 0.5], [0, 0]])
        array([ True, False])
    """

    def __init__(
        self, cv: Any = 5, *, spread: float = 5.0, device: str = "cpu", class_weight: Any = None
    ) -> None:
        self.cv, self.spread, self.device, self.class_weight = cv, spread, device, class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. ``groups`` labels the rows, for a splitter of groups."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        codes, weights = self._classes(X, y, sample_weight)
        folds = self._folds(X, standardised(X, weights).values, codes, weights, groups)
        columns, labels = self._columns(X, weights)
        self._keep(self._classification(columns, codes, folds, labels), columns)
        return self
