"""Ordinary PyTorch habits: each gets a proof of the right thing, or an error with the cause."""

import pytest
import torch
from hard import descend
from hypothesis import given
from hypothesis import strategies as st
from known import MODES, Smoothing, finish

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.outer.methods.directions import Memory
from maid_torch.runtime.precision import Float64


def shrinking(select, start=0.3, where="penalty"):
    """The loss is ½‖p − 1‖² + ‖p‖², if ``select(p)`` is true. Its minimum is at p = ⅓."""
    p = torch.nn.Parameter(torch.full((3,), start))

    def decay():
        return p.square().sum() if select(p) else torch.zeros(())

    problem = BilevelProblem(
        lambda x: 0.5 * (x - p).square().sum(),
        lambda x: 0.5 * (x - 1).square().sum() + (decay() if where == "upper" else 0),
        torch.zeros(3),
        mu=1.0,
        upper_lipschitz=1.0,
        penalty=decay if where == "penalty" else None,
    )
    return p, problem, lambda: (0.5 * (p.double() - 1).square() + p.double().square()).sum().item()


QUESTIONS = {
    "requires_grad": lambda p: p.requires_grad,
    "is_leaf": lambda p: p.is_leaf and p.grad_fn is None,
    "grad": lambda p: p.grad is None or p.grad.sum() == 3,
    "storage": lambda p: len({p.data_ptr() for _ in range(3)}) == 1,
    "float": lambda p: p.float().dtype == p.dtype,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("where", ["penalty", "upper"])
@pytest.mark.filterwarnings("error")
def test_a_tensor_answers_for_itself_in_float64(name, where):
    p, problem, exact = shrinking(QUESTIONS[name], where=where)
    p.grad = torch.ones(3)
    assert descend(problem, [p], exact).status == "converged"
    assert exact() == pytest.approx(1, abs=1e-7)


OTHERS = {
    "dtype": lambda p: p.dtype == torch.float32,
    "identity": lambda p: p.contiguous() is p,
    "size": lambda p: p.element_size() == 4,
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("where", ["penalty", "upper"])
def test_a_function_that_is_another_in_float64_stays_in_float32(name, where):
    p, problem, exact = shrinking(OTHERS[name], where=where)
    with pytest.warns(UserWarning, match=f"`{where}` computes something else in float64"):
        finish(MAIDOptimizer([p], tolerance=1e-2), problem)
    assert exact() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("where", ["penalty", "upper"])
def test_a_difference_that_is_zero_at_the_start_is_found_later(where):
    p, problem, _ = shrinking(OTHERS["dtype"], start=0.0, where=where)
    with pytest.raises(ValueError, match=f"`{where}` computes something else in float64"):
        finish(MAIDOptimizer([p]), problem)
    assert where == "upper" or not p.any()


def test_a_cast_to_float32_does_not_round_the_proof():
    third = torch.ones(1) / 3
    problem = BilevelProblem(
        lambda x: 0.5 * (x.float() - third.to(torch.float32) / 7).square(),
        torch.square,
        third,
        mu=1.0,
    )
    assert problem.solve(1e-13).x.item() == pytest.approx(third.item() / 7, abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("chunk_size", "batch_size", "direction"),
    [(None, None, "lbfgs"), (2, 3, "lbfgs"), (4, None, "gradient")],
)
def test_a_weight_for_each_sample_is_learned_from_data(dtype, chunk_size, batch_size, direction):
    clean = torch.randn(6, 30, dtype=dtype)
    noisy, each = clean + torch.randn_like(clean), torch.full((6,), -1.0, dtype=dtype)
    problem = BilevelProblem(
        lambda x, y, _, t: 0.5 * ((x - y).square() + t.exp() * x.square()).sum(1),
        lambda x, y, clean, _: 0.5 * (x - clean).square().sum(1),
        noisy,
        (noisy, clean, each.requires_grad_()[:, None]),
        mu=1.0,
        upper_lipschitz=1.0,
        chunk_size=chunk_size,
    )
    options = {"batch_size": batch_size, "direction": direction, "tolerance": 2e-3}
    finish(MAIDOptimizer([each], **options), problem)
    best = (noisy.square().sum(1) / (noisy * clean).sum(1) - 1).log()
    torch.testing.assert_close(each.detach(), best, atol=0.02, rtol=0)


def test_data_that_were_derived_from_a_parameter_once_are_refused():
    case, each = Smoothing(), torch.zeros(3, 1, requires_grad=True)
    problem = case.problem(data=(case.noisy + each, case.clean))
    with pytest.raises(ValueError, match="derived from the parameters outside"):
        finish(MAIDOptimizer([case.theta, each]), problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("named", "name"), [(True, "`idle`"), (False, r"parameter 1 of group 0 \(shape \(5,\)\)")]
)
def test_a_parameter_that_no_graph_reaches_is_named_once(named, name):
    case = Smoothing(penalty=0.05)
    params = {"theta": case.theta, "idle": torch.zeros(5, requires_grad=True)}
    with pytest.warns(UserWarning, match=f"from the loss to {name}, which") as caught:
        finish(MAIDOptimizer(params.items() if named else params.values()), case.problem())
    assert len(caught) == 1


COUPLINGS = {
    "time steps": lambda x: 20 * x.diff(dim=0, prepend=x[:1]).square().sum(1),
    "faint": lambda x: 1e-4 * x.diff(dim=0, prepend=x[:1]).square().sum(1),
    "mean": lambda x: (x - x.mean(0)).square().sum(1),
    "two rows": lambda x: (x[0] - x[-1]).square().sum().expand(len(x)),
}


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize("chunk_size", [None, 1])
def test_rows_that_interact_are_named(name, chunk_size):
    case = Smoothing(samples=9)
    problem = case.problem(
        lower=lambda x, *data: case.lower(x, *data) + COUPLINGS[name](x), chunk_size=chunk_size
    )
    with pytest.raises(ValueError, match=r"rows of x interact .* independent samples"):
        problem.solve(1e-6)


def test_rows_that_interact_are_solved_as_one_in_the_way_that_the_error_says():
    y, d = torch.randn(9, 2).double(), torch.eye(9).double().diff(dim=0)
    problem = BilevelProblem(
        lambda x: 0.5 * (x - y).square().sum() + COUPLINGS["time steps"](x).sum(),
        torch.sum,
        y,
        mu=1,
    )
    exact = torch.linalg.solve(torch.eye(9) + 40 * d.T @ d, y)
    torch.testing.assert_close(problem.solve(1e-9).x, exact)


def test_a_gradient_that_cancels_to_rounding_does_not_tie_the_samples_together():
    w, gain = (torch.nn.Parameter(v.double()) for v in (torch.rand(50) + 1, torch.tensor(1.7)))
    y, sizes = torch.randn(6, 50).double(), []

    def lower(x, y):
        sizes.append(len(x))
        return (x - y).square().sum(1) + x.square() @ (gain * w / (gain * w).mean())

    problem = BilevelProblem(lower, lambda x, y: x.sum(1), y, y, mu=2.0, chunk_size=3)
    torch.testing.assert_close(problem.solve(1e-9).x, y / (1 + w / w.mean()))
    assert max(sizes) == 3


def test_rows_that_interact_only_once_a_weight_has_grown_are_named_too():
    case, weight = Smoothing(), torch.zeros((), dtype=torch.float64, requires_grad=True)
    case.clean = case.noisy.mean(0).expand(3, -1)
    problem = case.problem(lower=lambda x, *d: case.lower(x, *d) + weight * COUPLINGS["mean"](x))
    with pytest.raises(ValueError, match="rows of x interact"):
        finish(MAIDOptimizer([{"params": [weight], "bounds": (0, 1)}], budget=300), problem)


@pytest.mark.parametrize("direction", MODES)
@pytest.mark.parametrize("habit", ["new problem", "same first sample", "other size", "in place"])
def test_a_fresh_batch_in_the_closure_is_refused(habit, direction):
    case = Smoothing(samples=4)
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta], direction=direction)
    sizes = iter(range(4, 999))

    def closure():
        if habit == "in place":
            case.noisy.add_(1e-3 * torch.randn(4, 12))
            return problem.solve(optimizer.eps)
        noisy, clean = torch.randn(2, next(sizes) if habit == "other size" else 4, 12).double()
        if habit == "same first sample":
            noisy[0], clean[0] = case.noisy[0], case.clean[0]
        return case.problem(x0=noisy, data=(noisy, clean)).solve(optimizer.eps)

    with pytest.raises(ValueError, match=r"another problem .* `batch_size`"):
        optimizer.step(closure)
    assert (case.theta.tolist(), optimizer.history) == ([-1, -1], [])


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_closure_may_rebuild_the_same_problem_in_any_order(batch_size):
    case = Smoothing(penalty=0.05, samples=4)
    optimizer = MAIDOptimizer([case.theta], batch_size=batch_size, tolerance=1e-3)

    def closure():
        noisy, clean = torch.stack([case.noisy, case.clean])[:, torch.randperm(4)]
        mu = 0.5 + 0.1 * case.theta[0].tanh()  # It is computed anew for each θ, so it is true.
        return case.problem(x0=noisy, data=(noisy, clean), mu=mu).solve(optimizer.eps)

    while not optimizer.done:
        optimizer.step(closure)
    torch.testing.assert_close(case.theta.detach(), case.optimum(), atol=0.05, rtol=0)


