"""A table as the search takes it: without its units, and with folds that ignore its order."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.model_selection import GroupKFold, check_cv

Array = NDArray[Any]
Splits = list[tuple[Array, Array]]

_SMALL = 2**18  # So few entries are quicker as a dense matrix.
_DIGITS = 8  # to which the sort keys of equal rows agree


class Columns(NamedTuple):
    """``values`` is ``(given − centres) * scales``. A sparse table is not centred."""

    values: Any
    centres: Array
    scales: Array


class Folds(NamedTuple):
    splits: Splits
    weights: Array
    evidence: float  # Kish's effective number of rows, once equal rows are merged


def standardised(features: Any, weights: Array, scale: bool = True) -> Columns:
    """Give each column a weighted mean of zero and a variance of one. A constant one is zero."""
    if scipy.sparse.issparse(features) and np.prod(features.shape) <= _SMALL:
        features = features.toarray()
    shares, sparse = weights / weights.sum(), scipy.sparse.issparse(features)
    means = features.T @ shares
    if sparse:
        variances = features.multiply(features).T @ shares - means**2
    else:
        features = np.subtract(features, means, order="C")
        variances = np.einsum("ij,ij,i->j", features, features, shares)
    varies = variances > (1e-7 if sparse else 1e-13) ** 2 * means**2
    scales = varies / np.sqrt(np.where(varies & scale, variances, 1.0))
    if sparse:
        return Columns(features @ scipy.sparse.diags(scales), 0 * means, scales)
    features *= scales
    return Columns(features, means, scales)


def folds_of(cv: Any, X: Any, values: Any, y: Array, weights: Array, groups: Any) -> Folds:
    """Deal the rows out in the order of their targets, unless ``cv`` or ``groups`` says how.

    ``values`` are the standardised columns of ``X``, and ``y`` is numeric.
    """
    rows, targets = np.flatnonzero(weights), y.reshape(len(y), -1)
    keys = np.vstack([*_keys(values, targets[:, 0], weights), targets[:, 0]])[:, rows]
    order = np.lexsort([weights[rows], *keys])
    starts = np.flatnonzero(np.r_[True, np.diff(keys[:, order]).any(0)])
    merged = np.add.reduceat(weights[rows := rows[order]] / weights.sum(), starts)
    evidence = 1 / (merged @ merged).item()
    if not isinstance(cv := 5 if cv is None else cv, Integral) or groups is not None:
        splitter = GroupKFold(cv) if isinstance(cv, Integral) else check_cv(cv)
        every = np.arange(len(y))
        return Folds(
            [(every[a], every[b]) for a, b in splitter.split(X, y, groups)], weights, evidence
        )
    if not 2 <= int(cv) <= len(rows):
        raise ValueError(f"`cv` must be from 2 to n_samples={len(rows)}, but is {cv}.")
    places = np.arange(len(rows)) % int(cv)
    return Folds([(rows[places != k], rows[places == k]) for k in range(cv)], weights, evidence)


def _keys(values: Any, target: Array, weights: Array) -> Array:
    """Return two numbers for each row that tell it from any other.

    The second, which sorts first, ignores the order of the columns as well.
    """
    shares = weights / weights.sum()
    centred = target - shares @ target
    correlations = values.T @ (shares * centred) / (np.sqrt(shares @ centred**2) or 1.0)
    fixed = np.random.default_rng(0).standard_normal(values.shape[1])
    keys = values @ np.column_stack([fixed, np.sin(1e3 * correlations)])
    rounded: Array = (keys - shares @ keys).round(_DIGITS).T
    return rounded
