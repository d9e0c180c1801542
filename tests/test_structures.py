"""Variables that are no plain batch, and constants that are left out."""

import io
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from hard import Ridge, descend
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, finish
from runs import history, summary
from sklearn.linear_model import LogisticRegression

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.lower import opened

FORMS = {
    "dict": (
        lambda x: {"head": x[..., :4], "tail": x[..., 4:].unflatten(-1, (2, 4))},
        lambda v: torch.cat([v["head"], v["tail"].flatten(-2)], -1),
    ),
    "tuple": (lambda x: (x[..., 0], x[..., 1:]), lambda v: torch.cat([v[0][..., None], v[1]], -1)),
    "complex": (
        lambda x: torch.complex(x[..., :6], x[..., 6:]),
        lambda v: torch.cat([v.real, v.imag], -1),
    ),
    "nested": (
        lambda x: {"a": (torch.complex(x[..., :5], x[..., 5:10]),), "b": x[..., 10:]},
        lambda v: torch.cat([v["a"][0].real, v["a"][0].imag, v["b"]], -1),
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("style", ["batched", "batched, with lists", "one by one"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_structure_gives_the_flat_problems_answer(form, style, dtype):
    (split, join), case = FORMS[form], Smoothing(dtype=dtype)
    single = style == "one by one"

    def adapted(function):
        def call(x, *data):
            data = [torch.stack(v) if isinstance(v, list) else v for v in data]
            return (
                function(join(x)[None], *(v[None] for v in data))[0]
                if single
                else function(join(x), *data)
            )

        return call

    data = (case.noisy, case.clean) if style == "batched" else (list(case.noisy), case.clean)
    problem = case.problem(
        lower=adapted(case.lower),
        upper=adapted(lambda x, noisy, clean: case.loss(x, clean, case.theta)),
        x0=split(case.noisy[0] if single else case.noisy),
        data=data,
    )
    torch.testing.assert_close(join(problem.solve(1e-9).x).double(), case.minimiser())
    assert problem.certify(split(case.minimiser())).eps < 1e-6
    before = case.exact().item()
    descend(problem, [case.theta], lambda: case.exact().item(), budget=60)
    assert case.exact() < before


@pytest.mark.parametrize("shape", [(), (1,), (3, 2)])
def test_a_function_that_returns_one_number_needs_no_batch_axis(shape):
    problem = BilevelProblem(lambda x: (x - 2).square().sum(), torch.sum, torch.zeros(shape))
    torch.testing.assert_close(problem.solve(1e-5).x.float(), torch.full(shape, 2.0))


def test_a_wrong_structure_is_named():
    problem = BilevelProblem(
        lambda x: x["a"].square().sum(), lambda x: x["a"], {"a": torch.ones(2), "b": torch.ones(3)}
    )
    with pytest.raises(ValueError, match=r"`upper` must return .* one number, not \(2,\)"):
        problem.solve(1.0)
    with pytest.raises(TypeError, match="laid out as `x0`"):
        problem.certify(torch.ones(5))
    with pytest.raises(ValueError, match=r"shape \(3,\), not \(2,\)"):
        problem.certify({"b": torch.ones(2), "a": torch.ones(3)})
    with pytest.raises(ValueError, match="equally long"):
        BilevelProblem(torch.sum, torch.sum, torch.ones(2), ([1, 2], [1, 2, 3]))


@pytest.mark.parametrize("classes", [1, 4])
def test_a_module_with_a_free_bias_fits_as_scikit_learns(classes):
    inputs, model = torch.randn(80, 5), torch.nn.Linear(5, classes)
    labels = (inputs[:, : max(2, classes)] + torch.randn(80, max(2, classes))).argmax(1)

    def chances(weights):
        scores = torch.func.functional_call(model, weights, inputs)
        return F.pad(scores, (int(classes == 1), 0)).log_softmax(1)

    def loss(weights):
        return F.nll_loss(chances(weights), labels, reduction="sum")

    problem = BilevelProblem(
        lambda w: loss(w) + 0.5 * w["weight"].square().sum(), loss, dict(model.named_parameters())
    )
    model.load_state_dict(problem.solve(1e-6).x)
    fit = LogisticRegression(tol=1e-10, max_iter=1000).fit(inputs.double(), labels)
    expected = torch.tensor(fit.predict_proba(inputs.double())).float()
    torch.testing.assert_close(
        chances(dict(model.named_parameters())).exp(), expected, atol=1e-4, rtol=0
    )


@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([3, 20, 60]),
    condition=st.sampled_from([1e1, 1e4, 1e8]),
)
def test_estimated_constants_are_on_the_safe_side(seed, size, condition):
    case = Ridge.random(seed, size, condition, rotated=True)
    problem = BilevelProblem(case.lower, case.upper, torch.zeros(1, size).double())
    for theta in (3.0, -2.0):
        case.theta.data.fill_(theta)
        found = opened(problem.solve(1e-3))[1]
        least = torch.linalg.eigvalsh(case.a.T @ case.a)[0] + case.theta.exp()
        largest = torch.linalg.matrix_norm(case.a_valid, 2) ** 2 / len(case.a_valid)
        assert least / 5 <= found.mu <= least
        assert largest <= found.upper_lipschitz <= 5 * largest


def test_the_estimate_follows_the_weakest_penalty_from_one_feature_to_another():
    penalties = torch.ones(300).double()
    problem = BilevelProblem(lambda x: 0.5 * (x - 1).square() @ penalties, torch.sum, 0 * penalties)
    for feature, value in ((3, 1e-2), (200, 1e-4), (7, 1e-3)):
        penalties.fill_(1.0)[feature] = value
        assert value / 5 <= opened(problem.solve(1e-3))[1].mu <= value


@pytest.mark.parametrize("left_out", [[], ["mu"], ["upper_lipschitz"], ["mu", "upper_lipschitz"]])
def test_a_run_on_estimates_reaches_the_optimum_and_says_that_it_is_not_proved(left_out):
    case = Smoothing(penalty=0.05)
    problem = case.problem(**dict.fromkeys(left_out))
    optimizer = descend(problem, [case.theta], lambda: case.exact().item())
    assert optimizer.status == "converged"
    torch.testing.assert_close(case.theta.detach(), case.optimum(), atol=2e-3, rtol=0)
    assert {problem.solve(1).proved, *(r["proved"] for r in optimizer.history)} == {not left_out}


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


def test_the_command_says_when_its_interval_is_not_proved(command):
    Path("mine.py").write_text(
        "import torch\n"
        "from maid_torch import BilevelProblem, training\n"
        "def build(config):\n"
        "    model = torch.nn.ParameterDict({'t': torch.zeros(2)})\n"
        "    lower = lambda x: (x - model['t']).square().sum()\n"
        "    upper = lambda x: (x - 3).square().sum()\n"
        "    return training.Task(model, BilevelProblem(lower, upper, torch.zeros(2)))\n"
    )
    assert "is not proved" in command("train", "mine.py", "--out", "run")
    assert summary("run")["proved"] is False
    assert {row["proved"] for row in history("run")} == {0}
