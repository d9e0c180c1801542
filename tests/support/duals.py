"""Problems with composed terms, whose exact minimiser SciPy finds from the dual."""

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F

from maid_torch import BilevelProblem
from maid_torch.terms import L1, L21, Box, Composed, Hinge

KINDS = ["fused", "trend", "svm", "quantile", "qp", "tv", "tgv"]


def gradient(u):
    return torch.stack([F.pad(u.diff(dim=-2), (0, 0, 0, 1)), F.pad(u.diff(dim=-1), (0, 1))], -3)


class Dual:
    """½ Σ h (x − y)² + Σ φ(map(x)), for one sample. θ weighs the first term and tilts its map.

    Each φ is the support function of a set of multipliers: a box, or balls along the first axis.
    """

    def __init__(self, kind, seed=0):
        generator = torch.Generator().manual_seed(seed)

        def draw(*shape):
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        size = {"tv": 16, "tgv": 27, "fused": 14, "trend": 14}.get(kind, 5)
        self.y, self.target, self.h = draw(size), draw(size), 1 + draw(size).abs()
        self.theta = torch.nn.Parameter(0.2 * draw(2))
        self.kind, self._tilt, a, b = kind, draw(size), draw(12, size), draw(12)

        def field(x):
            return x[9:].view(2, 3, 3)

        self.pieces = {
            "fused": [("l1", 0.5, lambda x: x.diff()), ("l1", 0.2, lambda x: x)],
            "trend": [("l1", 0.6, lambda x: x.diff(n=2))],
            "svm": [("hinge", 0.4, lambda x: 1 - a @ x)],
            "quantile": [("hinge", 0.3, lambda x: b - a @ x), ("hinge", 0.1, lambda x: a @ x - b)],
            "qp": [("below", None, lambda x: a @ x - 0.2 - 0.3 * b.abs())],
            "tv": [("l21", 0.6, lambda x: gradient(x.view(4, 4)))],
            "tgv": [
                ("l21", 0.5, lambda x: gradient(x[:9].view(3, 3)) - field(x)),
                ("l21", 0.3, lambda x: gradient(field(x)).view(4, 3, 3)),
            ],
        }[kind]

    def _tilted(self, theta):
        """Yield each piece at these parameters."""
        (kind, factor, first), *others = self.pieces
        weight = factor and (lambda: factor * theta[0].exp())
        yield kind, weight, lambda x: first(x * (1 + 0.3 * theta[1] * self._tilt.tanh()))
        yield from others

    def term(self):
        make = {
            "l1": L1,
            "hinge": Hinge,
            "l21": lambda w: L21(w, 0),
            "below": lambda _: Box(None, 0),
        }
        first, *others = (Composed(make[k](w), map) for k, w, map in self._tilted(self.theta))
        return sum(others, first)

    def lower(self, x):
        return 0.5 * (self.h * (x - self.y * self.theta[0].cos()).square()).sum()

    def upper(self, x):
        return 0.5 * (x - self.target).square().sum()

    def problem(self, **options):
        defaults = {"mu": 1.0, "upper_lipschitz": 1.0, "nonsmooth": self.term()}
        return BilevelProblem(self.lower, self.upper, 0 * self.y, **defaults | options)

    @torch.no_grad()
    def minimiser(self, theta=None):
        theta = self.theta.detach() if theta is None else theta
        rows, offsets, bounds, balls = [], [], [], []
        for kind, weight, map in self._tilted(theta):
            weight, origin = float(weight() if callable(weight) else weight or 0), map(0 * self.y)
            rows.append(
                torch.stack(
                    [(map(e) - origin).flatten() for e in torch.eye(len(self.y)).double()], 1
                )
            )
            offsets.append(origin.flatten())
            if kind == "l21":
                places = len(bounds) + np.arange(origin.numel()).reshape(len(origin), -1)
                balls += [(group, weight) for group in places.T]
            box = {"hinge": (0, weight), "below": (0, None)}.get(kind, (-weight, weight))
            bounds += [box] * origin.numel()
        k, c = torch.cat(rows).numpy(), torch.cat(offsets).numpy()
        y, h = (self.y * theta[0].cos()).numpy(), self.h.numpy()
        members = np.zeros((len(balls), len(c)))
        for row, (group, _) in zip(members, balls, strict=True):
            row[group] = 1
        radii = np.array([radius for _, radius in balls])
        inside = {
            "type": "ineq",
            "fun": lambda p: radii**2 - members @ p**2,
            "jac": lambda p: -2 * members * p,
        }

        def dual(p):
            x = y - k.T @ p / h
            return 0.5 * h @ (x - y) ** 2 - p @ (k @ y + c), -(k @ x + c)

        found = scipy.optimize.minimize(
            dual,
            np.zeros(len(c)),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[inside] * bool(balls),
            options={"ftol": 1e-15, "maxiter": 500},
        )
        return torch.from_numpy(y - k.T @ found.x / h)

    def exact(self, theta=None):
        return self.upper(self.minimiser(theta)).item()

    def exact_gradient(self, step=1e-3):
        theta, moves = self.theta.detach(), step * torch.eye(2).double()
        return torch.tensor([self.exact(theta + m) - self.exact(theta - m) for m in moves]) / (
            2 * step
        )
