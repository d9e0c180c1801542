"""The exact loss lies in every interval, and falls at every step."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import MODES, Smoothing

from maid_torch import MAIDOptimizer


def check_steps(case, optimizer, closure, steps):
    before = case.exact().item()
    for _ in range(steps):
        loss = optimizer.step(closure)
        record, after = optimizer.history[-1], case.exact().item()
        assert record["loss_lower"] <= after <= record["loss_upper"]
        assert loss == record["loss"]
        assert before - after >= record["decrease"]
        assert (record["decrease"] > 0) == (record["step_size"] > 0)
        before = after
        if optimizer.done:
            break
    assert optimizer.history[0]["decrease"] > 0


@pytest.mark.parametrize("direction", MODES)
@given(
    seed=st.integers(0, 10_000),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    convex=st.booleans(),
    direct=st.sampled_from([0.0, 0.3]),
    penalty=st.sampled_from([0.0, 0.05]),
    eps=st.sampled_from([None, 10.0, 1e-3]),
    solver=st.sampled_from(["lbfgs", "fista"]),
)
def test_on_random_problems(device, direction, seed, dtype, convex, direct, penalty, eps, solver):
    case = Smoothing(seed, dtype, device, convex=convex, direct=direct, penalty=penalty)
    problem = case.problem(solver=solver)
    optimizer = MAIDOptimizer([case.theta], direction=direction, eps=eps)
    check_steps(case, optimizer, lambda: problem.solve(optimizer.eps), 6)


@pytest.mark.parametrize("direction", MODES)
def test_against_a_solver_that_errs_towards_a_low_loss(direction):
    case = Smoothing(penalty=0.05)
    problem = case.problem()
    optimizer = MAIDOptimizer([case.theta], direction=direction)

    def closure():
        exact = case.minimiser()
        towards = torch.nn.functional.normalize(case.clean - exact)
        return problem.certify(exact + min(optimizer.eps, 1.0) * towards)

    check_steps(case, optimizer, closure, 25)
    assert case.exact().item() == pytest.approx(case.exact(case.optimum()).item(), rel=1e-3)


@pytest.mark.parametrize("use_float64", [True, False])
def test_all_the_way_to_the_precision_limit(use_float64):
    case = Smoothing(dtype=torch.float32, penalty=0.05)
    problem = case.problem(use_float64=use_float64)
    optimizer = MAIDOptimizer([case.theta], tolerance=0.0)
    check_steps(case, optimizer, lambda: problem.solve(optimizer.eps), 60)
    assert optimizer.status == "precision limit"
    assert optimizer.work < 4000
