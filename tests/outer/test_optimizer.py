"""MAIDOptimizer as a torch.optim.Optimizer."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from known import MODES, Smoothing, comparable, finish

from maid_torch import BilevelProblem, MAIDOptimizer


@pytest.mark.slow
@pytest.mark.parametrize("direction", MODES)
@pytest.mark.parametrize(
    "bounds", [(-2.0, -0.5), (-3.0, -1.0), (torch.tensor([-1.0, -4.0]), None)], ids=str
)
def test_bounds_hold_throughout_and_the_optimum_is_scipys(direction, bounds):
    case = Smoothing(penalty=0.05)
    problem = case.problem()
    optimizer = MAIDOptimizer([{"params": [case.theta], "bounds": bounds}], direction=direction)
    low, high = torch.ones(2) * bounds[0], torch.ones(2) * (bounds[1] or torch.inf)

    def closure():
        assert ((low <= case.theta) & (case.theta <= high)).all()
        return problem.solve(optimizer.eps)

    while not optimizer.done:
        optimizer.step(closure)
    assert optimizer.status == "converged"
    best = case.optimum(list(zip(low.tolist(), high.tolist(), strict=True)))
    assert case.exact().item() <= case.exact(best).item() + 1e-8


def test_groups_mix_types_and_leave_frozen_and_unused_parameters_alone(device):
    free = torch.nn.Parameter(torch.zeros(2, 1, device=device))
    capped = torch.nn.Parameter(torch.zeros((), dtype=torch.float64, device=device))
    frozen = torch.full((1,), 0.3, device=device)
    unused = torch.nn.Parameter(torch.full((3,), 0.7, device=device))
    target = torch.tensor([[1.5, -2.0, 4.0, 9.0]], device=device)
    problem = BilevelProblem(
        lambda x: (x - torch.cat([free[:, 0], capped[None], frozen])).square().sum(1),
        lambda x: (x - target).square().sum(1),
        0 * target,
        mu=2.0,
        upper_lipschitz=2.0,
    )
    optimizer = MAIDOptimizer(
        [{"params": [free, frozen, unused]}, {"params": [capped], "bounds": (None, 0.5)}]
    )
    with pytest.warns(UserWarning, match="parameter 2 of group 0"):
        finish(optimizer, problem)
    assert free.flatten().tolist() == pytest.approx([1.5, -2.0], abs=1e-3)
    assert capped == 0.5
    assert (frozen == 0.3).all()
    assert (unused == 0.7).all()


def test_a_group_can_be_added_after_convergence():
    a, b = (torch.nn.Parameter(torch.zeros(n)) for n in (1, 2))
    problem = BilevelProblem(
        lambda x: (x - torch.cat([a, b])).square().sum(1),
        lambda x: (x - 3).square().sum(1),
        torch.zeros(1, 3),
        mu=2.0,
        upper_lipschitz=2.0,
    )
    optimizer = MAIDOptimizer([a])
    finish(optimizer, problem)
    optimizer.add_param_group({"params": [b]})
    finish(optimizer, problem)
    assert torch.cat([a, b]).tolist() == pytest.approx([3, 3, 3], abs=1e-3)


def test_no_coordinate_moves_further_than_max_move():
    case = Smoothing(start=(-9.0, -9.0))
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], max_move=0.5)
    for _ in range(8):
        before = case.theta.detach().clone()
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert (case.theta - before).abs().max().item() == pytest.approx(0.5)


def test_hooks_run_and_a_finished_optimizer_rests():
    case, calls = Smoothing(penalty=0.05), []
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
    optimizer.register_step_post_hook(lambda *_: calls.append(len(optimizer.history)))
    loss = finish(optimizer, problem)
    assert calls == [record["step"] for record in optimizer.history]
    assert optimizer.step(lambda: pytest.fail("the closure was called")) == loss
    assert copy.deepcopy(optimizer).status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("direction", MODES)
@pytest.mark.parametrize("cut", ["between steps", "by the budget"])
def test_state_dicts_resume_bit_for_bit(direction, cut):
    def build(budget):
        case = Smoothing(dtype=torch.float32, penalty=0.05)
        return case, case.problem(), MAIDOptimizer([case.theta], direction=direction, budget=budget)

    whole, problem, expected = build(500)
    finish(expected, problem)

    case, problem, optimizer = build(500 if cut == "between steps" else 110)
    while not optimizer.done and (cut != "between steps" or len(optimizer.history) < 3):
        optimizer.step(lambda: problem.solve(optimizer.eps))
    buffer = io.BytesIO()
    torch.save([case.theta.detach(), problem.state_dict(), optimizer.state_dict()], buffer)
    saved = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)

    case, problem, optimizer = build(500)
    case.theta.data.copy_(saved[0])
    problem.load_state_dict(saved[1])
    optimizer.load_state_dict(saved[2])
    finish(optimizer, problem)
    assert torch.equal(case.theta, whole.theta)
    assert comparable(optimizer.history) == comparable(expected.history)


def test_foreign_states_are_refused():
    case = Smoothing()
    with pytest.raises(ValueError, match="format version None"):
        MAIDOptimizer([case.theta]).load_state_dict(torch.optim.SGD([case.theta]).state_dict())
    with pytest.raises(ValueError, match=r"shape \(5, 12\)"):
        case.problem().load_state_dict(Smoothing(samples=5).problem().state_dict())


@pytest.mark.parametrize(
    "options",
    [
        {"direction": "adam"},
        {"budget": 0},
        {"eps": -1.0},
        {"step_size": float("nan")},
        {"sufficient_decrease": 0.5},
        {"step_shrink": 1.0},
        {"accuracy_growth": 0.5},
        {"memory": 0},
    ],
    ids=str,
)
def test_a_constant_out_of_range_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        MAIDOptimizer([Smoothing().theta], **options)


def test_wrong_groups_are_named():
    case = Smoothing()
    for bounds in (1.0, (1.0, 0.0), (torch.zeros(3), None)):
        with pytest.raises(ValueError, match="`bounds` must"):
            MAIDOptimizer([{"params": [case.theta], "bounds": bounds}])
    with pytest.warns(UserWarning, match="ignores .*lr"):
        MAIDOptimizer([{"params": [case.theta], "lr": 0.1}])
    with pytest.raises(ValueError, match="outside its bounds"):
        finish(MAIDOptimizer([{"params": [case.theta], "bounds": (0, 1)}]), case.problem())


@pytest.mark.slow
def test_the_package_loads_no_imaging_library_and_the_optimizer_no_compiler_stack():
    heavy = {"PIL", "matplotlib", "scipy", "skimage", "torchvision", "tifffile", "tyro"}
    code = (
        f"import sys, torch, maid_torch; print(sorted({heavy} & sys.modules.keys()));"
        "optimizer = maid_torch.MAIDOptimizer([t := torch.ones(1, requires_grad=True)]);"
        "problem = maid_torch.BilevelProblem(lambda x: (x - t).square(), torch.square, t.detach());"
        "optimizer.step(lambda: problem.solve(optimizer.eps));"
        "optimizer.load_state_dict(optimizer.state_dict());"
        "print('torch._dynamo' in sys.modules, 'sympy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\nFalse False\n"


def test_the_hooks_of_both_state_dicts_see_and_may_replace_all_of_the_state():
    case, seen = Smoothing(), []
    trained, (plain, hooked) = case.train(budget=40), (MAIDOptimizer([case.theta]) for _ in "ab")
    trained.register_state_dict_post_hook(
        lambda _, state: state | {"steps": state["maid"]["history"]}
    )
    state = trained.state_dict()
    assert len(state["steps"]) == len(trained.history) > 1
    hooked.register_load_state_dict_pre_hook(lambda *_: state)
    hooked.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.work))
    hooked.load_state_dict(plain.state_dict())
    assert seen == [trained.work]
