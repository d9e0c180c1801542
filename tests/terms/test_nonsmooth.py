"""An ℓ₁ term and bounds on x, against scikit-learn and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hard import descend
from hypothesis import given
from hypothesis import strategies as st
from known import finish, hypergradient
from sklearn.linear_model import Lasso

from maid_torch import BilevelProblem, MAIDOptimizer, imaging
from maid_torch.outer.parameters import Parameters


class Net:
    """Least squares with a learned ridge, and learned ℓ₁ weights, bounds on x or both."""

    def __init__(self, seed, rows=20, size=8, weights=1, bounds=None, dtype=torch.float64):
        generator = torch.Generator().manual_seed(seed)
        a = torch.randn(2 * rows, size + 1, generator=generator).to(dtype)
        b = a[:, :3] @ torch.tensor([2.0, -1.0, 0.5], dtype=dtype) + a[:, -1]
        (self.a, self.a_valid), (self.b, self.b_valid) = a[:, :-1].split(rows), b.split(rows)
        self.log_ridge = torch.nn.Parameter(torch.tensor(0.0, dtype=dtype))
        self.log_l1 = torch.nn.Parameter(torch.ones(max(weights, 1), dtype=dtype))
        self.sparse, self.bounds = bool(weights), bounds

    def upper(self, x):
        return 0.5 * (x @ self.a_valid.T.to(x) - self.b_valid).square().sum(-1)

    def problem(self, **options):
        def lower(x):
            fit = (x @ self.a.T - self.b).square().sum(1)
            return 0.5 * (fit + self.log_ridge.exp() * x.square().sum(1))

        defaults = {
            "mu": lambda: self.log_ridge.exp(),
            "upper_lipschitz": torch.linalg.matrix_norm(self.a_valid, 2) ** 2,
            "l1": (lambda: self.log_l1.exp()) if self.sparse else None,
            "x_bounds": self.bounds,
        }
        return BilevelProblem(lower, self.upper, 0 * self.a[:1], **defaults | options)

    def minimiser(self):
        size = self.a.shape[1]
        a = np.vstack([self.a.double(), np.exp(self.log_ridge.item() / 2) * np.eye(size)])
        b = np.concatenate([self.b.double(), np.zeros(size)])
        weights = self.log_l1.detach().double().exp().numpy() * np.ones(size)
        if not self.sparse:
            return torch.tensor(scipy.optimize.lsq_linear(a, b, self.bounds, "bvls", 1e-15).x)
        lasso = Lasso(1 / len(a), fit_intercept=False, positive=bool(self.bounds), tol=1e-15)
        return torch.tensor(lasso.set_params(max_iter=10**5).fit(a / weights, b).coef_ / weights)

    def exact(self):
        return self.upper(self.minimiser()).item()

    def groups(self):
        return [{"params": [self.log_ridge, self.log_l1], "bounds": (-3, 5)}]


KINDS = {
    "one weight": {},
    "a weight each": {"weights": 8},
    "box": {"weights": 0, "bounds": (-0.25, 1.0)},
    "positive": {"weights": 8, "bounds": (0, None)},
    "wide": {"weights": 60, "size": 60},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_solutions_are_certified_and_have_exact_zeros(kind, seed, dtype):
    case = Net(seed, dtype=dtype, **KINDS[kind])
    problem, exact = case.problem(), case.minimiser()
    for eps in (3.0, 1e-2, 1e-8):
        solution = problem.solve(eps)
        assert (solution.x[0] - exact).norm() - 1e-10 <= solution.eps <= eps
        assert solution.loss_lower - 1e-9 <= case.exact() <= solution.loss_upper + 1e-9
    assert torch.equal(solution.x[0] == 0, exact == 0)
    assert problem.certify(exact[None]).eps < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(KINDS)[:4])
@given(seed=st.integers(0, 1000))
def test_no_step_raises_the_exact_loss(kind, seed):
    case = Net(seed, **KINDS[kind])
    start = case.exact()
    descend(case.problem(), case.groups(), case.exact, budget=140)
    if case.exact() == start:  # From a start near the optimum, even the first step takes more.
        descend(case.problem(), case.groups(), case.exact, budget=1000)
    assert case.exact() < start


@pytest.mark.parametrize("kind", KINDS)
def test_the_hypergradient_matches_finite_differences(kind):
    case = Net(1, **KINDS[kind])
    parameters = Parameters(case.groups())
    z, theta = hypergradient(case.problem().solve(1e-10), parameters, 1e-10).z, parameters.read()
    direction, losses = torch.randn_like(theta), []
    for sign in (1, -1):
        parameters.write(theta + sign * 1e-6 * direction)
        losses.append(case.exact())
    assert z.dot(direction).item() == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_run_that_ends_at_a_kink_says_so():
    theta = torch.nn.Parameter(torch.tensor(-1.0).double())
    problem = BilevelProblem(
        lambda x: 0.5 * (x - 1).square().sum(),
        lambda x: x.sum() + 0.3 * theta,  # x = 1 − exp(θ) falls until θ = 0, and then stays 0.
        torch.zeros(1).double(),
        l1=lambda: theta.exp(),
        mu=1.0,
        upper_lipschitz=0.0,
    )
    optimizer = MAIDOptimizer([theta])
    finish(optimizer, problem)
    assert theta.item() == pytest.approx(0, abs=1e-6)
    assert "kink" in optimizer.reason


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 2])
def test_images_stay_non_negative(batch_size):
    clean = (torch.rand(6, 1, 12, 12) > 0.9).float()
    noisy, model = clean + 0.1 * torch.randn_like(clean), imaging.TotalVariation()
    problem = BilevelProblem(
        imaging.Reconstruction(model),
        lambda x, noisy, clean: 0.5 * (x - clean).square().sum((1, 2, 3)),
        noisy,
        (noisy, clean),
        x_bounds=(0, None),
        mu=1.0,
        upper_lipschitz=1.0,
        chunk_size=4,
    )
    optimizer = MAIDOptimizer(model.parameters(), budget=600, batch_size=batch_size)
    assert finish(optimizer, problem) < 0.5 * (noisy.relu() - clean).square().sum() / 6
    assert problem.solve(1e-4).x.min() == 0


def test_a_dict_gives_each_tensor_its_own_term():
    y = torch.tensor([-2.0, 0.5, 3.0])
    problem = BilevelProblem(
        lambda x: sum(0.5 * (part - y).square().sum() for part in x.values()),
        lambda x: x["free"].sum(),
        dict.fromkeys(("sparse", "boxed", "free"), torch.zeros(3)),
        l1={"sparse": 1.0},
        x_bounds=({"boxed": 0}, {"boxed": torch.tensor([1.0, 1.0, 2.0])}),
    )
    found = {name: part.round(decimals=5).tolist() for name, part in problem.solve(1e-6).x.items()}
    assert found == {"sparse": [-1, 0, 2], "boxed": [0, 0.5, 2], "free": [-2, 0.5, 3]}


@pytest.mark.slow
def test_an_absolute_value_hidden_in_lower_points_to_l1():
    case = Net(0)
    problem = BilevelProblem(
        lambda x: (x @ case.a.T - case.b).square().sum(1) + 9 * case.log_l1.exp() * x.abs().sum(1),
        case.upper,
        0 * case.a[:1],
        mu=0.1,
        upper_lipschitz=100.0,
    )
    with pytest.raises(ValueError, match=r"not smooth.*`L1`"):
        finish(MAIDOptimizer([case.log_l1]), problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1.0}, "`l1` .* must not be negative"),
        ({"l1": torch.ones(3)}, r"`l1` has shape \(3,\)"),
        ({"x_bounds": (1, 0)}, "low <= high"),
        ({"x_bounds": 0}, "must be a pair"),
    ],
)
def test_a_wrong_term_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Net(0).problem(**options).solve(0.1)


def test_float32_hands_over_to_float64_before_it_stalls():
    def work(dtype):
        problem = Net(0, weights=60, size=60, dtype=dtype).problem(mu=1.0)
        problem.solve(1e-3)
        before = problem.work
        assert problem.solve(1e-10).converged
        return problem.work - before

    assert work(torch.float32) < 2 * work(torch.float64) + 10