def test_the_data_may_change_between_steps():
    case = Smoothing()
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
    for _ in range(2):
        case.noisy.add_(0.1 * torch.randn(3, 12))
        before = case.exact().item()
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert 0 < optimizer.history[-1]["decrease"] <= before - case.exact().item()


@pytest.mark.parametrize("name", ["mu", "upper_lipschitz"])
def test_a_constant_that_was_computed_from_a_parameter_is_refused(name):
    case = Smoothing()
    problem = case.problem(**{name: (case.theta[0] + 1).exp()})
    with pytest.raises(ValueError, match=f"`{name}` was computed once .* function of no arguments"):
        finish(MAIDOptimizer([case.theta]), problem)
    assert case.theta.tolist() == [-1, -1]


def test_a_constant_may_be_a_parameter_or_have_a_graph_to_something_that_stays():
    theta, fixed = torch.tensor([3.0], requires_grad=True), torch.ones((), requires_grad=True)
    problem = BilevelProblem(
        lambda x: 0.5 * theta[0] * x.square() - x,
        lambda x: (x - 2).square(),
        torch.zeros(()),
        mu=theta[0],
        upper_lipschitz=2 * fixed,
    )
    finish(MAIDOptimizer([{"params": [theta], "bounds": (0.1, None)}]), problem)
    assert theta.item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
