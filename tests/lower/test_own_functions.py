"""Functions as users write them: each gives the right answer, or an error that names the cause."""

import io
from contextlib import nullcontext

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from known import Smoothing, finish

from maid_torch import BilevelProblem, Energy, MAIDOptimizer
from maid_torch.lower import unwrap


class Signals:
    """Smoothing with a weight on the differences, which a test may write in its own way."""

    def __init__(self, noise=0.3, start=-3.0, dtype=torch.float32):
        generator = torch.Generator().manual_seed(0)
        draw = torch.randn(2, 4, 16, generator=generator).to(dtype)
        self.clean = 0.1 * draw[0].cumsum(1)
        self.noisy = self.clean + noise * draw[1]
        self.theta = torch.nn.Parameter(torch.tensor(start, dtype=dtype))

    def problem(self, term=None, **options):
        term = term or (lambda x: self.theta.exp() * rough(x))
        defaults = {
            "lower": lambda x, noisy, clean: 0.5 * (x - noisy).square().sum(1) + term(x),
            "upper": lambda x, noisy, clean: 0.5 * (x - clean).square().sum(1),
            "x0": self.noisy,
            "data": (self.noisy, self.clean),
            "mu": 1.0,
            "upper_lipschitz": 1.0,
        }
        return BilevelProblem(**defaults | options)

    def exact(self, weights):
        differences, weights = torch.eye(16).double().diff(dim=0), torch.as_tensor(weights).double()
        matrices = torch.eye(16) + 2 * weights.view(-1, 1, 1) * differences.T @ differences
        x = torch.linalg.solve(matrices.expand(4, 16, 16), self.noisy.double())
        return 0.5 * (x - self.clean).square().sum(1).mean().item()

    def best(self):
        return min(self.exact(weight) for weight in np.geomspace(0.01, 100, 400))

    def train(self, problem, *others):
        optimizer = MAIDOptimizer([self.theta, *others])
        finish(optimizer, problem)
        return optimizer


def rough(x):
    return x.diff().square().sum(1)


def assert_holds(solution, exact):
    assert solution.converged
    assert solution.loss_lower - 1e-12 <= exact <= solution.loss_upper + 1e-12
    assert solution.loss == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("built", [nullcontext, torch.inference_mode])
