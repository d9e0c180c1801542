"""`MAIDOptimizer.minimize`."""

import itertools
import time

import pytest
import torch
from known import Smoothing, finish

from maid_torch import BilevelProblem, MAIDOptimizer, derived


def test_it_ends_near_the_optimum_and_a_loop_goes_on_from_there():
    case = Smoothing(penalty=0.05)
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], tolerance=1e-9)
    assert optimizer.minimize(problem) == "settled"
    assert "does not show a minimum" in optimizer.reason
    loss = case.exact().item()
    assert loss == pytest.approx(case.exact(case.optimum()).item(), rel=2e-3)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert case.exact().item() < loss


def test_it_takes_the_steps_of_the_loop_and_derives_less():
    ends, counts = [], []
    for whole in (False, True):
        theta, calls = torch.zeros(2, dtype=torch.float64, requires_grad=True), []
        target = derived(lambda theta=theta, calls=calls: calls.append(1) or theta.exp())
        problem = BilevelProblem(
            lambda x, target=target: (x - target()).square().sum(),
            lambda x: (x - 3).square().sum(),
            0 * theta.detach(),
        )
        optimizer = MAIDOptimizer([theta], budget=150)
        while not (whole or optimizer.done):
            optimizer.step(lambda: problem.solve(optimizer.eps))  # noqa: B023
        optimizer.minimize(problem)
        ends.append([record["loss"] for record in optimizer.history[:3]])
        counts.append(len(calls) / len(optimizer.history))
    assert ends[0] == ends[1]
    assert counts[1] < counts[0]


@pytest.mark.parametrize("how", ["clock", "keyboard"])
def test_a_stop_in_mid_solve_keeps_the_last_accepted_step(how, monkeypatch):
    case, now, armed = Smoothing(penalty=0.05), [0.0], [True]
    optimizer = MAIDOptimizer([case.theta])
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def lower(x, *data):
        if (
            armed
            and optimizer.history
            and not torch.equal(case.theta, kept.setdefault(0, case.theta.clone()))
        ):
            armed.clear()
            now[0] = 10.0
            if how == "keyboard":
                raise KeyboardInterrupt
        return case.lower(x, *data)

    problem, kept = case.problem(lower=lower), {}
    if how == "clock":
        assert optimizer.minimize(problem, seconds=5) == "time limit"
    else:
        with pytest.raises(KeyboardInterrupt):
            optimizer.minimize(problem)
    (record,) = optimizer.history
    assert record["loss_lower"] <= case.exact() <= record["loss_upper"]
    assert torch.equal(case.theta, kept[0])
    optimizer.minimize(problem)
    assert case.exact().item() == pytest.approx(case.exact(case.optimum()).item(), rel=2e-3)


def test_a_monitor_ends_the_run_and_its_best_parameters_are_put_back(capsys):
    case, seen = Smoothing(penalty=0.05), []
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], direction="gradient")

    def monitor(solution):
        seen.append((case.theta.detach().clone(), solution.loss))
        return abs(len(seen) - 3)

    assert optimizer.minimize(problem, monitor=monitor, progress=True) in (
        "no improvement",
        "settled",
    )
    assert 3 < len(seen) <= 8
    assert torch.equal(case.theta, seen[2][0])
    assert len(optimizer.history) == 2
    assert seen[2][1] == pytest.approx(case.exact().item(), rel=0.01)
    assert "work" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 0}, "`seconds` must be positive"),
        ({"progress": "yes"}, "`progress` must be"),
        ({"monitor": lambda solution: solution.x}, "one number"),
        ({"monitor": lambda solution: float("nan")}, "NaN"),
    ],
)
def test_bad_options_are_named(options, message):
    case = Smoothing()
    with pytest.raises((TypeError, ValueError), match=message):
        MAIDOptimizer([case.theta]).minimize(case.problem(), **options)


def rising(solution, scores=itertools.count()):  # noqa: B008
    return next(scores)


ENDINGS = {
    "budget spent": ({"budget": 40}, {}),
    "converged": ({"tolerance": 0.05}, {}),
    "precision limit": ({"tolerance": 0.0}, None),
    "settled": ({"tolerance": 1e-9}, {}),
    "time limit": ({}, {"seconds": 60}),
    "no improvement": ({"direction": "gradient", "step_size": 1e-3}, {"monitor": rising}),
}


@pytest.mark.parametrize("status", ENDINGS)
@pytest.mark.parametrize(("monitored", "reloaded"), [(False, False), (False, True), (True, True)])
def test_a_run_goes_on_after_every_status(status, monitored, reloaded, monkeypatch):
    """After the two that are final, there is something to gain once a parameter is added."""
    case, (options, limits) = Smoothing(start=(-4.0, -4.0), penalty=0.01), ENDINGS[status]
    shift = torch.nn.Parameter(torch.tensor(1.0).double())
    problem = case.problem(penalty=lambda: case.penalty(case.theta) + shift.square())
    optimizer = MAIDOptimizer([case.theta], **options)
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: problem.work)
        if limits is None:
            finish(optimizer, problem)
        assert optimizer.minimize(problem, **limits or {}) == status
    steps = [record for record in optimizer.history if record["step_size"]]
    before = case.exact() + shift.square()
    if reloaded:
        state, optimizer = optimizer.state_dict(), MAIDOptimizer([case.theta], **options)
        optimizer.load_state_dict(state)
    if status in ("converged", "precision limit"):
        assert optimizer.minimize(problem) == status
        optimizer.add_param_group({"params": [shift]})
    optimizer.budget = optimizer.work + 150
    optimizer.minimize(problem, monitor=(lambda solution: solution.loss) if monitored else None)
    assert optimizer.history[: len(steps)] == steps
    assert [record["step"] for record in optimizer.history] == [
        *range(1, len(optimizer.history) + 1)
    ]
    assert case.exact() + shift.square() < before
