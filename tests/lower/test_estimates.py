"""Problems without `mu` and `upper_lipschitz`, as most people write them."""

import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hard import Ridge, descend
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, finish, hypergradient
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import log_loss

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.lower import unwrap
from maid_torch.outer.parameters import Parameters


def scalar(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([3, 20, 60]),
    condition=st.sampled_from([1e1, 1e4, 1e8]),
)
def test_estimates_are_on_the_safe_side(seed, size, condition):
    case = Ridge.random(seed, size, condition, rotated=True)
    problem = BilevelProblem(case.lower, case.upper, torch.zeros(1, size).double())
    for theta in (3.0, -2.0):
        case.theta.data.fill_(theta)
        found = problem.solve(1e-3)
        stacked = torch.cat([case.a, np.exp(theta / 2) * torch.eye(size).double()])
        exact = torch.linalg.pinv(stacked) @ F.pad(case.b, (0, size))
        assert (found.x - exact).norm() - 1e-9 <= found.eps <= 1e-3
        assert found.loss_lower - 1e-9 <= case.exact() <= found.loss_upper + 1e-9
    largest = torch.linalg.matrix_norm(case.a_valid, 2) ** 2 / len(case.a_valid)
    _, with_mu = unwrap(BilevelProblem(case.lower, case.upper, found.x, mu=0.1).solve(1e-3))
    assert largest <= with_mu.upper_lipschitz <= 5 * largest


@pytest.mark.parametrize("rotated", [False, True])
def test_the_estimated_interval_is_tight_where_the_ball_is_vast(rotated):
    case = Ridge.random(0, 20, 1e10, rotated)
    exact = case.problem().solve(1e-7).x
    x = exact * (1 + 1e-3 * torch.randn(20))
    estimated, proved = (
        p.certify(x) for p in (BilevelProblem(case.lower, case.upper, x), case.problem())
    )
    assert estimated.loss_lower <= case.exact() <= estimated.loss_upper
    assert estimated.loss_upper - estimated.loss_lower < 50 * abs(estimated.loss - case.exact())
    assert proved.loss_upper - proved.loss > 1e6 * (estimated.loss_upper - estimated.loss_lower)


def test_the_estimate_follows_the_weakest_penalty_from_one_feature_to_another():
    penalties, target = torch.ones(300).double(), torch.zeros(300).double()
    problem = BilevelProblem(
        lambda x: 0.5 * (x - target).square() @ penalties, torch.sum, 0 * target
    )
    for feature, value in ((3, 1e-2), (200, 1e-4), (7, 1e-3)):
        penalties.fill_(1.0)[feature] = value
        target += 1
        solution = problem.solve(1e-3)
        assert (solution.x - target).norm() <= solution.eps <= 1e-3


@pytest.mark.slow
@given(seed=st.integers(0, 1000), condition=st.sampled_from([1e1, 1e5, 1e9]))
def test_no_step_on_estimates_raises_the_exact_loss(seed, condition):
    case = Ridge.random(seed, 5, condition, rotated=True)
    problem = BilevelProblem(case.lower, case.upper, torch.zeros(1, 5).double())
    descend(problem, [{"params": [case.theta], "bounds": (-6, 30)}], case.exact, tolerance=1e-3)
    assert case.left_to_gain((-6, 30)) < 1e-3


def test_leaving_the_constants_out_at_most_doubles_the_work():
    def work(**constants):
        case = Smoothing(penalty=0.05)
        finish(optimizer := MAIDOptimizer([case.theta]), case.problem(**constants))
        return optimizer.work

    assert work(mu=None, upper_lipschitz=None) <= 2 * work()


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [[], ["mu"], ["upper_lipschitz"], ["mu", "upper_lipschitz"]])
def test_a_run_on_estimates_reaches_the_optimum_and_says_that_it_is_not_proved(left_out):
    case = Smoothing(penalty=0.05)
    problem = case.problem(**dict.fromkeys(left_out))
    optimizer = descend(problem, [case.theta], lambda: case.exact().item())
    assert optimizer.status == "converged"
    torch.testing.assert_close(case.theta.detach(), case.optimum(), atol=2e-3, rtol=0)
    assert {problem.solve(1).proved, *(r["proved"] for r in optimizer.history)} == {not left_out}


@pytest.mark.slow
def test_estimates_resume_bit_for_bit():
    def run(cut):
        case = Smoothing(dtype=torch.float32)
        problem, optimizer = case.problem(mu=None), MAIDOptimizer([case.theta], budget=400)
        optimizer.step(lambda: problem.solve(optimizer.eps))
        if cut:
            torch.save(problem.state_dict(), file := io.BytesIO())
            problem = case.problem(mu=None)
            problem.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        return finish(optimizer, problem), len(optimizer.history)

    assert run(cut=True) == run(cut=False)


def test_a_lower_level_with_a_flat_direction_is_named():
    a = torch.randn(3, 8).double()
    problem = BilevelProblem(lambda x: (a @ x - 1).square().sum(), torch.sum, 0 * a[0])
    with pytest.raises(ValueError, match="not strongly convex"):
        problem.solve(1e-3)


