"""Minibatch rounds."""

import io
import math
import time
from contextlib import nullcontext, suppress

import numpy as np
import pytest
import torch
from hard import descend
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, comparable, finish, scheduled

from maid_torch import BilevelProblem, Energy, MAIDOptimizer
from maid_torch.outer.methods.proof import Proof
from maid_torch.runtime.work import Meter
from maid_torch.stochastic.batches import Batches, minibatch_indices
from maid_torch.stochastic.length import RoundLength
from maid_torch.stochastic.plan import Plan, RoundResult
from maid_torch.stochastic.schedule import BatchSize, Schedule


@given(
    seed=st.integers(0, 1000),
    batch_size=st.sampled_from([3, 8]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    direct=st.sampled_from([0.0, 0.3]),
)
def test_every_round_lowers_the_exact_loss_over_all_samples(seed, batch_size, dtype, direct):
    case = Smoothing(seed, dtype, direct=direct, penalty=0.05, samples=10)
    with Meter().running() as meter:
        optimizer = descend(
            case.problem(),
            [case.theta],
            lambda: case.exact().item(),
            batch_size=batch_size,
            budget=120,
        )
    assert meter.seconds["minibatch"] > 0
    assert optimizer.history[0]["decrease"] > 0
    assert optimizer.work <= 120


@pytest.mark.slow
def test_the_quasi_newton_method_finishes():
    case = Smoothing(penalty=0.05, samples=16)
    optimizer = descend(case.problem(), [case.theta], lambda: case.exact().item(), batch_size=8)
    assert optimizer.status == "converged"
    torch.testing.assert_close(case.theta.detach(), case.optimum(), atol=2e-3, rtol=0)


def test_rounds_that_fail_leave_the_parameters_to_the_next_method():
    def run(batch_size):
        case = Smoothing(penalty=0.05, samples=8)
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=batch_size)
        scheduled(optimizer, first_learning_rate=-0.3)  # uphill
        optimizer.step(lambda: problem.solve(optimizer.eps))
        return case.theta.detach()

    torch.testing.assert_close(run(4), run(None), atol=0.05, rtol=0)


@pytest.mark.slow
def test_a_round_that_diverges_is_given_up_without_its_proof(monkeypatch):
    case, proofs, verdict = Smoothing(samples=64), [], Proof.__call__
    case.theta.data -= 2
    downhill = lambda _, plan, accurate: Plan(0.03, 64, drawn=plan.drawn)  # noqa: E731
    monkeypatch.setattr(Schedule, "after_failure", downhill)
    monkeypatch.setattr(Proof, "__call__", lambda *given: proofs.append(1) or verdict(*given))
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=32)
    scheduled(optimizer, first_learning_rate=-0.3, length=RoundLength(first_epochs=50))  # uphill
    before = case.exact().item()
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert len(proofs) == 1
    assert case.exact().item() < before


@given(length=st.integers(4, 400), proof=st.floats(5, 60), left=st.floats(120, 2000))
def test_a_first_round_takes_all_the_work_or_leaves_enough_for_a_second(length, proof, left):
    plan, each = Plan(0.03, length, proof=proof), 0.5
    rest = left - proof - each * RoundLength(max_stretch=math.inf).fitted(plan, 0, 0, each, left)
    second = Schedule().after_success(plan, RoundResult(1, 1, 0, 0.1, proof), 10, few=False)
    assert rest < each or rest >= 2 * second.proof


def test_bounds_and_max_move_hold():
    case = Smoothing(samples=16)
    problem, groups = case.problem(), [{"params": [case.theta], "bounds": (None, -0.7)}]
    optimizer = MAIDOptimizer(groups, batch_size=2, max_move=0.2)
    for expected in (-0.8, -0.7):
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert case.theta.max().item() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("samples", "options", "kind", "expected"),
    [
        (256, {}, "solve", True),
        (255, {}, "solve", False),
        (32, {"batch_size": 32}, "solve", False),
        (32, {"direction": "gradient"}, "solve", False),
        (32, {"batch_size": 4}, "certify", False),
        (32, {"batch_size": 4}, "whole", False),
    ],
)
def test_rounds_run_only_where_they_can_and_pay(samples, options, kind, expected):
    case = Smoothing(samples=samples)
    whole = {"lower": lambda x, *data: case.lower(x, case.noisy, None) + 0 * case.noisy[:, 0]}
    problem = case.problem(**whole if kind == "whole" else {})
    optimizer, rule = MAIDOptimizer([case.theta], **options), BatchSize((48, 24), (4, 2), 8, 64)
    if "direction" not in options:
        scheduled(optimizer, batch_size=rule)
    told = nullcontext() if kind == "solve" else pytest.warns(match="`batch_size` has no effect")
    with Meter().running() as meter, told:
        if kind == "certify":
            optimizer.step(lambda: problem.certify(case.minimiser()))
        else:
            optimizer.step(lambda: problem.solve(optimizer.eps))
    assert ("minibatch" in meter.seconds) == expected
    assert optimizer.history[0]["decrease"] > 0