@given(
    low=st.floats(0.01, 0.9),
    sign=st.sampled_from([1, -1]),
    eps=st.sampled_from([1e-2, 1e-7, 1e-12]),
)
def test_bounds_that_float32_cannot_hold_are_kept_as_given(low, sign, eps):
    bounds = (low, None) if sign > 0 else (None, -low)
    problem = BilevelProblem(
        lambda x: 0.5 * x.square().sum(),
        lambda x: sign * x.sum(),
        sign * torch.ones(10),
        mu=1.0,
        upper_lipschitz=0.0,
        x_bounds=bounds,
    )
    for solution in (problem.solve(eps), problem.certify(torch.full((10,), sign * low))):
        assert solution.loss_lower <= 10 * low <= solution.loss_upper
        assert (solution.x.double() - sign * low).norm() <= solution.eps <= max(eps, 1e-6)
    assert (first := problem.solve(eps)).eps <= eps
    assert first.x.dtype == torch.float32 or eps < 1e-6


def test_the_hypergradient_knows_a_rounded_bound():
    theta = torch.tensor([-1.0, 1.0], requires_grad=True)
    problem = BilevelProblem(
        lambda x: 0.5 * (x - theta).square().sum(),
        lambda x: (x - 3).square().sum(),
        torch.zeros(2),
        mu=1.0,
        upper_lipschitz=2.0,
        x_bounds=(0.1, None),
    )
    finish(MAIDOptimizer([theta]), problem)
    assert theta.tolist() == pytest.approx([-1, 3], abs=1e-3)


def test_a_function_may_set_cudnns_flags():
    case = Smoothing(dtype=torch.float32)

    def lower(*arguments):
        with torch.backends.cudnn.flags(enabled=False):
            return case.lower(*arguments)

    before = torch.backends.cuda.matmul.fp32_precision  # Another test may have set it for good.
    descend(case.problem(lower=lower), [case.theta], lambda: case.exact().item(), budget=80)
    assert case.theta.tolist() != [-1, -1]
    assert torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.fp32_precision == "none"
    assert torch.backends.cuda.matmul.fp32_precision == before


def test_the_memory_is_bounded_by_bytes_unless_its_size_is_given():
    pair = (torch.ones(10**6, dtype=torch.float64),) * 2
    full = Memory((pair,) * 30)
    assert len(full.updated(pair, None).pairs) == 8
    assert len(full.updated(pair, 20).pairs) == 20
    assert len(full.updated(tuple(v[:1000] for v in pair), None).pairs) == 30


@pytest.mark.parametrize(
    ("shape", "groups"), [((70, 4, 32, 32), 2), ((4, 300, 300), 1), ((90, 4, 2000), 1)]
)
def test_a_large_convolution_is_widened_whole(shape, groups):
    """On a CPU it is computed in slices, which an image without a batch axis must not be."""
    kind = torch.nn.Conv1d if shape[0] == 90 else torch.nn.Conv2d
    layer, x = kind(4, 6, 3, padding=1, groups=groups), torch.randn(shape)
    with Float64():
        found = layer(x)
    (ours,) = torch.autograd.grad(found.square().sum(), layer.weight)
    expected = layer.double()(x.double())
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        ours, torch.autograd.grad(expected.square().sum(), layer.weight)[0].float()
    )
