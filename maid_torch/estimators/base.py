"""What the estimators share: fitting columns to targets or classes, and scoring the folds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight

from maid_torch.estimators.families import Gaussian, Logistic, Poisson
from maid_torch.estimators.search import fit
from maid_torch.estimators.table import Array, Columns, Folds, folds_of


class Model(NamedTuple):
    """A fit in the units that were given."""

    coefficients: Array  # (outputs, features)
    intercepts: Array
    penalties: Array  # (outputs or 1, groups)


class Penalised(BaseEstimator):
    cv: Any
    spread: float
    device: str

    def _weights(self, X: Any, sample_weight: Any) -> Array:
        if not 0 < self.spread < np.inf:
            raise ValueError(f"`spread` must be positive and finite, not {self.spread}.")
        return np.asarray(
            _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        )

    def _regression(
        self, columns: Columns, y: Array, folds: Folds, labels: Array, counts: bool = False
    ) -> Model:
        """Fit targets of shape ``(rows, outputs)`` in any units."""
        means = np.average(y, 0, folds.weights)
        sizes = np.sqrt(np.average((y - means) ** 2, 0, folds.weights))
        sizes[sizes <= 1e-13 * np.abs(means)] = 1
        y, family = (y / means, Poisson()) if counts else ((y - means) / sizes, Gaussian())

        def score(rows: Array, scores: Array) -> float:
            predicted = np.exp(scores.clip(max=100)) if counts else scores
            return float(r2_score(y[rows], predicted, sample_weight=folds.weights[rows]))

        slopes, intercepts, penalties = self._fitted(columns, y, folds, labels, family, score)
        if counts:
            return Model(slopes, intercepts + np.log(means), penalties * means)
        return Model(slopes * sizes[:, None], intercepts * sizes + means, penalties)

    def _fitted(
        self,
        columns: Columns,
        targets: Array,
        folds: Folds,
        labels: Array,
        family: Gaussian,
        score: Callable[[Array, Array], float],
    ) -> Model:
        values = columns.values
        x, penalties, each = fit(values, targets, folds, labels, family, self.spread, self.device)
        judged = [rows[folds.weights[rows] > 0] for _, rows in folds.splits]
        held_out = [
            (rows, values[rows] @ own[:-1] + own[-1])
            for rows, own in zip(judged, each.swapaxes(0, 1), strict=True)
        ]
        if min(map(len, judged)) < 2:  # R² needs two rows, so these folds are pooled.
            held_out = [(np.concatenate(judged), np.concatenate([v for _, v in held_out]))]
        self.best_score_ = float(np.mean([score(*fold) for fold in held_out]))
        slopes = x[:-1].T * columns.scales
        return Model(slopes, x[-1] - slopes @ columns.centres, penalties)


class PenalisedClassifier(ClassifierMixin, Penalised):
    class_weight: Any
    _scores: Callable[[Any], Array]

    def _classes(self, X: Any, y: Array, sample_weight: Any) -> tuple[Array, Array]:
        """Return each row's class as a number, and its weight with that of its class."""
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("At least two classes are needed, but `y` has only one class.")
        weights = self._weights(X, sample_weight)
        if not (totals := np.bincount(codes, weights)).all():
            raise ValueError(
                f"No row of the class {self.classes_[totals.argmin()]} has any weight."
            )
        factors = compute_class_weight(
            self.class_weight, classes=self.classes_, y=y, sample_weight=weights
        )
        return codes, self._weights(X, weights * factors[codes])

    def _folds(self, X: Any, values: Any, codes: Array, weights: Array, groups: Any) -> Folds:
        folds = folds_of(self.cv, X, values, codes, weights, groups)
        for number, (rows, _) in enumerate(folds.splits):
            if not (totals := np.bincount(codes[rows], weights[rows], len(self.classes_))).all():
                raise ValueError(
                    f"Fold {number} has no row of the class {self.classes_[totals.argmin()]} to "
                    "fit. Use a stratified splitter, or merge classes that have a single row."
                )
        return folds

    def _classification(self, columns: Columns, codes: Array, folds: Folds, labels: Array) -> Model:
        def score(rows: Array, scores: Array) -> float:
            predicted = _chances(scores).argmax(1)
            return float(accuracy_score(codes[rows], predicted, sample_weight=folds.weights[rows]))

        targets = np.eye(count := len(self.classes_))[codes, int(count == 2) :]
        return self._fitted(columns, targets, folds, labels, Logistic(), score)

    def decision_function(self, X: Any) -> Array:
        """Return a score for each class, or for two classes that of the second."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class."""
        return _chances(self._scores(X))

    def predict(self, X: Any) -> Array:
        """Return the most probable classes."""
        places = self.predict_proba(X).argmax(1)
        classes: Array = self.classes_[places]
        return classes


def _chances(scores: Array) -> Array:
    padded = np.pad(scores, ((0, 0), (int(scores.shape[1] == 1), 0)))
    chances: Array = scipy.special.softmax(padded, 1)
    return chances