class Stopped(Exception):
    pass


def stopping_after(allowance):
    def watch(work):
        if work > allowance:
            raise Stopped

    return watch


def in_attempts(budget, allowance=math.inf, dtype=torch.float32, **options):
    """Train in new objects each time, which are stopped after so much work."""
    saved, attempts = None, 0
    while attempts < 100:
        case = Smoothing(dtype=dtype, samples=9)
        problem = case.problem(**options)
        optimizer = MAIDOptimizer([case.theta], batch_size=4, budget=budget)
        if saved:
            case.theta.data.copy_(saved[0])
            problem.load_state_dict(saved[1])
            optimizer.load_state_dict(saved[2])

        with suppress(Stopped), Meter(watch=stopping_after(allowance)).running():
            finish(optimizer, problem)
        attempts += 1
        if optimizer.done:
            return (case.theta.tolist(), comparable(optimizer.history)), attempts
        states = [case.theta.data, problem.state_dict(), optimizer.state_dict()]
        torch.save(states, file := io.BytesIO())
        saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    raise AssertionError("It makes no progress.")


@pytest.mark.slow
@pytest.mark.parametrize("budget", [25, 40, 70, 110])
def test_a_round_is_fitted_to_the_budget_and_no_work_is_thrown_away(budget):
    case = Smoothing(samples=32)
    case.theta.data -= 2
    problem, exact = case.problem(), lambda: case.exact().item()
    optimizer = descend(problem, [case.theta], exact, batch_size=4, budget=budget)
    steps = [record for record in optimizer.history if record["step_size"]]
    assert budget / 2 < steps[-1]["work"] <= optimizer.work <= min(budget, steps[-1]["work"] + 2)
    before, optimizer.budget = exact(), budget + 150
    finish(optimizer, problem)
    assert optimizer.history[: len(steps)] == steps
    assert exact() < before


@pytest.mark.slow
def test_a_round_is_fitted_to_the_clock(monkeypatch):
    """The clock here counts a second for each unit of work."""
    case = Smoothing(samples=32)
    case.theta.data -= 2
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=1)
    monkeypatch.setattr(time, "monotonic", lambda: problem.work)
    with Meter(deadline=40).running():
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert 25 < optimizer.work <= 40
    assert optimizer.history[0]["decrease"] > 0
    assert len(optimizer.course.rounds[0][2]) < RoundLength().planned_first(32, deep=False)


def test_the_course_holds_the_first_loss_and_every_minibatch_and_is_saved():
    case = Smoothing(samples=32)
    case.theta.data -= 2
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)
    before = case.exact().item()
    optimizer.step(lambda: problem.solve(optimizer.eps))
    (_, low, high), ((began, ended, losses),) = optimizer.course
    assert low <= before <= high
    assert 0 < began < ended < optimizer.work
    assert len(losses) == RoundLength().planned_first(32 / 4, deep=False)
    assert sum(losses[-8:]) / 8 == pytest.approx(case.exact().item(), rel=0.2)
    (other := MAIDOptimizer([case.theta])).load_state_dict(optimizer.state_dict())
    assert other.course == optimizer.course


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dtype": torch.float64, "chunk_size": 2}])
def test_a_round_that_no_attempt_is_long_enough_for_goes_on_from_its_middle(options):
    result, attempts = in_attempts(160, allowance=35, **options)
    assert attempts > 3
    assert result[0] != [-1, -1]
    assert result == in_attempts(160, **options)[0]


@pytest.mark.slow
def test_a_round_without_constants_goes_on_exactly_too():
    options = {"mu": None, "upper_lipschitz": None}
    result, attempts = in_attempts(330, allowance=90, **options)
    assert attempts > 3
    assert result == in_attempts(330, **options)[0]


@pytest.mark.filterwarnings("ignore:The run ended")
@pytest.mark.parametrize("change", ["theta", "data"])
def test_a_round_that_was_stopped_proves_nothing_stale(change):
    case = Smoothing(samples=9)
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)
    with pytest.raises(Stopped), Meter(watch=stopping_after(30)).running():
        finish(optimizer, problem)
    (case.theta.data if change == "theta" else case.clean).mul_(0.5)
    before = case.exact().item()
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert 0 < optimizer.history[-1]["decrease"] <= before - case.exact().item()


