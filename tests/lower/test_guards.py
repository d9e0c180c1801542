"""Each guard of the guarantee, on a problem made to get past all the others."""

import math
from fractions import Fraction

import pytest
import torch
from known import MODES, Smoothing, finish
from runs import summary

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.outer.parameters import Parameters
from maid_torch.runtime import prepared

EDGE = 0.3


def flattening(theta, *, seen_from=math.inf, pull=0.0, samples=1):
    """The loss falls until θ = 2, but beyond EDGE the second entry of x is flatter than `mu` says.

    That entry starts at its minimiser, so no solve looks its way, unless the loss `pull`s on it.
    The first entry is as flat beyond `seen_from`.
    """

    def lower(x, _):
        first, second = (1.0 if theta < edge else 0.6 for edge in (seen_from, EDGE))
        return 0.5 * (first * (x[:, 0] - theta).square() + second * x[:, 1].square())

    def upper(x, _):
        return 0.5 * (x[:, 0] - 2).square() + pull * x[:, 1]

    x0 = torch.zeros(samples, 2).double()
    return BilevelProblem(lower, upper, x0, x0, mu=1.0, upper_lipschitz=1.0)


def scalar(value=0.0, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(value, dtype=dtype))


@pytest.mark.parametrize("direction", MODES)
def test_once_low_curvature_was_met_it_is_searched_for_before_a_step(direction):
    theta = scalar()
    problem, optimizer = (
        flattening(theta, seen_from=0.9),
        MAIDOptimizer([theta], direction=direction),
    )
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert 0 < theta < EDGE


def test_a_round_searches_for_it_too():
    theta = scalar()
    problem, optimizer = flattening(theta, samples=4), MAIDOptimizer([theta], batch_size=2)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    first, state = theta.item(), optimizer.state_dict()
    state["maid"]["state"]["wary"] = True
    optimizer.load_state_dict(state)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert 0 < first < theta < EDGE


def test_a_step_whose_low_curvature_shows_only_later_is_taken_back():
    theta = scalar()
    problem, optimizer = flattening(theta, pull=1.0), MAIDOptimizer([theta])
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert theta > EDGE
    for _ in range(2):
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert 0 < theta < EDGE
    void, risen, sound = optimizer.history
    assert sound["loss"] < risen["loss"] > void["loss"]
    assert [(r["proved"], r["decrease"] > 0) for r in (void, risen, sound)] == [
        *[(False, False)] * 2,
        (True, True),
    ]


def test_a_solve_alone_notices_low_curvature():
    with pytest.raises(ValueError, match="below `mu` = 4"):
        Smoothing().problem(mu=4.0).solve(1e-6)


def following(theta, upper, **options):
    """Return a problem whose x is θ."""
    defaults = {"mu": 1.0, "upper_lipschitz": 2.0, "x0": 0 * theta.detach()}
    return BilevelProblem(lambda x: 0.5 * (x - theta).square(), upper, **defaults | options)


def test_a_step_must_gain_its_share_of_the_prediction():
    theta = scalar(1.0)
    problem = following(theta, torch.square)
    rules = {"descent_margin": 0.5, "sufficient_decrease": 0.4}
    optimizer = MAIDOptimizer([theta], direction="gradient", step_size=0.9, eps=1e-9, **rules)
    optimizer.step(lambda: problem.solve(optimizer.eps))  # The first trial gains a tenth of it.
    assert optimizer.history[0]["step_size"] == 0.45


def test_the_last_solution_is_checked_for_a_cut_graph():
    theta = scalar()
    problem = BilevelProblem(
        lambda x: 0.5 * (x - theta).square() + (x.detach() - 1.5).relu().square(),
        lambda x: (x - 2).square(),
        torch.zeros(()).double(),
        mu=1.0,
        upper_lipschitz=2.0,
    )
    with pytest.raises(ValueError, match="gradient of `lower` in x"):
        finish(MAIDOptimizer([theta]), problem)


@pytest.mark.parametrize("where", ["upper", "penalty"])
def test_the_interval_allows_for_the_rounding_of_the_loss(where):
    theta = scalar()

    def inexact(*x):
        return theta + 0.1 + 0.2

    options = {"upper": torch.zeros_like} | {where: inexact}
    solution = following(theta, upper_lipschitz=0.0, **options).solve(0.0)
    assert solution.loss_lower <= Fraction(0.1) + Fraction(0.2) <= solution.loss_upper


def test_a_float32_problem_has_its_penalty_and_a_users_residual_in_float64():
    theta = scalar(0.7, torch.float32)
    problem = following(theta, torch.zeros_like, penalty=theta.exp)
    assert problem.solve(1e-9).loss == pytest.approx(math.exp(theta.item()), rel=1e-14)
    third = BilevelProblem(
        lambda x: 0.5 * (x - theta / 3).square(), torch.square, torch.zeros(()), mu=1.0
    )
    x = theta.detach() / 3  # In float32, its residual is zero.
    assert third.certify(x).eps == pytest.approx(abs(x.item() - theta.item() / 3), rel=1e-3)


def test_a_users_solution_is_brought_within_the_bounds():
    problem = following(scalar(-1.0), torch.square, x_bounds=(0, None))
    solution = problem.certify(torch.tensor(-1.0).double())
    assert solution.loss_lower <= 0 <= solution.loss_upper


@pytest.mark.parametrize("name", ["mu", "upper_lipschitz", "l1"])
def test_a_constant_that_has_turned_negative_gives_no_interval(name):
    theta = scalar(-0.5)
    solution = following(theta, torch.square, **{name: lambda: theta}).solve(0.1)
    assert (solution.status, solution.loss_lower) == ("non-finite", -math.inf)


def test_a_step_is_judged_where_float32_parameters_can_go():
    parameters = Parameters([{"params": [scalar(0.0, torch.float32)]}])
    parameters.write(trial := parameters.project(torch.tensor([0.1], dtype=torch.float64)))
    assert parameters.read() == trial != 0.1


def test_the_accuracy_allows_for_the_rounding_of_x():
    third = torch.tensor(1 / 3, dtype=torch.float64)  # Three times this rounds to one.
    problem = BilevelProblem(lambda x: (3 * x - 1).square() / 6, torch.square, third, mu=3.0)
    assert problem.certify(third).eps >= Fraction(1, 3) - Fraction(1 / 3) > 0


def test_a_float32_solution_that_is_good_enough_is_still_measured_in_float64():
    case = Smoothing(dtype=torch.float32)
    solution = case.problem().solve(0.1)
    assert solution.x.dtype == torch.float32
    exact = 0.5 * (solution.x.double() - case.clean).square().sum(1).mean().item()
    assert solution.loss == pytest.approx(exact, rel=1e-14)


def test_a_loss_whose_constant_is_only_an_estimate_is_not_proved(command, small):
    command("train", "tv", *small, "--loss", "ssim", "--budget", 1, "--out", "run")
    assert summary("run")["proved"] is False


def test_what_was_prepared_for_some_parameters_is_not_used_for_others():
    theta = scalar(1.0)
    parameters = Parameters([{"params": [theta]}])
    with prepared.steady():
        assert prepared.cached(("value",), theta.item) == 1
        parameters.write(2 * parameters.read())
        assert prepared.cached(("value",), theta.item) == 2
