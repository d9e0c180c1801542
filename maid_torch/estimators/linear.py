"""Ridge and logistic regression, with a penalty for each group of features."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from maid_torch.estimators.base import Penalised, PenalisedClassifier
from maid_torch.estimators.table import Array, folds_of, standardised


def _by_name(groups: Any, columns: list[Any]) -> list[Any]:
    names, labels = [name for name, _ in groups.items()], dict(groups.items())
    if len(labels) < len(names):
        raise ValueError("`groups` names a column twice.")
    known = set(columns)
    if not isinstance(groups, Mapping) and known != set(names) == set(range(len(names))):
        return [labels[place] for place in range(len(names))]  # a Series with no index of its own
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"`groups` has the name {unknown[0]!r}, which is no column of X. Names need a "
            "DataFrame, which a pipeline keeps with set_output(transform='pandas')."
        )
    if missing := [name for name in columns if name not in labels]:
        raise ValueError(f"The column {missing[0]!r} has no group in `groups`.")
    return [labels[name] for name in columns]


class _Grouped(Penalised):
    coef_: Array
    intercept_: Any

    def __init__(
        self, groups: Any = None, cv: Any = 5, *, spread: float = 0.5, device: str = "cpu"
    ) -> None:
        self.groups, self.cv, self.spread, self.device = groups, cv, spread, device

    def _labels(self, X: Any) -> Array:
        """Return each column's group as a number. ``X`` is the table as it was given."""
        groups, count = self.groups, self.n_features_in_
        if hasattr(groups, "items"):  # a mapping or a Series
            groups = _by_name(groups, list(getattr(X, "columns", range(count))))
        groups = np.arange(count) if groups is None else np.asarray(groups)
        if groups.shape != (count,):
            raise ValueError(
                f"`groups` must have a label for each of the {count} features, but has shape "
                f"{groups.shape}."
            )
        if missing := [place for place, v in enumerate(groups) if v is None or v != v]:
            raise ValueError(f"`groups` has no label for the feature at place {missing[0]}.")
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
        groups: A label for each feature, or a mapping or Series from the columns' names to their
            labels. By default each is a group of its own.
        cv: The number of folds, which then do not depend on the order of the rows. Or a
            scikit-learn splitter, or a list of splits.
        spread: How far a penalty's logarithm is expected to lie from the mean of them all.
        device: Where to compute.

    Attributes:
        coef_: Shape ``(features,)``, or ``(targets, features)``.
        intercept_: It is not penalised.
        penalties_: One for each label in sorted order, and for each target. Like ``alpha`` of
            scikit-learn's ``Ridge``, but for standardised features.
        best_score_: The mean ``score`` of the folds with those penalties.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> GroupRidgeCV([0] * 4 + [1] * 6).fit(*load_diabetes(return_X_y=True)).penalties_.shape
        (2,)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. These ``groups`` label the rows, for a group splitter."""
        table, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        columns = standardised(table, weights := self._weights(table, sample_weight))
        folds = folds_of(self.cv, table, columns.values, y, weights, groups)
        found = self._regression(columns, y.reshape(len(y), -1), folds, self._labels(X))
        self.coef_, self.intercept_, self.penalties_ = (v if y.ndim > 1 else v[0] for v in found)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted targets."""
        return self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class GroupLogisticCV(PenalisedClassifier, _Grouped):
    """The summed log loss plus ``½ Σ penalty · ‖coefficients of a group‖²``, for any classes.

    The arguments and attributes are those of :class:`GroupRidgeCV`. All classes share the
    penalties, each of which is ``1 / C`` of scikit-learn's ``LogisticRegression``, and
    ``class_weight`` is as it is there. It returns classes, probabilities or scores.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> GroupLogisticCV().fit(*load_iris(return_X_y=True)).coef_.shape
        (3, 4)
    """

    def __init__(
        self,
        groups: Any = None,
        cv: Any = 5,
        *,
        spread: float = 0.5,
        device: str = "cpu",
        class_weight: Any = None,
    ) -> None:
        super().__init__(groups, cv, spread=spread, device=device)
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return the fitted estimator. These ``groups`` label the rows, for a group splitter."""
        table, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        codes, weights = self._classes(table, y, sample_weight)
        columns = standardised(table, weights)
        folds = self._folds(table, columns.values, codes, weights, groups)
        found = self._classification(columns, codes, folds, self._labels(X))
        self.coef_, self.intercept_, self.penalties_ = *found[:2], found.penalties[0]
        return self
