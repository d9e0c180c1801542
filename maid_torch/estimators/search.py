"""Learning the penalties by cross-validation, under a prior that keeps them near a shared one."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.estimators.families import Gaussian
from maid_torch.estimators.fits import Fits
from maid_torch.estimators.newton import GramFits, NewtonFits
from maid_torch.estimators.table import Array, Folds
from maid_torch.outer.driver import LittleGain, drive

_GRID = torch.arange(6.0, -14.0, -1.5, device="cpu")  # log penalties, against the number of rows
_BOUNDS = -16.0, 16.0
_DRIFT = 0.75  # Half the grid's step, by which the best shared penalty is in doubt.
_NOTHING = 0.05  # A gain in log-likelihood that means nothing.
_NO_NOISE = 1e-6  # of a target's variance
_MOST_STEPS = 100
_DIGITS = 32  # A log penalty is kept to one over this, so rounding errors do not reach the fit.
_FEW_UNKNOWNS, _MOST_ENTRIES = 256, 2**25  # for Newton's method on the rows; of all its matrices
_LONG = 50  # With so many rows for each unknown, a likelihood is nearly quadratic.


class Fitted(NamedTuple):
    coefficients: Array  # (features + 1, outputs), with the intercept last
    penalties: Array  # (outputs or 1, groups)
    folds: Array  # the coefficients of each, (features + 1, folds, outputs)


def fit(
    features: Any,
    targets: Array,
    folds: Folds,
    labels: Array,
    family: Gaussian,
    spread: float,
    device: str,
) -> Fitted:
    """Learn a penalty for each of the features' ``labels``, and fit all rows with those.

    ``spread`` is the prior's standard deviation of a log penalty about the mean of them all.
    """
    tensor = partial(torch.as_tensor, dtype=torch.float64, device=device)
    shares = folds.weights / folds.weights.sum()
    weights = folds.evidence * shares
    training, validation = (
        tensor(np.stack([weights * np.bincount(v, minlength=len(weights)) for v in part], 1))
        for part in zip(*folds.splits, strict=True)
    )
    if not (training.sum(0).min() > 0 and validation.sum() > 0):
        raise ValueError("A fold has no rows to fit or none to judge, or only some of weight zero.")
    logs = tensor(np.zeros((labels.max() + 1, targets.shape[1] if family.apart else 1)))
    index, table = torch.tensor(labels, device=device), (_matrix(features, device), tensor(targets))

    def fits(weights: Tensor, judged: Tensor) -> Fits:
        kind = NewtonFits if _has_few_columns(*table, weights.shape[1], family) else Fits
        return kind(*table, weights, judged, family, lambda: folds.evidence * logs.exp()[index])

    rows, whole = fits(training, validation), fits(*[tensor(weights[:, None])] * 2)
    search, near = _Search(logs.requires_grad_(), folds.evidence, spread), whole.start()
    x = None
    if isinstance(rows, NewtonFits) and validation.sum(0).min() > 0:
        if family.apart:
            x = search(GramFits(rows, near))
        elif folds.evidence > _LONG * near.numel():
            logs.data.fill_(-math.log(folds.evidence))
            x = search(expanded := GramFits(rows, near := whole.solved(near, family.accuracy**2)))
            # A rare class or category makes the expansion wrong, and the rows then show it.
            with torch.no_grad():
                error = search.criterion(rows, x) - search.criterion(expanded, x)
            x = x if error.abs().sum() < math.sqrt(near.numel()) else None
    x = search(rows) if x is None else x
    if not family.apart:  # All rows push harder towards certainty than a fold's rows do.
        logs.data += (folds.evidence / training.sum(0).mean()).log()
    logs.data.copy_((logs * _DIGITS).round() / _DIGITS)
    coefficients = whole.solved(x.mean(2, keepdim=True), 1e-12)[0, :, 0]
    penalties = folds.weights.sum() * logs.detach().exp().cpu().numpy().T
    return Fitted(coefficients.cpu().numpy(), penalties, x[0].cpu().numpy())


def _matrix(features: Any, device: str) -> Tensor:
    if not scipy.sparse.issparse(features):
        return torch.as_tensor(features, device=device)
    entries = scipy.sparse.coo_array(features)
    places, values = torch.tensor(np.stack([entries.row, entries.col])), torch.tensor(entries.data)
    matrix = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=False)
    return matrix.coalesce().to(device)


def _has_few_columns(features: Tensor, targets: Tensor, folds: int, family: Gaussian) -> bool:
    """Whether factoring the Hessians costs less than the iterations that it saves."""
    (rows, size), outputs = features.shape, targets.shape[1]
    if family.apart:
        entries = features.values().numel() if features.is_sparse else rows * size
        return size**3 <= _FEW_UNKNOWNS * entries and folds * outputs * size**2 <= _MOST_ENTRIES
    return size * outputs <= _FEW_UNKNOWNS and folds * (size * outputs) ** 2 <= _MOST_ENTRIES


class _Search(NamedTuple):
    """A grid finds the best shared penalty, and MAID goes on from there."""

    logs: Tensor
    evidence: float
    spread: float

    def criterion(self, fits: Fits, x: Tensor) -> Tensor:
        """Return each target's. A row that is judged in several folds still counts once."""
        mean = fits.losses(x, held_out=True).sum(0) / fits.held_out_weight
        return fits.family.criterion(mean, min(fits.held_out_weight, self.evidence))

    def __call__(self, fits: Fits) -> Tensor:
        """Set the penalties, and return the folds' fits with them."""
        logs, apart = self.logs, fits.family.apart
        best, x = self._shared(fits)
        logs.data.copy_(shared := best.to(logs))
        x = fits.solved(x, 1e-6)
        if not (best > _GRID[-1]).any():
            return x

        def prior() -> Tensor:
            """A Gaussian of this spread, which widens where penalties clearly differ by more."""
            deviations = ((logs - logs.mean(0)) / self.spread).square().mean(0)
            unequal = 0.5 * len(logs) * deviations.log1p().sum()
            if apart:
                return unequal
            # Their mean would drift to where the folds happen to be separable.
            drift = (logs.mean() - shared).square().sum()
            return unequal + drift / (2 * max(self.spread, _DRIFT) ** 2)

        problem = BilevelProblem(
            fits, lambda x: self.criterion(fits, x).sum()[None], x, penalty=prior
        )
        optimizer = MAIDOptimizer([{"params": [logs], "bounds": _BOUNDS}])
        problem.solve(1e-3)  # The first step's accuracy follows from that of its start.
        little = LittleGain(lambda loss, fall: 2 * _NOTHING * logs.shape[1], steps=2)
        drive(optimizer, problem, little_gain=little, max_steps=_MOST_STEPS)
        return fits.solved(problem.state_dict()["x"], 1e-4)

    def _shared(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """Return each target's best shared penalty, and fits that are near those with it."""
        losses: list[Tensor] = []
        x = kept = fits.start()
        for value in _GRID:
            self.logs.data.fill_(value)
            x = fits.solved(x, fits.family.accuracy * min(1.0, (-value).exp().item()))
            losses.append(self.criterion(fits, x).detach().cpu().nan_to_num(math.inf))
            least = torch.stack(losses).amin(0)
            kept = x.where((least == losses[-1]).to(x.device), kept)
            if (losses[-1] > least + 1).all():
                break
        # Of penalties that do equally well, the strongest is the safest.
        best = _GRID[(torch.stack(losses) <= least + 2 * _NOTHING).int().argmax(0)]
        if fits.family.apart:  # With no noise, only rounding errors would choose among small ones.
            count = min(fits.held_out_weight, self.evidence)
            best = best.where(
                least > fits.family.criterion(torch.tensor(_NO_NOISE), count), _GRID[-1]
            )
        return best, kept
