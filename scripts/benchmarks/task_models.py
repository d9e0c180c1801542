"""Tasks from machine learning, each written as a new user would, beside the usual tool for it.

None gives ``mu`` or ``upper_lipschitz``. The rivals' own solvers score every answer.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn import datasets, linear_model, metrics, model_selection, preprocessing
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from maid_torch import BilevelProblem, derived

Method = Callable[[], Iterator[Any]]
"""Yields each θ that it reaches. Its time runs from the call."""


class Task(NamedTuple):
    build: Callable[[], tuple[BilevelProblem, list[Tensor]]]
    score: Callable[[Any], tuple[float, float]]  # the validation and the test loss of a θ
    rivals: dict[str, Method]
    search: Method | None = None  # for many hyperparameters, one that uses no gradient


def _theta(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def _folds(a: Any, b: Any, splits: Any) -> tuple[list[Any], ...]:
    def tensor(v: Any) -> Tensor:
        if not scipy.sparse.issparse(v):
            return torch.tensor(v, dtype=torch.float32)
        return torch.sparse_csr_tensor(v.indptr, v.indices, v.data, v.shape, dtype=torch.float32)

    return tuple([(tensor(a[s[i]]), tensor(b[s[i]])) for s in splits] for i in (0, 1))


def _logistic(a: Any, b: Any, count: int, solver: str) -> Task:
    a, a_test, b, b_test = model_selection.train_test_split(a, b, random_state=0)
    splits = list(model_selection.KFold(max(count, 2)).split(a))[:count]

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        theta = _theta(0.0)

        def loss(x: dict[str, Tensor], rows: tuple[Tensor, Tensor], how: str) -> Tensor:
            a, b = rows
            return F.binary_cross_entropy_with_logits(a @ x["w"] + x["b"], b, reduction=how)

        problem = BilevelProblem(
            lambda x, rows, _: loss(x, rows, "sum") + 0.5 * theta.exp() * x["w"].square().sum(),
            lambda x, _, rows: loss(x, rows, "mean"),
            {"w": torch.zeros(a.shape[1]), "b": torch.zeros(())},
            _folds(a, b, splits),
        )
        return problem, [theta]

    def score(theta: Any) -> tuple[float, float]:
        def loss(rows: Any, a_new: Any, b_new: Any) -> float:
            model = linear_model.LogisticRegression(C=np.exp(-theta[0]), solver=solver, tol=1e-8)
            return float(metrics.log_loss(b_new, model.fit(a[rows], b[rows]).predict_proba(a_new)))

        losses = [loss(rows, a[held], b[held]) for rows, held in splits]
        return float(np.mean(losses)), loss(slice(None), a_test, b_test)

    def grid(size: int) -> Iterator[Any]:
        options = {"cv": splits, "scoring": "neg_log_loss", "solver": solver}
        yield -np.log(np.ravel(linear_model.LogisticRegressionCV(Cs=size, **options).fit(a, b).C_))

    rivals = {f"LogisticRegressionCV, {n} values": partial(grid, n) for n in (10, 20, 40)}
    return Task(build, score, dict(rivals))


def logistic(raw: bool = False) -> Task:
    a, b = datasets.load_breast_cancer(return_X_y=True)
    return _logistic(a if raw else preprocessing.scale(a), b, 5, "newton-cholesky")


def sparse_text() -> Task:
    """8,000 documents of 60 words, from a vocabulary of 20,000 with Zipf's frequencies."""
    rng, rows = np.random.default_rng(0), np.arange(8000).repeat(60)
    chances = 1 / np.arange(10, 20_010)
    words = rng.choice(20_000, len(rows), p=chances / chances.sum())
    a = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, words)), (8000, 20_000))
    a = preprocessing.normalize(a)
    b = a @ (4 * rng.standard_normal(20_000)) + rng.logistic(size=8000) > 0
    return _logistic(a, b.astype(float), 1, "newton-cg")


