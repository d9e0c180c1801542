"""A sum of one smooth curve for each feature."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.preprocessing import SplineTransformer
from sklearn.utils.validation import check_is_fitted, validate_data

from maid_torch.estimators.families import Poisson
from maid_torch.estimators.linear import fit_gaussian, folds_of
from maid_torch.estimators.search import Array, fit

_SPLINES = 20
_STRAIGHT = 1e-3  # the penalty on a slope, against that on a bend, so that a curve can vanish


class AdditiveRegressor(RegressorMixin, BaseEstimator):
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
        weights, splits = folds_of(self, X, y, sample_weight, groups)
        if self.family == "poisson" and (y.min() < 0 or not weights @ y):
            raise ValueError("Counts must not be negative, nor all zero, for the Poisson family.")
        self.low_, spans = X[weights > 0].min(0), np.ptp(X[weights > 0], axis=0)
        self.span_ = np.where(spans > 0, spans, np.inf)
        bases = self._bases(X)
        features, labels = bases.reshape(len(X), -1), np.arange(X.shape[1]).repeat(bases.shape[2])
        options: dict[str, Any] = {
            "spread": self.spread,
            "device": self.device,
            "units_count": False,
        }
        if self.family == "gaussian":
            found = fit_gaussian(features, y[:, None], weights, splits, labels, **options)
        else:
            found = fit(features, y[:, None], weights, splits, labels, Poisson(), **options)
        self.coef_, self.penalties_ = (
            found.coefficients.reshape(bases.shape[1:]),
            found.penalties[0],
        )
        self.means_ = np.average((bases * self.coef_).sum(2), 0, weights)
        self.intercept_ = found.intercepts[0] + self.means_.sum()
        return self

    def _bases(self, X: Array) -> Array:
        """Return B-splines in a basis with no constant, where the penalty is the squared norm."""
        splines = SplineTransformer(_SPLINES - 2, extrapolation="linear").fit([[0.0], [1.0]])
        bends, line = np.diff(np.eye(_SPLINES), 2, axis=0), np.linspace(-1, 1, _SPLINES)
        change = np.column_stack([np.linalg.pinv(bends), line / np.sqrt(_STRAIGHT * line @ line)])
        values = splines.transform(((X - self.low_) / self.span_).reshape(-1, 1)) @ change
        bases: Array = values.reshape(*X.shape, -1)
        return bases

    def curves(self, X: Any) -> Array:
        """Return the value of each feature's curve at each row. They go on straight outside."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        values: Array = (self._bases(X) * self.coef_).sum(2) - self.means_
        return values

    def predict(self, X: Any) -> Array:
        """Return the predicted targets."""
        sums: Array = self.curves(X).sum(1) + self.intercept_
        return np.exp(sums) if self.family == "poisson" else sums

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family == "poisson"
        return tags
