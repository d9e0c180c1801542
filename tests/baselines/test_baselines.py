import numpy as np
import pytest
from known import Smoothing, finish

from maid_torch import MAIDOptimizer
from maid_torch.baselines import HOAGOptimizer
from maid_torch.baselines.dfols import DfolsSteps
from maid_torch.baselines.fixed import FixedAccuracyOptimizer
from maid_torch.training.task import load_problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("geometric", [0.09, 0.081, 0.0729]),
        ("quadratic", [0.1, 0.1 / 4, 0.1 / 9]),
        ("cubic", [0.1, 0.1 / 8, 0.1 / 27]),
        (lambda k: 0.5 / k, [0.5, 0.25, 0.5 / 3]),
    ],
)
def test_hoag_follows_its_schedule_to_the_optimum(schedule, expected):
    case, asked = Smoothing(penalty=0.05), []
    problem, optimizer = case.problem(), HOAGOptimizer([case.theta], schedule=schedule)
    for _ in range(15):  # Its step size goes on growing at the optimum, until it oscillates.
        asked.append(optimizer.eps)
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert asked[:3] == pytest.approx(expected)
    assert case.exact().item() == pytest.approx(case.exact(case.optimum()).item(), rel=0.02)


@pytest.mark.slow
def test_hoags_step_rule_grows_keeps_and_halves():
    case = Smoothing(penalty=0.05)
    problem, sizes = case.problem(), {}
    start, gradient = case.theta.detach().clone(), case.exact_gradient()
    for first in (None, 1e3):
        case.theta.data.copy_(start)
        optimizer = HOAGOptimizer([case.theta], schedule=lambda k: 1e-9, step_size=first)
        before = case.exact()
        optimizer.step(lambda o=optimizer: problem.solve(o.eps))
        assert case.exact() < 1.2 * before
        sizes[first] = optimizer.history[0]["step_size"]
    assert sizes[None] == pytest.approx(2**0.5 / gradient.norm().item())
    assert np.log2(1e3 / sizes[1e3]).is_integer()
    assert case.exact(start - 2 * sizes[1e3] * gradient) > 1.2 * case.exact(start)
    for eps, growth in ((1e-9, 1.0), (0.05, 1 / 0.95)):  # Only the allowance for ε lets it grow.
        optimizer = HOAGOptimizer([case.theta], schedule=lambda k, eps=eps: eps, step_size=0.01)
        case.theta.data.copy_(case.optimum() + 0.1)
        for _ in range(2):
            optimizer.step(lambda o=optimizer: problem.solve(o.eps))
        assert optimizer.history[1]["step_size"] == pytest.approx(0.01 * growth)


def test_fixed_accuracy_stalls_sooner_the_coarser_it_is():
    losses = []
    for eps in (3e-2, 1e-5):
        case = Smoothing(penalty=0.05)
        optimizer = FixedAccuracyOptimizer([case.theta], eps=eps)
        finish(optimizer, case.problem())
        assert (optimizer.status, optimizer.eps) == ("precision limit", eps)
        losses.append(case.exact().item())
    assert losses[0] > losses[1] == pytest.approx(case.exact(case.optimum()).item(), rel=1e-3)


@pytest.mark.slow
def test_dfols_finds_the_optimum_and_ends():
    case = Smoothing()
    problem = case.problem()
    history = list(DfolsSteps(problem, [case.theta], eps=1e-3))
    assert history[-1]["eps"] < history[0]["eps"] or history[-1]["step_size"] < 0.1
    # The loss has two valleys, and rounding decides which one the trust region reaches.
    lowest = min(case.exact(case.optimum(start=s)) for s in [(-1.0, -1.0), case.theta.tolist()])
    assert case.exact().item() == pytest.approx(lowest.item(), rel=5e-3)
    with pytest.raises(ValueError, match="no penalty"):
        next(DfolsSteps(Smoothing(penalty=1.0).problem(), [case.theta]))


@pytest.mark.slow
def test_the_quadratic_problem_knows_its_exact_loss_and_optimum():
    problem = load_problem("quadratic")
    task = problem.build(problem.config(device="cpu"))
    assert task.problem.solve(1e-11).loss == pytest.approx(task.exact_loss(), rel=1e-9)
    finish(MAIDOptimizer(task.parameter_groups(), max_move=10.0), task.problem)
    assert task.exact_loss() == pytest.approx(task.optimal_loss, rel=1e-6)
