"""Badly conditioned and badly scaled problems, with their exact losses."""

import numpy as np
import scipy.optimize
import torch

from maid_torch import BilevelProblem, MAIDOptimizer


def descend(problem, params, exact, **options):
    """Run to the end, and check that each step lowers the exact loss and has it in its interval."""
    optimizer, before = MAIDOptimizer(params, **{"budget": 50_000} | options), exact()
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
        record, after = optimizer.history[-1], exact()
        slack = 1e-9 * abs(after)  # for the dense reference
        assert record["loss_lower"] - slack <= after <= record["loss_upper"] + slack
        assert after <= before - record["decrease"] + slack
        before = after
    return optimizer


class Ridge:
    """One log-penalty for least squares on given features."""

    def __init__(self, a, b, a_valid, b_valid):
        self.a, self.b, self.a_valid, self.b_valid = a, b, a_valid, b_valid
        self.theta = torch.nn.Parameter(torch.zeros((), dtype=a.dtype))
        self._svd = torch.linalg.svd(a.double(), full_matrices=False)

    @classmethod
    def random(cls, seed, size, condition, rotated=False, rows=None):
        """The features' scales spread evenly, to give the Hessian about this condition number."""
        generator, rows = torch.Generator().manual_seed(seed), rows or 2 * size
        a = torch.randn(2 * rows, size + 2, generator=generator, dtype=torch.float64)
        a, noise = a[:, :size] / rows**0.5, a[:, -1]
        scales = torch.logspace(0, np.log10(condition) / 2, size, dtype=torch.float64)
        b = a @ (torch.randn(size, generator=generator, dtype=torch.float64) / scales) + 0.5 * noise
        a = a * scales
        if rotated:
            a = a @ torch.linalg.qr(torch.randn(size, size, generator=generator).double()).Q
        return cls(a[:rows], b[:rows], a[rows:], b[rows:])

    def lower(self, x):
        return 0.5 * (
            (x @ self.a.T - self.b).square().sum(1) + self.theta.exp() * x.square().sum(1)
        )

    def upper(self, x):
        return 0.5 * (x @ self.a_valid.T.to(x) - self.b_valid).square().mean(1)

    def problem(self, **options):
        return BilevelProblem(
            self.lower,
            self.upper,
            self.a.new_zeros(1, self.a.shape[1]),
            mu=lambda: self.theta.exp(),
            upper_lipschitz=torch.linalg.matrix_norm(self.a_valid, 2) ** 2 / len(self.a_valid),
            upper_convex=True,
            **options,
        )

    def exact(self, theta=None):
        u, s, vh = self._svd
        penalty = np.exp(self.theta.item() if theta is None else theta)
        return self.upper((s / (s * s + penalty) * (self.b.double() @ u) @ vh)[None]).item()

    def left_to_gain(self, bounds):
        """Return the part of the possible fall that is left, to the nearest minimum."""
        here = self.theta.item()
        nearby = max(here - 0.3, bounds[0]), min(here + 0.3, bounds[1])
        best = scipy.optimize.minimize_scalar(self.exact, bounds=nearby).fun
        return (self.exact() - best) / max(self.exact(0.0) - best, 1e-9)


class Scaled:
    """A small nonlinear problem in u, whose parameters are θ = scales · u."""

    def __init__(self, seed, scales, start=None, offset=1.0):
        generator, count = torch.Generator().manual_seed(seed), len(scales)

        def draw(*shape):
            return torch.randn(*shape, generator=generator, dtype=torch.float64)

        self.scales = torch.tensor(scales, dtype=torch.float64)
        self.mixing = torch.eye(count) + 0.3 * draw(count, count) / count**0.5
        self.target, self.offset = self.mixing @ (1 + draw(count).abs()), offset
        first = 0.2 + draw(count).abs() if start is None else torch.full((count,), start)
        self.theta = torch.nn.Parameter(self.scales * first)

    def minimiser(self):
        u = self.theta / self.scales
        return self.mixing @ (u + 0.2 * u.sin())

    def upper(self, x):
        return 0.5 * (x - self.target).square().sum(-1) + self.offset

    def problem(self):
        return BilevelProblem(
            lambda x: 0.5 * (x - self.minimiser()).square().sum(1),
            self.upper,
            0 * self.target[None],
            mu=1.0,
            upper_lipschitz=1.0,
            upper_convex=True,
        )

    def exact(self):
        return self.upper(self.minimiser()).item()