def test_a_flat_direction_that_the_loss_sees_is_named_in_training_too():
    a, theta = torch.randn(3, 8).double(), scalar(1.0)
    problem = BilevelProblem(lambda x: (a @ x - theta).square().sum(), torch.sum, 0 * a[0])
    with pytest.raises(ValueError, match="flat in a direction on which the loss depends"):
        finish(MAIDOptimizer([theta]), problem)


@pytest.mark.slow
def test_an_energy_without_a_minimum_is_never_solved():
    problem = BilevelProblem(
        lambda x: x[0].square() + x[1], lambda x: x[0], torch.ones(2).double(), max_iterations=100
    )
    assert not problem.solve(1e-3).converged


class WideLasso:
    def __init__(self, start, dtype=torch.float64):
        self.a, self.a_valid = torch.randn(2, 25, 60, dtype=dtype)
        truth = torch.randn(60, dtype=dtype) * (torch.arange(60) < 4)
        self.b, self.b_valid = (a @ truth + 0.5 * torch.randn(25) for a in (self.a, self.a_valid))
        self.theta = scalar(start)

    def problem(self, **options):
        return BilevelProblem(
            lambda x: 0.5 * (self.a @ x - self.b).square().mean(),
            lambda x: (self.a_valid @ x - self.b_valid).square().mean(),
            0 * self.a[0],
            l1=self.theta.exp,
            **options,
        )

    def minimiser(self, theta):
        lasso = Lasso(np.exp(theta), fit_intercept=False, tol=1e-13, max_iter=10**6)
        return torch.tensor(lasso.fit(self.a.double(), self.b.double()).coef_)

    def exact(self, theta=None):
        x = self.minimiser(self.theta.item() if theta is None else theta)
        return (self.a_valid.double() @ x - self.b_valid).square().mean().item()


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-1.0, -4.0, -6.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_plain_lasso_with_more_features_than_rows_is_scikit_learns(theta, dtype):
    case = WideLasso(theta, dtype)
    solution = case.problem().solve(1e-7)
    assert solution.converged
    torch.testing.assert_close(solution.x.double(), case.minimiser(theta), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [-1.0, 2.0])
def test_its_weight_is_learned_also_from_a_start_where_all_is_zero(start):
    case = WideLasso(start)
    descend(case.problem(), [case.theta], case.exact, tolerance=1e-3)
    assert case.exact() < 1.01 * min(map(case.exact, np.linspace(-4, 1, 40)))


def test_a_start_where_all_is_zero_and_stays_so_says_how_to_leave_it():
    case = WideLasso(12.0)
    optimizer = MAIDOptimizer([case.theta])
    with pytest.warns(UserWarning, match="without a step .* are zero"):
        finish(optimizer, case.problem())
    factor = (case.a.T @ case.b).abs().max() / 25 / case.theta.exp()
    assert f"below {factor:.2g} times" in optimizer.reason


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("raw", [False, True])
def test_a_softmax_with_a_free_bias_in_its_matrix(dtype, raw):
    a, b = map(torch.tensor, load_wine(return_X_y=True))
    a, theta = (
        F.pad(a if raw else (a - a.mean(0)) / a.std(0), (0, 1), value=1.0).to(dtype),
        scalar(2.0),
    )
    problem = BilevelProblem(
        lambda x: (
            F.cross_entropy(a[::2] @ x, b[::2], reduction="sum")
            + 0.5 * theta.exp() * x[:-1].square().sum()
        ),
        lambda x: F.cross_entropy(a[1::2] @ x, b[1::2]),
        torch.zeros(14, 3, dtype=dtype),
    )

    def exact(theta):
        model = LogisticRegression(C=np.exp(-theta), solver="newton-cholesky", tol=1e-12)
        features = a[:, :-1].double()
        return log_loss(b[1::2], model.fit(features[::2], b[::2]).predict_proba(features[1::2]))

    loss = finish(MAIDOptimizer([{"params": [theta], "bounds": (-4, 6)}], tolerance=1e-3), problem)
    assert loss == pytest.approx(exact(theta.item()), rel=1e-4)
    assert loss < 1.001 * min(map(exact, np.linspace(-4, 6, 11)))
    assert problem.solve(1e-8).converged


def test_one_penalty_leaves_a_shallow_valley_for_a_deeper_one():
    a, b = (torch.tensor(v).double() for v in load_breast_cancer(return_X_y=True))
    a, theta = F.pad(a, (0, 1), value=1.0), scalar(3.0)
    problem = BilevelProblem(
        lambda x: (
            F.binary_cross_entropy_with_logits(a[::2] @ x, b[::2], reduction="sum")
            + 0.5 * theta.exp() * x[:-1].square().sum()
        ),
        lambda x: F.binary_cross_entropy_with_logits(a[1::2] @ x, b[1::2]),
        torch.zeros(31).double(),
    )
    # By scikit-learn's fits, the valleys are 0.1564 at θ = 4.1 and 0.1468 near θ = −2.2.
    assert finish(MAIDOptimizer([theta], tolerance=1e-3), problem) == pytest.approx(
        0.1468, abs=1e-4
    )


