"""Ill-conditioned lower levels, and parameters of very different scales."""

import io

import numpy as np
import pytest
import torch
from hard import Ridge, Scaled, descend
from hypothesis import given
from hypothesis import strategies as st
from known import finish
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.solvers import lbfgs


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([4, 12, 30]),
    condition=st.sampled_from([1e4, 1e7, 1e10]),
    rotated=st.booleans(),
)
def test_ridge_reaches_its_optimum_whatever_the_condition(seed, size, condition, rotated):
    case = Ridge.random(seed, size, condition, rotated)
    optimizer = descend(case.problem(), [{"params": [case.theta], "bounds": (-6, 30)}], case.exact)
    assert optimizer.status != "budget spent"
    assert case.left_to_gain((-6, 30)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ridge_on_the_raw_wine_data(dtype):
    features, targets = (torch.tensor(v).to(dtype) for v in load_wine(return_X_y=True))
    case = Ridge(features[::2], targets[::2], features[1::2], targets[1::2])
    assert descend(case.problem(), [case.theta], case.exact).work < 3000
    assert case.theta.item() == pytest.approx(0.98, abs=0.02)


@pytest.mark.parametrize("kind", ["units", "few large"])
def test_thousands_of_unknowns_get_a_low_rank_preconditioner(kind):
    size = 5000  # too many for a dense one
    if kind == "units":
        scales, directions = torch.logspace(0, 9, size).double(), torch.zeros(1, size).double()
    else:
        scales, sizes = torch.ones(size).double(), torch.logspace(0, 3, 90).double()
        directions = sizes[:, None] * torch.randn(90, size).double()
    target = torch.randn(1, size).double()

    def lower(x):
        error = x - target
        return 0.5 * (error.square() @ scales + (error @ directions.T).square().sum(1))

    problem = BilevelProblem(lower, lambda x: x.sum(1), 0 * target, mu=1.0, upper_lipschitz=0.0)
    solution = problem.solve(1e-3)
    assert (solution.x - target).norm() <= solution.eps <= 1e-3
    assert problem.work < 1500


@pytest.mark.slow
@pytest.mark.parametrize("standardised", [True, False])
def test_logistic_penalties_on_the_breast_cancer_data(standardised):
    features, labels = load_breast_cancer(return_X_y=True)
    if standardised:
        features = (features - features.mean(0)) / features.std(0)
    split = train_test_split(features, labels, test_size=0.5, random_state=0)
    a, a_valid, b, b_valid = (torch.tensor(v).double() for v in split)
    theta = torch.nn.Parameter(torch.zeros(30).double())

    def losses(x, a, b):
        return torch.nn.functional.binary_cross_entropy_with_logits(
            x @ a.T, b[None], reduction="none"
        )

    problem = BilevelProblem(
        lambda x: losses(x, a, b).sum(1) + 0.5 * x.square() @ theta.exp(),
        lambda x: losses(x, a_valid, b_valid).mean(1),
        torch.zeros(1, 30).double(),
        mu=lambda: theta.min().exp(),
        upper_lipschitz=torch.linalg.matrix_norm(a_valid, 2) ** 2 / 4 / len(a_valid),
        upper_convex=True,
    )
    optimizer = MAIDOptimizer([{"params": [theta], "bounds": (-6, 8)}], budget=3000)
    loss = finish(optimizer, problem)
    scales = (-theta.detach() / 2).exp()
    fit = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    weights = torch.tensor(fit.fit(a * scales, b).coef_) * scales
    assert loss == pytest.approx(losses(weights, a_valid, b_valid).mean().item(), rel=1e-4)
    assert loss < (0.0342 if standardised else 0.6 * optimizer.history[0]["loss"])


def test_a_solve_whose_energy_still_falls_has_not_stalled():
    curvatures, target = torch.logspace(0, 6, 13).double(), torch.ones(1, 13).double()
    result = lbfgs(
        lambda x, rows: curvatures * (x - target),
        0 * target,
        mu=1.0,
        tolerance=1e-3,
        max_iterations=3000,
    )
    assert result.status in ("converged", "iteration limit")
    assert result.iterations > 400


def test_preconditioners_resume_bit_for_bit():
    def run(cut):
        case = Ridge.random(0, 12, 1e8)
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
        for step in range(5):
            if step == cut:
                torch.save([problem.state_dict(), optimizer.state_dict()], file := io.BytesIO())
                saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
                assert saved[0]["paces"]
                problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
                problem.load_state_dict(saved[0])
                optimizer.load_state_dict(saved[1])
            optimizer.step(lambda p=problem, o=optimizer: p.solve(o.eps))
        return case.theta.item(), optimizer.work

    assert run(cut=2) == run(cut=None)


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    smallest=st.integers(-8, 0),
    count=st.sampled_from([2, 3, 6]),
    start=st.sampled_from([None, 0.0]),
    offset=st.sampled_from([0.0, 1.0, 100.0]),
)
def test_scales_that_differ_by_1e8(seed, smallest, count, start, offset):
    case = Scaled(seed, np.logspace(smallest, smallest + 8, count), start, offset)
    assert descend(case.problem(), [case.theta], case.exact).status == "converged"
    assert case.exact() - offset < 1e-5 * (1 + offset)


@pytest.mark.slow
def test_many_parameters_with_scales_of_every_size():
    case = Scaled(0, np.logspace(-4, 4, 40), 0.0)
    assert descend(case.problem(), [case.theta], case.exact, budget=3000).status == "converged"
    assert case.exact() - 1 < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e3, 1e6])
@pytest.mark.parametrize("start", [None, 0.0])
def test_a_lone_parameter_of_any_size_takes_few_steps(scale, start):
    case = Scaled(1, [scale], start)
    assert len(descend(case.problem(), [case.theta], case.exact).history) < 20
    assert case.exact() - 1 < 1e-8


@pytest.mark.parametrize("max_move", [None, 1e4])
def test_a_large_penalty_beside_a_gain(max_move):
    features, targets = load_diabetes(return_X_y=True)
    split = train_test_split(
        100 * features, targets - targets.mean(), test_size=0.5, random_state=0
    )
    a, a_valid, b, b_valid = map(torch.tensor, split)
    penalty, gain = (torch.nn.Parameter(torch.tensor(v).double()) for v in (1e4, 0.1))
    problem = BilevelProblem(
        lambda x: 0.5 * ((x @ a.T - b).square().sum(1) + penalty * x.square().sum(1)),
        lambda x: 0.5 * (gain * x @ a_valid.T - b_valid).square().mean(1),
        torch.zeros(1, 10).double(),
        mu=lambda: penalty,
        upper_lipschitz=9 * torch.linalg.matrix_norm(a_valid, 2) ** 2 / len(a_valid),
    )
    groups = [{"params": [penalty], "bounds": (1, None)}, {"params": [gain], "bounds": (0, 3)}]
    loss = finish(MAIDOptimizer(groups, max_move=max_move), problem)
    # By dense solves, the loss has two minima with a ridge near 150. A long step may cross it.
    minimum = (1196, 0.967, 1487.4) if penalty > 150 else (1, 0.8452, 1486.68)
    assert (penalty.item(), gain.item(), loss) == pytest.approx(minimum, rel=2e-3)
