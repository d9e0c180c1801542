"""Learning the penalties by cross-validation, under a prior that keeps them near a shared one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.estimators.families import Gaussian
from maid_torch.estimators.fits import Fits
from maid_torch.outer.driver import LittleGain, drive

Array = NDArray[Any]

_GRID = torch.arange(6.0, -14.0, -1.5, device="cpu")  # log penalties, against the number of rows
_BOUNDS = -16.0, 16.0
_DRIFT = 0.75  # Half the grid's step, by which the best shared penalty is in doubt.
_NOTHING = 0.05  # A gain in log-likelihood that means nothing.
_SMALL = 2**18  # So few entries are quicker as a dense matrix.
_NO_NOISE = 1e-6  # of a target's variance
_ALIKE = 0.5  # Variances whose logarithms are this near to their mean's count as equal.
_MOST_STEPS = 100
_DIGITS = 32  # A log penalty is kept to one over this, so rounding errors do not reach the fit.


class Fitted(NamedTuple):
    coefficients: Array  # (outputs, features)
    intercepts: Array
    penalties: Array  # (outputs or 1, groups)


def fit(
    features: Any,
    targets: Array,
    weights: Array,
    splits: Sequence[tuple[Array, Array]],
    labels: Array,
    family: Gaussian,
    spread: float,
    device: str,
    units_count: bool = True,
) -> Fitted:
    """Learn a penalty for each of the features' ``labels``, and fit all rows with those.

    ``spread`` is the prior's standard deviation of a log penalty about the mean of them all.
    ``units_count`` says that the features' own scales may tell how much each matters.
    """

    def tensor(values: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=device)

    matrix, centres, variances = _standardised(features, weights, labels, device)
    training, validation = (
        tensor(
            np.column_stack([weights * np.bincount(rows, minlength=len(weights)) for rows in part])
        )
        for part in zip(*splits, strict=True)
    )
    if not (training.sum(0).min() > 0 and validation.sum() > 0):
        raise ValueError("A fold has no rows to fit or none to judge, or only some of weight zero.")
    index, rows = torch.tensor(labels, device=device), float(weights.sum())
    shape = len(variances), targets.shape[1] if family.apart else 1
    logs, centre = tensor(np.zeros(shape)).requires_grad_(), tensor(np.zeros((len(variances), 1)))

    def fits(weights: Tensor) -> Fits:
        return Fits(
            matrix, tensor(targets), weights, family, lambda: rows * (logs + centre).exp()[index]
        )

    folds, count = fits(training), validation.sum()
    judged = count.clamp(max=rows)  # A row that is judged in several folds still counts once.

    def criterion(x: Tensor) -> Tensor:
        return family.criterion(folds.losses(x, validation[..., None]) * judged / count, judged)

    def prior() -> Tensor:
        """A Gaussian of this spread, which widens where the penalties clearly differ by more."""
        unequal = 0.5 * len(logs) * ((logs - logs.mean(0)) / spread).square().mean(0).log1p().sum()
        if family.apart:
            return unequal
        # Their mean would drift to where the folds happen to be separable.
        return unequal + (logs.mean() - shared).square().sum() / (2 * max(spread, _DRIFT) ** 2)

    shared = tensor(np.zeros(shape[1]))
    problem = BilevelProblem(
        folds,
        lambda x: criterion(x).sum()[None],
        folds.start(),
        penalty=prior,
    )
    # The penalties may be alike for the standardised features, or for those that were given.
    given = tensor(np.log(np.mean(variances) / variances)[:, None])
    starts = []
    for offsets in (0 * given, given)[: 1 + (units_count and bool(given.abs().max() > _ALIKE))]:
        centre.copy_(offsets)
        least, best = _shared(problem, logs, criterion, family.accuracy)
        if family.apart:  # With no noise, only rounding errors would choose among small penalties.
            clean = family.criterion(_NO_NOISE * judged, judged).item()
            least, best = least.clamp(min=clean), best.where(least > clean, _GRID[-1])
        starts.append((least, best, offsets))
    _, best, offsets = min(starts, key=lambda start: start[0].sum().item())
    logs.data.copy_(shared.copy_(best))
    centre.copy_(offsets)
    if (best > _GRID[-1]).any():
        _learn(problem, logs)
    if not family.apart:  # All rows push harder towards certainty than a fold's rows do.
        logs.data += (rows / training.sum(0).mean()).log()
    logs.data.copy_((logs * _DIGITS).round() / _DIGITS)

    whole = fits(tensor(weights[:, None]))
    x = BilevelProblem(whole, lambda x: x.new_zeros(1), whole.start()).solve(1e-12).x[0, :, 0]
    coefficients = x[:-1].cpu().numpy().T / np.sqrt(variances[labels])
    penalties = rows * (logs + centre).detach().exp().cpu().numpy().T * variances
    return Fitted(coefficients, x[-1].cpu().numpy() - coefficients @ centres, penalties)


def _standardised(
    features: Any, weights: Array, labels: Array, device: str
) -> tuple[Tensor, Array, Array]:
    """Scale each group to a mean variance of one. Return that, what was subtracted, and those."""
    if scipy.sparse.issparse(features) and np.prod(features.shape) <= _SMALL:
        features = features.toarray()
    shares, sparse = weights / weights.sum(), scipy.sparse.issparse(features)
    means = features.T @ shares
    if sparse:
        own = features.multiply(features).T @ shares - means**2
    else:
        own = shares @ (features := features - means) ** 2
    own = np.where(own > (1e-7 if sparse else 1e-13) ** 2 * means**2, own, 0.0)  # or it is constant
    variances = np.bincount(labels, own) / np.bincount(labels)
    variances[variances == 0] = variances.mean() or 1.0
    scales = (own > 0) / np.sqrt(variances[labels])
    if not sparse:
        return torch.tensor(features * scales, device=device), means, variances
    entries = scipy.sparse.coo_array(features @ scipy.sparse.diags(scales))
    places, values = torch.tensor(np.stack([entries.row, entries.col])), torch.tensor(entries.data)
    matrix = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=False)
    return matrix.coalesce().to(device), 0 * means, variances


def _shared(
    problem: BilevelProblem, logs: Tensor, criterion: Any, eps: float
) -> tuple[Tensor, Tensor]:
    """Return each target's loss with its best shared penalty, and that penalty."""
    losses: list[Tensor] = []
    for value in _GRID:
        logs.data.fill_(value)
        solution = problem.solve(eps * min(1.0, (-value).exp().item()))
        losses.append(criterion(solution.x).detach().cpu())
        least, places = torch.stack(losses).min(0)
        if (losses[-1] > least + 1).all():
            break
    return least, _GRID[places]


def _learn(problem: BilevelProblem, logs: Tensor) -> None:
    optimizer = MAIDOptimizer([{"params": [logs], "bounds": _BOUNDS}])
    problem.solve(1e-3)  # The first step's accuracy follows from that of its start.
    little = LittleGain(lambda loss, fall: 2 * _NOTHING * logs.shape[1], steps=2)
    drive(optimizer, problem, little_gain=little, max_steps=_MOST_STEPS)
