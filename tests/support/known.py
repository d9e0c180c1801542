"""Small problems whose exact loss dense linear algebra gives."""

import numpy as np
import scipy.optimize
import torch

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.lower import BoundEstimates, unwrap
from maid_torch.outer.methods.rounds import Rounds
from maid_torch.outer.state import DefaultMethod
from maid_torch.stochastic.schedule import Schedule

MODES = ["lbfgs", "gradient"]


def finish(optimizer, problem, max_steps=2000):
    """Step until the optimizer is done, and return the last loss."""
    for _ in range(max_steps):
        loss = optimizer.step(lambda: problem.solve(optimizer.eps))
        if optimizer.done:
            return loss.item()
    raise AssertionError(f"not done after {max_steps} steps")


def comparable(history):
    return repr([{key: value for key, value in r.items() if key != "seconds"} for r in history])


def scheduled(optimizer, **fields):
    """Give the optimizer's rounds a schedule with these fields."""
    optimizer.method = DefaultMethod(Rounds(Schedule(**fields)))
    return optimizer


def hypergradient(solution, parameters, delta):
    level, solution = unwrap(solution)
    return level.hypergradient(solution, parameters, delta)


def error_bound(solution, gradient, parameters):
    """Return ω, and the constants behind it."""
    level, solution = unwrap(solution)
    omega, estimates = level.error_bound(solution, gradient, parameters, BoundEstimates())
    return omega, estimates.constants


class Smoothing:
    """Denoise with ½‖x − y‖² + ½ Σₖ exp(θₖ) ‖Dₖ x‖², for differences Dₖ of order 1 and 2."""

    def __init__(
        self,
        seed=0,
        dtype=torch.float64,
        device="cpu",
        scale=1.0,
        start=(-1.0, -1.0),
        convex=True,
        direct=0.0,
        penalty=0.0,
        size=1.0,
        samples=3,
    ):
        generator = torch.Generator().manual_seed(seed)
        draw = torch.randn(2, samples, 12, generator=generator, dtype=torch.float64, device="cpu")
        clean = 0.3 * draw[0].cumsum(1)
        self.clean = (size * clean).to(device, dtype)
        self.noisy = (size * (clean + 0.5 * draw[1])).to(device, dtype)
        eye = torch.eye(12, dtype=dtype, device=device)
        self.differences = [eye.diff(n, 0) for n in (1, 2)]
        self.stacked = torch.cat(self.differences).T.contiguous()
        self.orders = torch.tensor([[1.0, 0.0]] * 11 + [[0.0, 1.0]] * 10).to(device, dtype)
        self.theta = torch.nn.Parameter(torch.tensor(start, dtype=dtype, device=device))
        self.scale, self.convex, self.direct, self.weight = scale, convex, direct, penalty

    def lower(self, x, noisy, clean):
        weights = self.orders @ self.theta.exp()
        return 0.5 * ((x - noisy).square().sum(1) + (x @ self.stacked).square() @ weights)

    def loss(self, x, clean, theta):
        squared = (x - clean - self.direct * theta[0].sin()).square().sum(1)
        return self.scale * (0.5 * squared if self.convex else squared / (1 + squared))

    def penalty(self, theta):
        return self.scale * self.weight * theta.square().sum()

    def problem(self, **options):
        defaults = {
            "lower": self.lower,
            "upper": lambda x, noisy, clean: self.loss(x, clean, self.theta),
            "x0": self.noisy,
            "data": (self.noisy, self.clean),
            "mu": 1.0,
            "upper_lipschitz": self.scale * (1.0 if self.convex else 2.0),
            "upper_convex": self.convex,
            "penalty": (lambda: self.penalty(self.theta)) if self.weight else None,
        }
        return BilevelProblem(**defaults | options)

    def minimiser(self, theta=None):
        theta = self.theta.detach().cpu().double() if theta is None else theta
        matrix = torch.eye(12, dtype=torch.float64)
        for weight, d in zip(theta.exp(), self.differences, strict=True):
            matrix = matrix + weight * (d.T @ d).cpu().double()
        return torch.linalg.solve(matrix, self.noisy.cpu().double().T).T

    def exact(self, theta=None):
        theta = self.theta.detach().cpu().double() if theta is None else theta
        losses = self.loss(self.minimiser(theta), self.clean.cpu().double(), theta)
        return losses.mean() + self.penalty(theta)

    def exact_gradient(self):
        return torch.func.grad(self.exact)(self.theta.detach().cpu().double())

    def optimum(self, bounds=None, start=(-1.0, -1.0)):
        """Return the local minimiser of the exact loss that SciPy finds from ``start``."""
        unit = self.exact().item()
        result = scipy.optimize.minimize(
            lambda theta: self.exact(torch.from_numpy(theta)).item() / unit,
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options={
                "xatol": 1e-9,
                "fatol": 1e-15,
                "maxiter": 2000,
                "initial_simplex": np.array(start) - 0.7 * np.eye(3, 2),
            },
        )
        return torch.from_numpy(result.x)

    def train(self, **options):
        optimizer = MAIDOptimizer([self.theta], **options)
        finish(optimizer, self.problem())
        return optimizer
