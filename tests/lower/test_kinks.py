"""A kink in `lower` is named, a smooth function is not accused, and `iterations` takes either."""

import pytest
import torch
import torch.nn.functional as F

from maid_torch import Argmin, BilevelProblem, argmin
from maid_torch.solvers.kinks import has_kink
from maid_torch.terms import Box, Simplex


def variation(potential, dtype=torch.float64):
    y = (torch.arange(30) // 10 + 0.3 * torch.randn(30)).to(dtype)
    return lambda x: 0.5 * (x - y).square().sum() + 0.5 * potential(x.diff()).sum(), y


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {"mu": 1.0},
        {},
        {"convex": False},
        {"mu": 1.0, "x_bounds": (0, None)},
        {"nonsmooth": Simplex()},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_kink_is_named_with_its_remedies(options, dtype):
    lower, y = variation(torch.abs, dtype)
    with pytest.raises(ValueError, match=r"not smooth.*`L1`.*Composed.*activation.*iterations="):
        argmin(lower, y, **options)
    problem = BilevelProblem(lower, lambda x: x.sum(), y, **options)
    with pytest.raises(ValueError, match="not smooth"):
        problem.solve(1e-4)
    assert problem.work < 3000


SMOOTH = {
    "huber": lambda v: F.huber_loss(v, 0 * v, reduction="none", delta=1e-7) / 1e-7,
    "squared hinge": lambda v: 1e8 * v.relu() ** 2,
    "smoothed": lambda v: (v.square() + 1e-16).sqrt(),
    "quadratic": lambda v: torch.logspace(0, 12, len(v)) * v.square(),
    "rounded": lambda v: 1e3 * (v + (v.float().double() - v).detach()).square(),
}


@pytest.mark.parametrize("name", [*SMOOTH, "abs"])
def test_only_a_jump_of_the_gradient_counts_where_descent_gets_stuck(name):
    lower, y = variation(SMOOTH.get(name, torch.abs))
    gradient = torch.vmap(torch.func.grad(lower))
    x, verdicts = y[None], []
    for noise in (1e-3, 1e-5, 1e-7):
        x = y.view(3, 10).mean(1).repeat_interleave(10)[None] + noise * torch.randn(4, 30)
        g = gradient(x)
        bent = torch.func.jvp(gradient, (x,), (g / g.norm(dim=1, keepdim=True),))[1]
        verdicts.append(has_kink(gradient, x, g, bent.norm(dim=1, keepdim=True)))
    assert verdicts == [name == "abs"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", list(SMOOTH)[:4])
def test_a_stiff_solve_that_falls_short_is_not_accused(name):
    lower, y = variation(SMOOTH[name])
    problem = BilevelProblem(lower, lambda x: x.sum(), y, mu=1.0, max_iterations=150)
    assert problem.solve(1e-9).eps < 1e20


def ridge(scale=1.0):
    a, b = torch.randn(3, 20, 4, dtype=torch.float64), torch.randn(3, 20, dtype=torch.float64)

    def lower(x, a, b):
        calls.append(1)
        return scale * (((a @ x[..., None])[..., 0] - b).square().sum(1) + x.square().sum(1))

    calls = []
    exact = torch.linalg.solve(a.mT @ a + torch.eye(4), a.mT @ b.requires_grad_()[..., None])
    return lower, (a, b), exact[..., 0], calls


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("start", [0.0, 1e3])
def test_enough_iterations_give_the_minimiser_and_its_gradient_in_any_units(scale, start):
    lower, data, exact, _ = ridge(scale)
    x = argmin(lower, torch.full_like(exact, start), data, iterations=30)
    torch.testing.assert_close(x, exact)
    torch.testing.assert_close(*(torch.autograd.grad(v.sin().sum(), data[1]) for v in (x, exact)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("iterations", [1, 2, 3, 16])
def test_the_work_is_fixed(iterations):
    lower, data, exact, calls = ridge()
    with torch.no_grad():
        x = Argmin(lower, iterations=iterations)(0 * exact, data)
    assert len(calls) == iterations
    assert (lower(x, *data) < lower(0 * x, *data)).all()


@pytest.mark.parametrize(
    "options", [{"iterations": 0}, {"iterations": 2.5}, {"eps": 0.1}, {"nonsmooth": Box(0, 1)}]
)
def test_what_fixed_iterations_cannot_do_is_refused(options):
    with pytest.raises(ValueError, match="`iterations`"):
        argmin(lambda x: x @ x, torch.ones(2), **{"iterations": 4} | options)