def wells(tilt, x0, target=0.9, **options):
    """Two minima, near ±1. The left one is the deeper for a positive tilt."""
    return BilevelProblem(
        lambda x: ((x.square() - 1).square() + tilt * x).sum(),
        lambda x: (x - target).square().sum(),
        torch.tensor(x0).double(),
        **{"convex": False} | options,
    )


@given(start=st.floats(0.15, 3), sign=st.sampled_from([1, -1]))
def test_a_solve_keeps_to_the_basin_that_it_starts_in(start, sign):
    solution = wells(0.4, [sign * start, -sign * start], upper_lipschitz=2.0).solve(1e-9)
    roots = np.roots([4, 0, -4, 0.4])
    assert solution.x.tolist() == pytest.approx([roots.max(), roots.min()][::sign], abs=1e-9)
    assert solution.converged
    assert not solution.proved


def test_a_start_on_a_saddle_moves_off_it():
    assert wells(0.0, [0.0, 1.0]).solve(1e-9).x.abs().tolist() == pytest.approx([1, 1])


def test_a_solve_that_runs_out_of_iterations_on_a_hump_does_not_start_again():
    problem = wells(0.0, [0.05, 0.1], max_iterations=2)
    solution = problem.solve(1e-9)
    assert solution.status == "iteration limit"
    assert (solution.x > 0).all()
    assert problem.work < 30


def test_float32_alone_still_measures_a_small_error():
    curvatures, target = torch.logspace(0, 1.5, 200), torch.linspace(1, 2, 200)
    problem = BilevelProblem(
        lambda x: 0.5 * (x - target).square() @ curvatures,
        lambda x: x.sum(),
        torch.zeros(200),
        use_float64=False,
    )
    for eps in (1e-1, 1e-2, 1e-3):
        found = problem.solve(eps)
        assert (found.x - target).norm() <= found.eps <= eps
        assert found.loss_lower <= 300 <= found.loss_upper


def test_negative_curvature_points_to_convex_false_which_takes_no_mu():
    with pytest.raises(ValueError, match="convex=False"):
        wells(0.4, [0.2], convex=True).solve(1e-6)
    with pytest.raises(ValueError, match="no `mu`"):
        wells(0.4, [0.2], mu=1.0)


def test_a_trial_in_another_basin_is_judged_by_its_loss():
    """The right well ends at a tilt of 1.54, just beyond the optimum."""
    tilt, seen = scalar(0.0), []
    problem, optimizer = wells(tilt, [1.0], target=0.7), MAIDOptimizer([tilt])
    while not optimizer.done:
        optimizer.step(lambda: seen.append(problem.solve(optimizer.eps)) or seen[-1])
    assert min(solution.x for solution in seen) < 0
    assert optimizer.status == "converged"
    assert len(optimizer.history) < 20  # The jump in the loss must not shorten steps to a crawl.
    assert tilt.item() == pytest.approx(4 * 0.7 * (1 - 0.7**2), abs=1e-4)
    assert not any(record["proved"] for record in optimizer.history)


def test_a_small_networks_hypergradient_matches_finite_differences():
    inputs = torch.linspace(-2, 2, 40).double()[:, None]
    targets, decays = (2 * inputs).sin() + 0.2 * torch.randn(40, 1), scalar([-3.0, -3.0])

    def error(x, rows):
        return ((inputs[rows] * x[0] + x[1]).tanh() @ x[2, :, None] - targets[rows]).square().sum()

    def lower(x):
        decay = decays[0].exp() * x[:2].square().sum() + decays[1].exp() * x[2].square().sum()
        return error(x, slice(0, None, 2)) + decay

    x0 = torch.randn(3, 4).double()
    problem = BilevelProblem(lower, lambda x: error(x, slice(1, None, 2)), x0, convex=False)
    parameters = Parameters([{"params": [decays]}])
    z, theta = (
        hypergradient(solution := problem.solve(1e-10), parameters, 1e-10).z,
        parameters.read(),
    )
    assert solution.converged

    def loss(theta):
        parameters.write(theta)

        def flat(v):
            return lower(v.view(3, 4))

        x = solution.x.flatten()
        for _ in range(4):  # Newton's method, with dense matrices.
            x = (
                x
                - torch.linalg.solve(torch.func.hessian(flat)(x), torch.func.grad(flat)(x)).detach()
            )
        return error(x.view(3, 4), slice(1, None, 2)).item()

    differences = [(loss(theta + h) - loss(theta - h)) / 2e-5 for h in 1e-5 * torch.eye(2).double()]
    assert z.tolist() == pytest.approx(differences, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_scale_of_an_energy_with_a_flat_direction_does_not_matter(scale):
    problem = BilevelProblem(
        lambda x: scale * (x[0] - x[1] - 3).square(), lambda x: x[0] - x[1], torch.ones(2).double()
    )
    solution = problem.solve(1e-3)
    assert solution.loss_lower <= 3 <= solution.loss_upper < 3.01
