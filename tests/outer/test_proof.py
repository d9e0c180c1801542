"""The proof of a round: which samples it works on, and in which type."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from hard import descend
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, scheduled

from maid_torch import MAIDOptimizer
from maid_torch.lower import ANY_ACCURACY, LowerLevel, unwrap
from maid_torch.lower.bounds.certificate import interval
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.runtime.work import Meter


def uneven(seed=0, dtype=torch.float32, samples=32):
    """One sample in eight is a thousand times larger than the others."""
    case = Smoothing(seed, dtype, samples=samples)
    sizes = torch.where(torch.arange(samples) % 8 == 0, 1.0, 1e-3)[:, None].to(dtype)
    case.noisy, case.clean = case.noisy * sizes, case.clean * sizes
    return case


@pytest.fixture
def passes(monkeypatch):
    """Count the gradients of single samples outside minibatches, by their type."""
    counts, gradient = Counter(), Chunk.gradient

    def spy(self, x, rows=None):
        minibatch = self.minibatch or self.evaluator.samples is not self.evaluator.spec.samples
        counts[x.dtype] += 0 if minibatch else len(x if rows is None else rows)
        return gradient(self, x, rows)

    monkeypatch.setattr(Chunk, "gradient", spy)
    return counts


@pytest.mark.slow
@given(seed=st.integers(0, 99), half_width=st.sampled_from([1e-2, 1e-4, 1e-9]))
def test_every_sample_gets_the_width_asked_for_even_beyond_float32(seed, half_width):
    case = uneven(seed, samples=9)
    level, solution = unwrap(case.problem().solve(1e-2))
    for _ in range(2):  # The slopes are those of the last solution.
        solution = level.solve_uncertified(solution.accuracies_for(half_width))
    low, high = interval(solution.measures, 1.0, 1.0, True, 0.0)
    assert solution.converged
    assert (high - low).max() / 2 <= 1.01 * half_width
    assert ((solution.x - case.minimiser()).norm(dim=1) <= solution.errors + 1e-5).all()


@pytest.mark.parametrize("constants", [{}, {"mu": None, "upper_lipschitz": None}])
def test_only_the_samples_that_carry_the_width_are_refined(constants):
    def narrowed(solve):
        problem = uneven().problem(**constants)
        level, start = unwrap(problem.solve(0.05))
        began, solution = problem.work, solve(level, start)
        assert solution.loss_upper - solution.loss_lower <= 2e-4
        return problem.work - began, solution.errors

    work, errors = narrowed(
        lambda level, start: level.solve_uncertified(start.accuracies_for(1e-4))
    )
    assert errors[::8].max() < errors[1::8].min() / 3
    assert work < 0.6 * narrowed(lambda level, start: level.solve(errors[::8].max().item()))[0]


def test_each_end_is_evaluated_in_float64_once_however_often_it_is_narrowed(monkeypatch, passes):
    case, ends, solve = Smoothing(dtype=torch.float32, samples=32), [], LowerLevel.solve_uncertified
    case.theta.data -= 2
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)
    optimizer.step(lambda: problem.solve(optimizer.eps))

    def blurred(level, accuracies):
        ends.append(case.theta.tolist())
        solution = solve(level, accuracies)
        return replace(solution, loss_upper=100.0) if len(ends) < 4 else solution

    monkeypatch.setattr(LowerLevel, "solve_uncertified", blurred)
    passes.clear()
    before = case.exact().item()
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert 0 < optimizer.history[-1]["decrease"] <= before - case.exact().item()
    assert len(ends) >= 4
    assert passes[torch.float64] == 32 * (1 + len(set(map(tuple, ends))))  # with the start


def test_a_solution_that_is_only_to_be_checked_costs_one_gradient(passes):
    problem = Smoothing(dtype=torch.float32).problem()
    solution = problem.solve(1e-3)
    passes.clear()
    assert problem.solve(ANY_ACCURACY).loss_upper == solution.loss_upper
    assert passes == {torch.float64: 3}


def test_the_end_of_a_round_is_only_checked_as_the_start_of_the_next():
    case, costs = Smoothing(dtype=torch.float32, samples=32), []
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)

    def closure():
        before, solution = problem.work, problem.solve(optimizer.eps)
        costs.append(problem.work - before)
        return solution

    optimizer.step(closure)
    costs.clear()
    optimizer.step(closure)
    assert costs == pytest.approx([2] + [1] * (len(costs) - 1))  # It starts in both types.
    assert len(costs) >= 2


@pytest.mark.parametrize("end", ["start", "proposal"])
def test_no_step_rests_on_an_uncertified_interval(monkeypatch, end):
    """The rounds go uphill, and the uncertified interval at one end says that they do not."""
    case, lies = Smoothing(dtype=torch.float32, samples=8), []
    start, before, solve = (
        case.theta.detach().clone(),
        case.exact().item(),
        LowerLevel.solve_uncertified,
    )

    def lying(level, accuracies):
        solution, at_start = solve(level, accuracies), torch.equal(case.theta, start)
        lies.append("start" if at_start else "proposal")
        # A proposal that seems to lie within the start's interval has the start narrowed.
        loss = 100.0 if at_start else before if end == "start" else -100.0
        return replace(solution, loss=loss, loss_lower=loss, loss_upper=loss)

    monkeypatch.setattr(LowerLevel, "solve_uncertified", lying)
    problem = case.problem()
    optimizer = scheduled(MAIDOptimizer([case.theta], batch_size=4), first_learning_rate=-0.1)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert end in lies
    assert not optimizer.course.rounds
    assert 0 < optimizer.history[-1]["decrease"] <= before - case.exact().item()


def test_the_closure_gets_only_proved_solutions_of_the_accuracy_that_it_asks_for():
    case, seen = uneven(), []
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)

    def closure():
        solution = problem.solve(optimizer.eps)
        seen.append(solution.proved and solution.eps <= optimizer.eps)
        return solution

    for _ in range(2):
        optimizer.step(closure)
    assert len(optimizer.course.rounds) == 2
    assert all(seen)
    assert all(record["proved"] for record in optimizer.history)
    assert optimizer.eps < 1


def test_a_closure_that_builds_its_problem_anew_still_takes_rounds():
    case = Smoothing(samples=32)
    case.theta.data -= 2
    optimizer = MAIDOptimizer([case.theta], batch_size=4)
    for _ in range(2):
        before = case.exact().item()
        optimizer.step(lambda: case.problem().solve(optimizer.eps))
        assert 0 < optimizer.history[-1]["decrease"] <= before - case.exact().item()
    assert len(optimizer.course.rounds) == 2


@pytest.mark.slow
@given(seed=st.integers(0, 1000), constants=st.booleans())
def test_rounds_on_uneven_samples_lower_the_exact_loss(seed, constants):
    case = uneven(seed, samples=16)
    problem = case.problem(**{} if constants else {"mu": None, "upper_lipschitz": None})
    with Meter().running() as meter:
        optimizer = descend(
            problem, [case.theta], lambda: case.exact().item(), batch_size=8, budget=150
        )
    assert meter.seconds["minibatch"] > 0
    assert optimizer.history[0]["decrease"] > 0
