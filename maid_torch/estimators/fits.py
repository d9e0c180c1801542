"""The lower level: a linear model with a penalty for each feature, fitted on every fold at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch import BilevelProblem, Energy
from maid_torch.estimators.families import Gaussian

_MOST_FOLDS, _MOST_RANK, _MOST_ENTRIES = 10, 2000, 2**28  # that a preconditioner is built for
_STALE = 0.7  # It is built anew once a penalty or a curvature has moved so far in its logarithm.


class Fits(Energy):
    """x has the axes (1, features + 1, folds, outputs), and its last row is the intercept.

    Args:
        features: Dense or sparse, shape ``(rows, features)``.
        targets: Shape ``(rows, outputs)``.
        weights: Each row's in each fold's fit, shape ``(rows, folds)``.
        judged: The same for the rows that judge it.
        family: The likelihood.
        penalties: Returns them, shape ``(features, outputs or 1)``.
    """

    def __init__(
        self,
        features: Tensor,
        targets: Tensor,
        weights: Tensor,
        judged: Tensor,
        family: Gaussian,
        penalties: Callable[[], Tensor],
    ) -> None:
        self.features, self.targets, self.weights = features, targets[:, None], weights[..., None]
        self.judged, self.family, self.penalties = judged[..., None], family, penalties
        self.held_out_weight = judged.sum().item()
        self.softmax = targets.shape[1] > 1 and not family.apart
        self._problem: BilevelProblem | None = None
        self._built: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    def start(self) -> Tensor:
        shape = 1, self.features.shape[1] + 1, self.weights.shape[1], self.targets.shape[2]
        return self.targets.new_zeros(shape)

    def scores(self, x: Tensor) -> Tensor:
        return (self.features @ x[0, :-1].flatten(1)).view(-1, *x.shape[2:]) + x[0, -1]

    def losses(self, x: Tensor, held_out: bool = False) -> Tensor:
        """Return the weighted sum over the rows, for each fold and each output that has its own."""
        weights = self.judged if held_out else self.weights
        scores = self.scores(x).where(weights > 0, 0.0)  # Other rows' losses may be infinite.
        return (weights * self.family.losses(scores, self.targets)).sum(0)

    def energies(self, x: Tensor) -> Tensor:
        """Return those losses with the penalties."""
        squares = (self.penalties()[:, None] * x[0, :-1].square()).sum(0)
        if self.softmax:  # It leaves the sum of the intercepts open.
            squares = squares.sum(1, keepdim=True) + x[0, -1].sum(1, keepdim=True).square()
        return self.losses(x) + 0.5 * squares

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        return self.energies(x).sum()[None]

    def solved(self, near: Tensor, accuracy: float) -> Tensor:
        """Return the minimiser. Each call goes on from the last, and the first from ``near``."""
        self._problem = self._problem or BilevelProblem(self, lambda x: x.new_zeros(1), near)
        x: Tensor = self._problem.solve(accuracy).x
        return x

    @torch.no_grad()
    def preconditioner(self, x: Tensor, *data: Tensor) -> Callable[[Tensor], Tensor]:
        """Invert the Hessian for penalties that differ between the outputs by a factor alone."""
        logs = self.penalties().log()
        levels = logs.mean(0)
        weights = self.weights * self.family.curvatures(self.scores(x)).mean(2, keepdim=True)
        weights = weights[..., 0].T.clamp(min=1e-12 * self.weights.max())
        if len(weights) > _MOST_FOLDS:
            weights = weights.mean(0, keepdim=True)
        totals, shape = weights.sum(1)[:, None, None], (logs - levels).mean(1)
        now = torch.cat([shape, totals.flatten().log()])
        if self._built is None or (now - self._built[0]).abs().max() > _STALE:
            self._built = now, *self._spectra(weights, (-shape / 2).exp())
        built, means, values, vectors = self._built
        scales, levels = (-built[: len(shape), None] / 2).exp(), levels.exp()

        def inverse(v: Tensor) -> Tensor:
            slopes, intercept = v[0].transpose(0, 1).split([len(scales), 1], 1)
            slopes = scales * (slopes - means * intercept)
            if vectors.numel():
                slopes = slopes - vectors @ (vectors.mT @ slopes / (values + levels))
            slopes = scales * slopes / (levels if vectors.numel() else values + levels)
            intercept = intercept / totals - means.mT @ slopes
            return torch.cat([slopes, intercept], 1).transpose(0, 1)[None]

        def for_softmax(v: Tensor) -> Tensor:
            """What all classes share changes no probability, and feels only the penalty."""
            shared = v.mean(3, keepdim=True)
            stiffness = torch.cat([logs.exp(), logs.new_full((1, 1), v.shape[3])])
            return inverse(v - shared) + shared / stiffness[:, None]

        return for_softmax if self.softmax else inverse

    def _spectra(self, weights: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the features' means, and for their centred and scaled Gram matrix G = V Vᵀ the
        eigenvalues and V. If that is too large, they are its diagonal and nothing."""
        a, totals = self.features, weights.sum(1, keepdim=True)
        means = (a.t() @ weights.T).T / totals
        if min(a.shape) > _MOST_RANK or len(weights) * a.shape.numel() > _MOST_ENTRIES:
            variances = (((a * a).t() @ weights.T).T - totals * means.square()).clamp(min=0)
            return means[..., None], (variances * scales.square())[..., None], means.new_empty(0)
        dense, values, vectors = a.to_dense(), [], []
        for mean, weight in zip(means, weights, strict=True):
            b = (dense - mean) * weight.sqrt()[:, None] * scales
            found, basis = torch.linalg.eigh(b @ b.T if (wide := len(b) < len(mean)) else b.T @ b)
            values.append(found.clamp(min=0))
            vectors.append(b.T @ basis if wide else basis * values[-1].sqrt())
        return means[..., None], torch.stack(values)[..., None], torch.stack(vectors)
