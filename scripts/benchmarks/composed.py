"""Terms of an affine map beside a grid, smoothing and cvxpylayers, and iMAML beside unrolling."""

import time
import timeit
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from benchmarks.tools import Bench, report
from maid_torch import Argmin, BilevelProblem, MAIDOptimizer
from maid_torch.imaging import read_image
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.files.sources import find_images
from maid_torch.terms import L1, L21, Box, Composed, Hinge

Weights = dict[str, Tensor]


def _trend_filter(log_weight: Tensor) -> BilevelProblem:
    truth = (torch.linspace(0, 3, 200) % 2 - 1).abs()
    noisy, other = truth + 0.2 * torch.randn(2, 200)
    return BilevelProblem(
        lambda x: 0.5 * (x - noisy).square().sum(),
        lambda x: 0.5 * (x - other).square().sum(),
        noisy,
        mu=1.0,
        upper_lipschitz=1.0,
        nonsmooth=Composed(L1(log_weight.exp), lambda x: x.diff(n=2)),
    )


def _svm(log_weight: Tensor) -> BilevelProblem:
    a = torch.randn(600, 20)
    fit, valid = (a * (a[:, :5].sum(1, True) + 1.5 * torch.randn(600, 1)).sign()).split(300)
    return BilevelProblem(
        lambda x: 0.5 * x @ x,
        lambda x: F.softplus(-valid @ x).sum(),
        torch.zeros(20),
        mu=1.0,
        upper_lipschitz=torch.linalg.matrix_norm(valid, 2) ** 2 / 4,
        nonsmooth=Composed(Hinge(log_weight.exp), lambda x: 1 - fit @ x),
    )


def one_penalty(bench: Bench) -> None:
    for name, build, start in (("trend filter", _trend_filter, 0.0), ("SVM", _svm, -5.0)):
        ratios, seconds = [], []
        for seed in range(3):
            torch.manual_seed(seed)
            problem, began = build(theta := nn.Parameter(torch.tensor(start))), time.perf_counter()
            MAIDOptimizer([theta], tolerance=1e-3).minimize(problem)
            seconds.append(time.perf_counter() - began)
            ours, grid = problem.solve(1e-3).loss, []
            for value in torch.linspace(start - 2, start + 6, 41):
                theta.data.fill_(value)
                grid.append(problem.solve(1e-3).loss)
            ratios.append(ours / min(grid))
        label = f"{name} ({fmean(seconds):.1f} s): worst loss over that of a grid of 41"
        report(label, max(ratios), "×", most=1.02)


def _gradient(u: Tensor) -> Tensor:
    return torch.stack([F.pad(u.diff(dim=1), (0, 0, 0, 1)), F.pad(u.diff(dim=2), (0, 1))], 1)


def exact_tv(bench: Bench, smoothing: float = 1e-3) -> None:
    paths, found = find_images(bench.data, False).paths[:8], {}
    clean = torch.cat([with_channels(read_image(path), 1)[:, 200:248, 200:248] for path in paths])
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))

    def learn(exact: bool) -> tuple[float, float]:
        theta, began = nn.Parameter(torch.tensor(-4.0)), time.perf_counter()

        def lower(x: Tensor, y: Tensor, clean: Tensor) -> Tensor:
            misfit = 0.5 * (x - y).square().sum((1, 2))
            if exact:
                return misfit
            sizes = (_gradient(x).square().sum(1) + smoothing**2).sqrt()
            return misfit + theta.exp() * sizes.sum((1, 2))

        problem = BilevelProblem(
            lower,
            lambda x, y, clean: 0.5 * (x - clean).square().sum((1, 2)),
            noisy,
            (noisy, clean),
            mu=1.0,
            upper_lipschitz=1.0,
            nonsmooth=Composed(L21(theta.exp, 1), _gradient) if exact else None,
        )
        (optimizer := MAIDOptimizer([theta], tolerance=1e-3)).minimize(problem)
        return time.perf_counter() - began, optimizer.history[-1]["loss"]

    for exact in (False, True):
        found[exact] = seconds, loss = min(learn(exact) for _ in range(2))
        report(f"{'exact' if exact else 'smoothed'} TV, to a loss of {loss:.4f}", seconds, "s")
    report("exact TV's time over smoothed TV's", found[True][0] / found[False][0], "×", most=3)