@pytest.mark.parametrize("solved", [nullcontext, torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inference_mode_gives_the_right_solution(built, solved, dtype):
    with built():
        case, weight = Signals(dtype=dtype), torch.full((1,), 5.0, dtype=dtype)
        problem = case.problem(lambda x: weight * rough(x))
    with solved():
        solution = problem.solve(1e-8)
    assert_holds(solution, case.exact(5.0))


@pytest.mark.slow
def test_training_works_in_and_after_inference_mode():
    case = Signals()
    problem, optimizer = case.problem(), MAIDOptimizer([case.theta])
    with torch.inference_mode():
        problem.solve(1e-3)
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert finish(optimizer, problem) == pytest.approx(case.best(), rel=1e-4)


class Square(torch.autograd.Function):
    """Its first derivative is right, and has no graph."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = 2 * x.detach()
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.slope


class OnceSquare(Square):
    backward = staticmethod(torch.autograd.function.once_differentiable(Square.backward))


def through_a_module(x, layer=torch.nn.Linear(16, 1, bias=False)):  # noqa: B008
    def one(row):
        torch.nn.utils.vector_to_parameters(row, layer.parameters())
        return layer(torch.ones(16)).square()

    return torch.cat([one(row) for row in x])


CUTS = {
    "detach": (lambda x, w: w * rough(x.detach()), "gradient of `lower` in x"),
    "one factor": (lambda x, w: w * (x.diff() * x.diff().detach()).sum(1), "gradient of `lower`"),
    "one entry": (lambda x, w: w * rough(x) + x[:, 3].detach() ** 2, "gradient of `lower`"),
    "numpy": (lambda x, w: w * rough(torch.from_numpy(x.detach().numpy())), "gradient of `lower`"),
    "bare numpy": (lambda x, w: w * rough(torch.from_numpy(x.numpy())), "by autograd"),
    "module": (lambda x, w: w * (rough(x) + through_a_module(x)), "vector_to_parameters"),
    "function": (lambda x, w: w * Square.apply(x.diff()).sum(1), "Hessian of `lower`"),
    "once": (lambda x, w: w * OnceSquare.apply(x.diff()).sum(1), "twice differentiable"),
    "operator": (
        lambda x, w: w * (rough(x) + F.hardsigmoid(x).sum(1)),
        "no second derivative",
    ),
    "weight": (lambda x, w: (w + w.item()) * rough(x), "`lower` in the parameters"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CUTS)
@pytest.mark.parametrize("use_float64", [True, False])
def test_a_graph_that_is_cut_in_lower_is_named(name, use_float64):
    case, (term, message) = Signals(start=0.0), CUTS[name]
    problem = case.problem(lambda x: term(x, case.theta.exp()), use_float64=use_float64)
    with pytest.raises(ValueError, match=message):
        case.train(problem)
    assert case.theta == 0 or not use_float64  # In float32 a small cut shows only at the solution.


def test_a_graph_that_is_cut_elsewhere_is_named():
    case, other = Signals(), torch.nn.Parameter(torch.tensor(0.5))
    cuts = {
        "`upper` in x": {"upper": lambda x, y, clean: (x.detach() - clean).square().sum(1)},
        "`upper` in the par": {"upper": lambda x, y, c: (x - other.item() * c).square().sum(1)},
        "`penalty`": {"penalty": lambda: 1e-6 * other.detach() ** 2 + case.theta**2},
    }
    for message, options in cuts.items():
        with pytest.raises(ValueError, match=message):
            case.train(case.problem(**options), other)


def test_a_small_cut_term_beside_a_huge_one_shows_at_the_solution():
    stiff = torch.tensor([1e9] + [1.0] * 3).double()
    problem = BilevelProblem(
        lambda x: 0.5 * (x - 1).square() @ stiff + x.detach().square().sum(1),
        lambda x: x.sum(1),
        torch.zeros(1, 4).double(),
        mu=1.0,
        upper_lipschitz=0.0,
    )
    for _ in range(2):
        with pytest.raises(ValueError, match="gradient of `lower`"):
            problem.solve(1e-5)


def test_a_wrong_closed_form_is_named():
    class Wrong(Energy):
        def __call__(self, x, noisy, clean):
            return 0.5 * (x - noisy).square().sum(1) + rough(x)

        def gradient(self, x, noisy, clean):
            return x - noisy

    with pytest.raises(ValueError, match=r"Wrong\.gradient"):
        Signals().problem(lower=Wrong()).solve(0.1)


VALID = {
    "square": torch.square,
    "sharp": lambda u: (u.square() + 1e-16).sqrt(),
    "huber": lambda u: F.huber_loss(u, torch.zeros_like(u), reduction="none", delta=0.1),
    "hinge": lambda u: u.relu().square(),
    "softplus": lambda u: F.softplus(30 * u),
    "exp": lambda u: (5 * u).exp(),
    "barrier": lambda u: -(1.5 - u).log(),
    "shifted": lambda u: (u - u.detach().max()).logsumexp(1, True) + u.detach().max(),
    "cancelling": lambda u: (u.square() + 1e9) - 1e9,
}


@pytest.mark.slow
@settings(max_examples=60)
@given(
    name=st.sampled_from(list(VALID)),
    size=st.sampled_from([1e-9, 1e-3, 1.0, 1e6]),
    loss=st.sampled_from([1e-12, 1.0, 1e12]),
    unit=st.sampled_from([1e-8, 1.0, 1e8]),
    offset=st.sampled_from([0.0, 1e10]),
    zero=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
@pytest.mark.filterwarnings("ignore:The run ended")
def test_a_valid_problem_is_not_refused(name, size, loss, unit, offset, zero, dtype):
    y = size * torch.linspace(-1, 1, 12, dtype=dtype).view(2, 6)
    theta = torch.nn.Parameter(torch.tensor(0.0 if zero else unit, dtype=dtype))

    def lower(x, y):
        term = (theta / unit).abs().exp() * VALID[name](x / size).sum(1)
        return loss * (0.5 * ((x - y) / size).square().sum(1) + term + offset)

    problem = BilevelProblem(
        lower,
        lambda x, y: loss * (x / size).square().sum(1),
        0 * y if zero else y,
        y,
        mu=loss / size**2,
        upper_lipschitz=2 * loss / size**2,
        max_iterations=20,
    )
    optimizer = MAIDOptimizer([theta], budget=100)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert np.isfinite(optimizer.history[0]["loss"])


PLACED = {
    "zip": lambda x, weights: torch.stack(
        [w * rough(a[None])[0] for a, w in zip(x, weights, strict=False)]
    ),
    "index": lambda x, weights: torch.cat([weights[i] * rough(x[[i]]) for i in range(len(x))]),
    "slice": lambda x, weights: torch.tensor(weights)[: len(x)] * rough(x),
    "list": lambda x, weights: torch.tensor(weights[: len(x)]) * rough(x),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLACED)
@pytest.mark.parametrize("weights", [[0.25, 1.0, 10.0, 100.0], [1.0, 1.0, 1.0, 50.0]])
@pytest.mark.parametrize("chunk_size", [None, 1, 2])
def test_a_function_that_goes_by_place_gets_the_whole_batch(name, weights, chunk_size):
    case = Signals()
    problem = case.problem(lambda x: PLACED[name](x, weights), chunk_size=chunk_size)
    assert_holds(problem.solve(1e-7), case.exact(weights))


def test_parameters_that_go_by_place_and_start_alike_are_each_learned():
    case = Signals(start=[0.0] * 4)
    problem = case.problem(lambda x: PLACED["zip"](x, case.theta.exp()), chunk_size=2)
    loss = case.train(problem).history[-1]["loss"]
    assert loss == pytest.approx(case.exact(case.theta.detach().exp()))
    assert loss < case.best()


def test_a_loop_over_samples_that_treats_them_alike_is_still_chunked():
    problem = Signals().problem(lambda x: torch.cat([rough(a[None]) for a in x]), chunk_size=2)
    level, _ = unwrap(problem.solve(1e-3))
    assert len(level.evaluator().spans()) == 2


@pytest.mark.parametrize("name", ["lower", "upper"])
@pytest.mark.parametrize(
    "shake", [lambda x: F.dropout(x, 0.02), lambda x: x + float(np.random.default_rng().random())]
)
def test_a_random_function_is_named(name, shake):
    problem = Signals().problem(**{name: lambda x, y, clean: shake(x).square().sum(1)})
    with pytest.raises(ValueError, match=f"`{name}` is not deterministic"):
        problem.solve(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_compiled_function_runs_the_plain_way(dtype):
    case, compiled = Signals(dtype=dtype), torch.compile(rough, backend="aot_eager")
    optimizer = case.train(case.problem(lambda x: case.theta.exp() * compiled(x)))
    assert optimizer.history[-1]["loss"] == pytest.approx(case.best(), rel=1e-4)


@pytest.mark.slow
def test_attention_is_differentiated_twice():
    case, keys = Signals(), 0.1 * torch.randn(1, 1, 3, 16)

    def term(x):
        same = keys.expand(len(x), -1, -1, -1)
        mixed = F.scaled_dot_product_attention(x[:, None, None], same, same)
        return case.theta.exp() * rough(x) + 1e-4 * mixed.sum((1, 2, 3))

    optimizer = case.train(case.problem(term, mu=0.9))
    assert optimizer.history[-1]["loss"] == pytest.approx(case.best(), rel=1e-3)


@pytest.mark.parametrize("where", ["closure", "before", "closure, without a graph"])
def test_a_value_derived_outside_the_functions_is_named(where):
    case, shift = Signals(), torch.nn.Parameter(torch.tensor(0.1))
    box = {"weight": case.theta.exp()}
    problem = case.problem(lambda x: box["weight"] * rough(x) + shift * x.sum(1))
    optimizer = MAIDOptimizer([case.theta, shift])

    def closure():
        if where != "before":
            box["weight"] = case.theta.exp().item() if "without" in where else case.theta.exp()
        return problem.solve(optimizer.eps)

    with pytest.raises(ValueError, match="inside"):
        [optimizer.step(closure) for _ in range(50)]


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.3, 0.98, 3.0])
@pytest.mark.parametrize("direction", ["lbfgs", "gradient"])
def test_a_trial_point_with_too_little_curvature_shortens_the_step(start, direction):
    case = Signals(noise=0.03, start=start)
    optimizer = MAIDOptimizer([case.theta], direction=direction)
    loss = finish(optimizer, case.problem(lambda x: case.theta * rough(x)))
    assert optimizer.status == "converged"
    assert loss == pytest.approx(case.best(), rel=1e-4)


def test_low_curvature_that_blocks_the_way_suggests_bounds():
    case = Signals(start=0.3)
    case.clean = 2 * case.noisy  # Only a negative weight would sharpen.
    optimizer = case.train(case.problem(lambda x: case.theta * rough(x)))
    assert optimizer.status == "precision limit"
    assert "below `mu`" in optimizer.reason
    assert "`bounds`" in optimizer.reason
    assert case.theta.item() == pytest.approx(0, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run ended")
@pytest.mark.parametrize(
    ("options", "tolerance", "reason"),
    [
        ({"max_iterations": 1}, 1e-5, "Raise `max_iterations`"),
        ({"use_float64": False}, 0.0, "use_float64=True"),
        ({}, 0.0, "stands out from rounding"),
    ],
)
def test_the_precision_limit_comes_with_its_reason(options, tolerance, reason):
    case = Smoothing(dtype=torch.float32, penalty=0.05)
    optimizer = MAIDOptimizer([case.theta], tolerance=tolerance)
    finish(optimizer, case.problem(**options))
    assert optimizer.status == "precision limit"
    assert reason in optimizer.reason
    other = MAIDOptimizer([case.theta])
    other.load_state_dict(optimizer.state_dict())
    assert other.reason == optimizer.reason


@pytest.mark.slow
def test_a_run_that_takes_no_step_gives_the_reason():
    case = Signals(start=0.0)
    with pytest.raises(ValueError, match="not smooth"):
        case.train(case.problem(lambda x: case.theta.exp() * x.diff().abs().sum(1)))
    with pytest.warns(UserWarning, match="without a step .* `budget`"):
        finish(MAIDOptimizer([case.theta], budget=3), case.problem())


def test_numpy_numbers_in_any_option_leave_the_states_loadable():
    case, real, whole = Signals(), np.float32, np.int64
    problem = case.problem(mu=real(1), chunk_size=whole(2), max_iterations=whole(99))
    bounds = np.log(1e-3), np.array(5.0)
    optimizer = MAIDOptimizer(
        [{"params": [case.theta], "bounds": bounds, "name": np.str_("weight")}],
        **dict.fromkeys(("eps", "delta", "step_size", "max_move", "step_shrink"), real(0.5)),
        memory=whole(5),
    )
    optimizer.budget = np.float64(60)
    finish(optimizer, problem)
    torch.save([problem.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    _, saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert saved["param_groups"][0]["bounds"] == bounds
