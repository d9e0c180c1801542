"""Variables that are no plain batch, and constants that are left out."""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from hard import descend
from known import Smoothing
from runs import history, summary
from sklearn.linear_model import LogisticRegression

from maid_torch import BilevelProblem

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


@pytest.mark.slow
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