@given(total=st.integers(2, 99), size=st.integers(1, 9), skip=st.integers(0, 99))
def test_each_pass_holds_every_sample_and_any_minibatch_can_be_found_again(total, size, skip):
    size = min(size, total)
    stream, length = minibatch_indices(total, size, 0), -(-total // size)
    batches = [next(stream) for _ in range(skip + length)]
    assert np.unique(batches[:length]).tolist() == list(range(total))
    assert np.array_equal(next(minibatch_indices(total, size, skip)), batches[skip])


def test_a_first_round_solves_each_end_once_and_only_roughly():
    case, asked = Smoothing(samples=32), []
    case.theta.data -= 2
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)
    before = case.exact().item()

    def closure():
        asked.append(optimizer.eps)
        return problem.solve(optimizer.eps)

    optimizer.step(closure)
    (record,), decrease = optimizer.history, before - case.exact().item()
    assert 0 < record["decrease"] <= decrease
    assert len(asked) <= 3  # The first call only measures the residual.
    asked.clear()
    optimizer.step(closure)
    assert asked[0] >= record["eps"]  # So the end of that round is not solved again as a start.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("samples", "side", "parameters", "expected"),
    [
        (128, 48, 16, 16),
        (127, 48, 16, 8),
        (16, 48, 16, 4),
        (15, 48, 16, None),
        (25, 96, 16, 2),
        (7, 96, 16, None),
        (128, 96, 15, None),
        (256, 96, 15, 4),
    ],
)
def test_batches_shrink_until_a_pass_has_enough_of_them(
    monkeypatch, samples, side, parameters, expected
):
    sizes, stage = set(), Batches.stage

    def spy(self, indices):
        sizes.add(indices.shape[1])
        stage(self, indices)

    monkeypatch.setattr(Batches, "stage", spy)
    theta, noisy = torch.zeros(parameters, requires_grad=True), torch.randn(samples, side**2)
    problem = BilevelProblem(
        lambda x, y: 0.5 * ((x - y).square() + theta.mean().exp() * x.square()).sum(1),
        lambda x, y: 0.5 * (x - 0.8 * y).square().sum(1),
        noisy,
        noisy,
        mu=1.0,
        upper_lipschitz=1.0,
    )
    rules = {"batch_size": BatchSize((2**15, 2**13), (4, 2), 8, 64), "few_parameters": 16}
    with pytest.warns(UserWarning, match="without a step"):
        finish(scheduled(MAIDOptimizer([theta], budget=3), **rules), problem)
    assert sizes == {expected} - {None}


@pytest.mark.slow
def test_rounds_do_not_depend_on_which_samples_are_solved_together():
    """Their work does, as it does on the number of ranks. So would a chunk's own sketch."""

    class Unsketched(Energy):
        def __init__(self, case):
            self.case = case

        def __call__(self, *arguments):
            return self.case.lower(*arguments)

        def preconditioner(self, *arguments):
            return None

    def run(chunk_size):
        case = Smoothing(penalty=0.05, samples=8)
        case.noisy *= torch.logspace(-1, 0, 8)[:, None]  # Some adjoints end long before others.
        problem = case.problem(lower=Unsketched(case), chunk_size=chunk_size)
        optimizer = MAIDOptimizer([case.theta], batch_size=4)
        for _ in range(4):
            optimizer.step(lambda: problem.solve(optimizer.eps))
        return case.theta.detach(), [r["step_size"] for r in optimizer.history], optimizer.work

    (together, sizes, work), (apart, same_sizes, other_work) = run(None), run(1)
    assert work != other_work
    assert sizes == pytest.approx(same_sizes)
    torch.testing.assert_close(together, apart, atol=1e-7, rtol=0)


@given(patience=st.integers(1, 5), epoch=st.integers(1, 500), failures=st.integers(0, 5))
def test_rounds_end_after_so_many_in_a_row_that_fail_or_gain_nothing(patience, epoch, failures):
    schedule = Schedule(patience=patience)
    plan, lengths = schedule.first_plan(epoch), []
    for _ in range(12):  # These pay, and their proofs are dear.
        lengths.append(
            (plan := schedule.after_success(plan, RoundResult(1, 2, 0, 0.9), epoch, False)).length
        )
    assert lengths == sorted(lengths)
    assert lengths[-1] == schedule.length.max_epochs * epoch
    for count in range(patience):
        assert plan is not None
        before, nothing = plan, RoundResult(1e-9, 2, 0, 0.1)
        failed = count < failures
        plan = (
            schedule.after_failure(plan)
            if failed
            else schedule.after_success(plan, nothing, epoch, False)
        )
        assert plan is None or (plan.learning_rate < before.learning_rate) == failed
    assert plan is None