def lasso() -> Task:
    a, b = datasets.make_regression(400, 500, n_informative=15, noise=40, random_state=0)
    (a, a_test), (b, b_test) = np.split(a, 2), np.split(b / b.std(), 2)
    splits = list(model_selection.KFold(5).split(a))

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        theta = _theta(-2.0)
        problem = BilevelProblem(
            lambda x, rows, _: 0.5 * (rows[0] @ x - rows[1]).square().mean(),
            lambda x, _, rows: (rows[0] @ x - rows[1]).square().mean(),
            torch.zeros(500),
            _folds(a, b, splits),
            l1=theta.exp,
        )
        return problem, [theta]

    def score(theta: Any) -> tuple[float, float]:
        model = linear_model.Lasso(np.exp(theta[0]), fit_intercept=False, tol=1e-7, max_iter=10**4)
        losses = [np.mean((model.fit(a[i], b[i]).predict(a[j]) - b[j]) ** 2) for i, j in splits]
        return float(np.mean(losses)), np.mean((model.fit(a, b).predict(a_test) - b_test) ** 2)

    def path(size: int) -> Iterator[Any]:
        model = linear_model.LassoCV(alphas=size, eps=0.01, cv=splits, fit_intercept=False)
        yield np.log([model.fit(a, b).alpha_])

    return Task(build, score, {f"LassoCV, {n} values": partial(path, n) for n in (20, 100)})


def _descent(loss: Callable[[Tensor], Tensor], start: list[float]) -> Iterator[Any]:
    """L-BFGS on a closed form, with autograd's gradient."""
    theta = _theta(*start)
    optimizer = torch.optim.LBFGS([theta], max_iter=1, max_eval=25, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss(theta)).backward()
        return value

    for _ in range(30):
        optimizer.step(closure)
        yield theta.detach().numpy().copy()


def _friedman(rows: int) -> list[tuple[Tensor, Tensor]]:
    a, b = map(torch.tensor, datasets.make_friedman1(3 * rows, noise=1.0, random_state=0))
    return list(zip(a.chunk(3), ((b - b.mean()) / b.std()).chunk(3), strict=True))


def _closed_form(
    build: Any, errors: Callable[[Tensor, int], Tensor], start: list[float], search: Any = None
) -> Task:
    def score(theta: Any) -> tuple[float, float]:
        return errors(torch.tensor(theta), 1).item(), errors(torch.tensor(theta), 2).item()

    rival = partial(_descent, lambda theta: errors(theta, 1), start)
    return Task(build, score, {"L-BFGS on the closed form": rival}, search)


def kernel_ridge() -> Task:
    parts = _friedman(1500)
    distances, b = [torch.cdist(a, parts[0][0]).square() for a, _ in parts], parts[0][1]

    def kernel(theta: Tensor, part: int) -> Tensor:
        return (distances[part] * (-0.5 / theta[0].exp() ** 2)).exp()

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        theta = _theta(-1.0, 0.0)
        kernels = derived(lambda: (kernel(theta, 0), kernel(theta, 1)))
        problem = BilevelProblem(
            lambda x: 0.5 * x @ (kernels()[0] @ x + theta[1].exp() * x) - x @ b,
            lambda x: (kernels()[1] @ x - parts[1][1]).square().mean(),
            torch.zeros_like(b),
        )
        return problem, [theta]

    def errors(theta: Tensor, part: int) -> Tensor:
        x = torch.linalg.solve(kernel(theta, 0) + theta[1].exp() * torch.eye(len(b)), b)
        return (kernel(theta, part) @ x - parts[part][1]).square().mean()

    return _closed_form(build, errors, [-1.0, 0.0])


def splines() -> Task:
    """An additive model, with 20 B-splines and a penalty for each of ten features."""
    parts = _friedman(500)
    basis = preprocessing.SplineTransformer(18).fit(parts[0][0])
    parts = [(torch.tensor(basis.transform(a)), b) for a, b in parts]
    (a, b), bends = parts[0], torch.eye(20).double().diff(2, 0)
    gram, roughness = a.T @ a, bends.T @ bends + 1e-3 * torch.eye(20)

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        theta = _theta(*[0.0] * 10)
        problem = BilevelProblem(
            lambda x: (
                (a @ x.flatten() - b).square().sum() + theta.exp() @ (x @ roughness * x).sum(1)
            ),
            lambda x: (parts[1][0] @ x.flatten() - parts[1][1]).square().mean(),
            torch.zeros(10, 20).double(),
        )
        return problem, [theta]

    def errors(theta: Tensor, part: int) -> Tensor:
        x = torch.linalg.solve(gram + torch.kron(theta.exp().diag(), roughness), a.T @ b)
        return (parts[part][0] @ x - parts[part][1]).square().mean()

    def random_search() -> Iterator[Any]:
        rng, best = np.random.default_rng(0), np.inf
        for theta in rng.uniform(-3, 9, (20_000, 10)):
            if (loss := errors(torch.tensor(theta), 1).item()) < best:
                best = loss
                yield theta
        yield theta

    return _closed_form(build, errors, [0.0] * 10, random_search)


