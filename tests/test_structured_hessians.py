"""Hessians with a structure to use: banded, small enough to invert, or of sparse matrices."""

import io

import pytest
import torch
import torch.nn.functional as F
from hard import Ridge
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.solvers.banded import banded, bandwidth

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@given(size=st.integers(8, 40), reach=st.integers(0, 3), batch=st.integers(1, 3))
def test_a_banded_matrix_is_found_from_its_products_and_no_other(size, reach, batch):
    root = torch.randn(batch, size, size).double().tril().triu(-reach)
    matrix, v = root @ root.mT + torch.eye(size), torch.randn(batch, size).double()

    def product(v):
        return (matrix @ v[..., None])[..., 0]

    assert bandwidth(product, v) == reach
    torch.testing.assert_close(banded(product, v, reach)(v), torch.linalg.solve(matrix, v))
    matrix[-1, 1, -2] = matrix[-1, -2, 1] = 1e-3
    assert banded(product, v, reach) is None


def smoother(y, theta, periodic=False):
    def lower(x):
        bends = x.roll(1) - 2 * x + x.roll(-1) if periodic else x.diff(2)
        return (x - y).square().sum() + theta.exp() * bends.square().sum()

    return BilevelProblem(lower, lambda x: x.square().sum(), y, mu=2.0, upper_lipschitz=2.0)


@pytest.mark.parametrize(
    ("size", "periodic", "most"), [(400, False, 80), (1500, False, 80), (400, True, 1500)]
)
def test_a_stiff_smoother_is_solved_directly_at_any_size(size, periodic, most):
    y, eye = torch.randn(size).double(), torch.eye(size).double()
    problem = smoother(y, torch.tensor(14.0).double(), periodic)
    bends = eye.roll(1, 0) - 2 * eye + eye.roll(-1, 0) if periodic else eye.diff(2, 0)
    exact = torch.linalg.solve(eye + torch.tensor(14.0).double().exp() * bends.T @ bends, y)
    torch.testing.assert_close(problem.solve(1e-6).x, exact, atol=1e-6, rtol=0)
    assert problem.work < most


def test_a_banded_factor_resumes_bit_for_bit():
    def run(cut):
        y, theta = torch.linspace(0, 9, 200).sin(), torch.tensor(8.0, requires_grad=True)
        problem, optimizer = smoother(y, theta), MAIDOptimizer([theta])
        optimizer.step(lambda: problem.solve(optimizer.eps))
        if cut:
            torch.save(problem.state_dict(), file := io.BytesIO())
            problem = smoother(y, theta)
            problem.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        return optimizer.step(lambda: problem.solve(optimizer.eps)), optimizer.work

    assert run(cut=True) == run(cut=False)


def test_a_dense_hessian_is_inverted_once_solves_have_cost_as_much():
    case = Ridge.random(0, 400, 1e8, rotated=True)
    problem = case.problem()
    assert problem.solve(1e-5).converged
    assert problem.work < 4 * 400


PRODUCTS = {
    "matmul": lambda a, x: a @ x[:, 0],
    "mm": lambda a, x: torch.sparse.mm(a, x)[:, 1] if a.layout != torch.strided else (a @ x)[:, 1],
    "transposed": lambda a, x: x[:, 0] @ a.t(),
    "both ways": lambda a, x: a @ (a.T @ (a @ x[:, 0])) / 10,
    "linear": lambda a, x: F.linear(a, x.T, x[0])[:, 0],
}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.on_sparse = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(getattr(v, "layout", torch.strided) != torch.strided for v in args):
            self.on_sparse.add(func.overloadpacket.__name__)
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_matrix_is_converted_once_and_gives_what_a_dense_one_does(name, layout):
    if (name, layout) == ("both ways", torch.sparse_csr):
        layout = torch.sparse_coo  # PyTorch has no `.T` for it.
    dense, y = torch.rand(30, 20) * (torch.rand(30, 20) < 0.2), torch.randn(30)
    sparse = dense.to_sparse(layout=layout)

    def problem(a):
        return BilevelProblem(
            lambda x: (PRODUCTS[name](a, x) - y).square().sum() + x.square().sum(),
            lambda x: PRODUCTS[name](a, x).sum(),
            torch.zeros(20, 2),
            mu=2.0,
            upper_lipschitz=0.0,
        )

    (ours := problem(sparse)).solve(0.1)
    with Operators() as seen:
        found = ours.solve(1e-10)
    assert not seen.on_sparse & {"_to_copy", "_to_sparse_csr", "_to_dense", "_coalesce"}
    assert found.loss == pytest.approx(problem(dense).solve(1e-10).loss, abs=1e-8)
    for a in (sparse, dense):
        a.mul_(2)
    assert ours.solve(1e-10).loss == pytest.approx(problem(dense).solve(1e-10).loss, abs=1e-8)


def test_a_large_constant_that_changes_between_solves_is_widened_anew():
    y = torch.ones(2**14)
    problem = BilevelProblem(lambda x: (x - y).square().mean(), torch.sum, torch.zeros(1), mu=2.0)
    for value in (1, 2):
        y.numpy()[:] = value  # PyTorch does not see this.
        assert problem.solve(1e-9).loss == pytest.approx(value)