def programmes(bench: Bench, count: int = 64, size: int = 20, constraints: int = 30) -> None:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    torch.manual_seed(0)
    root = torch.randn(count, size, size) / size**0.5 + torch.eye(size)
    drawn = root, torch.randn(count, size), torch.randn(count, constraints, size)
    data = [v.double().requires_grad_() for v in (*drawn, torch.rand(count, constraints))]
    x, (r, q, g, h) = cp.Variable(size), (cp.Parameter(tuple(v.shape[1:])) for v in data)
    objective = cp.Minimize((cp.sum_squares(r @ x) + 0.1 * cp.sum_squares(x)) / 2 + q @ x)
    theirs = CvxpyLayer(cp.Problem(objective, [g @ x <= h]), [r, q, g, h], [x], cp.DIFFCP)

    def lower(x: Tensor, r: Tensor, q: Tensor, g: Tensor, h: Tensor) -> Tensor:
        return (((r @ x[..., None])[..., 0].square() + 0.1 * x.square()) / 2 + q * x).sum(1)

    below = Composed(Box(None, 0), lambda x, r, q, g, h: (g @ x[..., None])[..., 0] - h)
    ours, zero = Argmin(lower, nonsmooth=below), torch.zeros(count, size).double()

    def measured(layer: Callable[[], Tensor]) -> tuple[float, Tensor]:
        def both_ways() -> Tensor:
            return torch.autograd.grad(layer().square().sum(), data)[1]

        return min(timeit.repeat(both_ways, number=1, repeat=5)), both_ways()

    def rival_layer(settings: Any) -> Tensor:
        return torch.as_tensor(theirs(*data, solver_args=settings)[0])

    seconds, exact = measured(lambda: ours(zero, data))
    rivals = []
    for settings in ({}, {"solve_method": "Clarabel"}, {"mode": "dense"}, {"n_jobs_forward": 1}):
        rival, gradient = measured(partial(rival_layer, settings))
        apart = (gradient - exact).norm() / exact.norm()
        report(f"cvxpylayers with {settings}, gradient {apart:.0e} from ours", rival, "s")
        rivals.append(rival)
    report(f"{count} QPs ({seconds:.2f} s), over its best", seconds / min(rivals), "×", most=1)


def _sines(count: int) -> tuple[Tensor, Tensor]:
    inputs, (height, phase) = 10 * torch.rand(count, 20, 1) - 5, torch.rand(2, count, 1, 1)
    return inputs, (0.1 + 4.9 * height) * (inputs + torch.pi * phase).sin()


def _meta_learned(rate: float, seed: int, steps: int = 800) -> tuple[float, float]:
    """Return the test loss and the seconds, with steps unrolled at this rate, or implicit at 0."""
    torch.manual_seed(seed)
    layers = nn.Linear(1, 40), nn.ReLU(), nn.Linear(40, 40), nn.ReLU(), nn.Linear(40, 1)
    shared = dict((network := nn.Sequential(*layers)).named_parameters())
    predict = torch.vmap(lambda weights, inputs: functional_call(network, weights, inputs))

    def energy(weights: Weights, inputs: Tensor, targets: Tensor) -> Tensor:
        distance = sum((weights[k] - shared[k]).square().flatten(1).sum(1) for k in shared)
        return (predict(weights, inputs) - targets).square().mean((1, 2)) + distance

    def error(inputs: Tensor, targets: Tensor) -> Tensor:
        weights = {k: w.expand(len(inputs), *w.shape) for k, w in shared.items()}
        shots = inputs[:, :10], targets[:, :10]
        if not rate:
            weights = Argmin(energy, iterations=16)(
                {k: w.detach() for k, w in weights.items()}, shots
            )
        for _ in range(16 if rate else 0):
            total = energy(weights, *shots).sum()
            slopes = torch.autograd.grad(total, list(weights.values()), create_graph=True)
            weights = {k: w - rate * g for (k, w), g in zip(weights.items(), slopes, strict=True)}
        return F.mse_loss(predict(weights, inputs[:, 10:]), targets[:, 10:])

    test, optimizer = _sines(500), torch.optim.Adam(network.parameters(), 0.01)
    schedule, began = (
        torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
        time.perf_counter(),
    )
    for _ in range(steps):
        optimizer.zero_grad()
        error(*_sines(8)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 10.0)
        optimizer.step()
        schedule.step()
    seconds = time.perf_counter() - began
    return error(*test).nan_to_num(torch.inf).item(), seconds


def imaml(bench: Bench) -> None:
    """The unrolled steps get the best of three rates, on the seed that is reported."""
    loss, seconds = _meta_learned(0.0, 0)
    unrolled = {rate: _meta_learned(rate, 0) for rate in (0.003, 0.01, 0.02)}
    for rate, (theirs, their_seconds) in unrolled.items():
        report(f"unrolled at a rate of {rate} ({their_seconds:.0f} s)", theirs)
    theirs, their_seconds = min(unrolled.values())
    report(f"iMAML's loss ({loss:.3f}) over the best of those", loss / theirs, "×", most=1.1)
    report(f"its time ({seconds:.0f} s) over that one's", seconds / their_seconds, "×", most=1.2)