def cnn() -> Task:
    """A small network on the digits, whose last layer is fitted by ridge regression."""
    images, digits = map(torch.tensor, datasets.load_digits(return_X_y=True))
    images, targets = images.float().view(-1, 1, 8, 8) / 16, F.one_hot(digits).float()
    parts = [(images[i::3], targets[i::3]) for i in range(3)]

    def network() -> torch.nn.Module:
        torch.manual_seed(0)
        nn = torch.nn
        convolutions = nn.Conv2d(1, 16, 3, padding=1), nn.Tanh(), nn.Conv2d(16, 16, 3, 3, 1)
        return nn.Sequential(*convolutions, nn.Tanh(), nn.Flatten())

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        net = network()
        features = derived(lambda: [net(a) for a, _ in parts[:2]])
        problem = BilevelProblem(
            lambda x: (features()[0] @ x - parts[0][1]).square().sum() + x.square().sum(),
            lambda x: (features()[1] @ x - parts[1][1]).square().mean(),
            torch.zeros(144, 10),
        )
        return problem, list(net.parameters())

    def error(net: torch.nn.Module, part: int) -> Tensor:
        a = net(parts[0][0])
        x = torch.linalg.solve(a.T @ a + torch.eye(144), a.T @ parts[0][1])
        return (net(parts[part][0]) @ x - parts[part][1]).square().mean()

    def score(theta: Any) -> tuple[float, float]:
        net = network()
        torch.nn.utils.vector_to_parameters(torch.tensor(theta).float(), net.parameters())
        return error(net, 1).item(), error(net, 2).item()

    def adam(rate: float) -> Iterator[Any]:
        optimizer = torch.optim.Adam((net := network()).parameters(), rate)
        for _ in range(100):
            optimizer.zero_grad()
            error(net, 1).backward()
            optimizer.step()
            yield parameters_to_vector(net.parameters()).detach().numpy()

    rivals = {
        f"Adam through a solve, rate {rate}": partial(adam, rate) for rate in (0.01, 0.03, 0.1)
    }
    return Task(build, score, dict(rivals))


def smoother() -> Task:
    rng = np.random.default_rng(0)
    y, *others = np.sin(6 * np.linspace(0, 1, 1000)) + 0.3 * rng.standard_normal((3, 1000))
    bends = np.diff(np.eye(1000), 2, 0)
    bands = np.stack([np.pad(np.diag(bends.T @ bends, k), (0, k)) for k in range(3)])

    def build() -> tuple[BilevelProblem, list[Tensor]]:
        theta, (noisy, other) = _theta(5.0), torch.tensor(np.stack([y, others[0]]))
        problem = BilevelProblem(
            lambda x: (x - noisy).square().sum() + theta.exp() * x.diff(2).square().sum(),
            lambda x: (x - other).square().mean(),
            noisy,
        )
        return problem, [theta]

    def score(theta: Any) -> tuple[float, float]:
        x = scipy.linalg.solveh_banded(np.exp(theta[0]) * bands + np.eye(3, 1), y, lower=True)
        return np.mean((x - others[0]) ** 2), np.mean((x - others[1]) ** 2)

    def brent() -> Iterator[Any]:
        yield [scipy.optimize.minimize_scalar(lambda t: score([t])[0], bounds=(0, 25)).x]

    return Task(build, score, {"Brent's method on a banded solve": brent})


TASKS: dict[str, Callable[[], Task]] = {
    "logistic": logistic,
    "raw logistic": partial(logistic, raw=True),
    "sparse text": sparse_text,
    "lasso": lasso,
    "kernel ridge": kernel_ridge,
    "splines": splines,
    "cnn": cnn,
    "smoother": smoother,
}
