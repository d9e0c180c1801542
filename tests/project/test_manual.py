"""The manual's examples run, and give what an independent computation does."""

import re
import types

import numpy as np
import pytest
import scipy.optimize
import torch
from hard import descend
from known import Smoothing
from runs import ROOT
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import cross_val_score

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def close(found, expected, tolerance=1e-3):
    torch.testing.assert_close(
        found.detach().double(), expected.detach().double(), rtol=tolerance, atol=tolerance
    )


def architecture(page):
    """The method keeps the guarantee, and reaches the optimum."""
    try:
        case = Smoothing(penalty=0.05)
        exact = lambda: case.exact().item()  # noqa: E731
        optimizer = descend(case.problem(), [case.theta], exact, direction="bb", tolerance=1e-3)
    finally:
        del page.METHODS["bb"]
    assert optimizer.status == "converged"
    close(case.exact(), case.exact(case.optimum()))


def readme(page):
    clean, noisy, rough = page.clean.double(), page.noisy.double(), torch.eye(64).diff().double()

    def loss(log_weight):
        matrix = torch.eye(64) + 2 * np.exp(log_weight) * rough @ rough.T
        return (torch.linalg.solve(matrix, noisy.T).T - clean).square().sum().item()

    best = scipy.optimize.minimize_scalar(loss, (0, 2))
    assert loss(page.log_weight.item()) == pytest.approx(best.fun, rel=1e-3)


def streams(page):
    assert page.log_weight.exp().item() == pytest.approx(0.5**2, rel=0.15)
    assert len(page.curve) >= 5


def clusters(page):
    assert len(page.optimizer.history) == 1
    assert page.optimizer.history[0]["loss"] == pytest.approx(
        (page.theta - 2).square().sum().item(),
        abs=page.optimizer.history[0]["loss_upper"] - page.optimizer.history[0]["loss_lower"],
    )
    assert (page.theta > 0).all()


def denoising(page):
    assert page.restored.std() < page.noisy.std() / 3
    assert page.restored.mean().item() == pytest.approx(0.5, abs=0.01)


def inverse_problems(page):
    assert page.task.problem.solve(0.1).proved
    assert page.denoised.diff().norm() < page.restored.diff().norm()


def measurements(page):
    assert (page.found.image - page.image).std() < 0.7 * (page.measurements - page.image).std()


def own_problem(page):
    penalties = page.log_penalties.detach().exp()
    exact = torch.linalg.solve(page.a.T @ page.a + penalties.diag(), page.a.T @ page.b)
    for x in (page.shared.solve(1e-6).x, page.layer(torch.zeros(5)), page.closure().x):
        close(x, exact)
    assert page.upper(exact) < page.upper(
        torch.linalg.solve(page.a.T @ page.a + torch.eye(5), page.a.T @ page.b)
    )
    x = page.sparse.solve(1e-6).x.float()
    slopes = page.a.T @ (page.a @ x - page.b) + penalties * x + page.log_l1.exp()
    close(slopes.minimum(x), torch.zeros(5))


def own_regularizer(page):
    assert page.model.network[0].out_channels == 8
    assert page.image.std() < 0.015
    solution = page.task.problem.solve(1e-3)
    assert solution.proved
    close(
        page.edges(solution.x, page.load_images(page.config).clean).mean(),
        torch.tensor(solution.loss),
    )


def penalties(page):
    plain = RidgeCV(np.logspace(-3, 3, 20)).fit(page.features, page.targets)
    scores = (model.score(page.features, page.targets) for model in (page.model, plain))
    assert next(scores) == pytest.approx(next(scores), abs=0.01)
    a, b = page.a[:150], page.b[:150]
    held_out = [
        page.squares(torch.linalg.solve(a.T @ a + logs.exp().diag(), a.T @ b), slice(300, None))
        for logs in (page.logs, torch.full((10,), 3.0))
    ]
    assert held_out[0] <= held_out[1] * (1 + 1e-6)


def own_method(page):
    case = Smoothing()
    expected = case.theta - 0.1 * case.exact_gradient()
    next(page.METHODS["descent"](case.problem(), [case.theta]))
    close(case.theta, expected)


def terms(page):
    x = page.problem.solve(1e-5).x.float()
    moved = (x - 0.01 * (page.a.T @ (page.a @ x - page.b) + x)).view(3, 2)
    kept = (1 - 0.01 * page.log_weights.exp() / moved.norm(dim=1)).clamp(min=0)
    close((kept[:, None] * moved).flatten(), x, 1e-4)
    assert page.log_weights[0] < page.log_weights[1:].min()
    assert page.inside.solve(1e-4).x.norm().item() == pytest.approx(0.5, rel=1e-3)
    jumps, weight = page.fused.solve(1e-4).x, page.log_weight.exp().item()
    assert (jumps - page.noisy).cumsum(0).abs().max() == pytest.approx(weight, rel=1e-2)
    assert weight > 0.3


def tutorial(page):
    data = page.features.numpy(), page.targets.numpy()

    def loss(penalty):
        model, scoring = Ridge(penalty, fit_intercept=False), "neg_mean_squared_error"
        return -cross_val_score(model, *data, scoring=scoring).mean()

    learned = page.log_penalty.exp().item()
    assert page.loss.item() == pytest.approx(loss(learned), rel=1e-4)
    assert loss(learned) <= min(loss(learned / 2), loss(learned * 2)) * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in PAGES if "```python" in path.read_text()], ids=lambda path: path.name
)
def test_the_examples_give_the_right_results(path):
    """The examples of a page share their names, as in one session. Each page has a check above."""
    page = types.ModuleType(__name__)
    for example in re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL):
        exec(compile(example, path.name, "exec"), vars(page))
    globals()[path.stem.lower().replace("-", "_")](page)
