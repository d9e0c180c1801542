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
from maid_torch.solvers.banded import banded, pattern
from maid_torch.solvers.dense import dense

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@given(size=st.integers(8, 40), reach=st.integers(0, 3), batch=st.integers(1, 3))
def test_a_banded_matrix_is_found_from_its_products_and_no_other(size, reach, batch):
    root = torch.randn(batch, size, size).double().tril().triu(-reach)
    matrix, v = root @ root.mT + torch.eye(size), torch.randn(batch, size).double()

    def product(v):
        return (matrix @ v[..., None])[..., 0]

    assert pattern(product, v)[0] == reach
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


@given(size=st.integers(2, 9), stride=st.integers(1, 4), flat=st.booleans())
def test_independent_columns_are_found_and_inverted_apart(size, stride, flat):
    roots = torch.randn(2, stride, size, size - flat).double()
    blocks = roots @ roots.mT + (not flat) * torch.eye(size)
    matrix = torch.einsum("bsij,st->bisjt", blocks, torch.eye(stride).double())
    matrix = matrix.reshape(2, size * stride, -1)

    def products(v):
        return (matrix @ v[..., None])[..., 0]

    rhs = products(torch.randn(2, size * stride).double())
    assert pattern(products, rhs)[1] == stride
    torch.testing.assert_close(products(dense(products, rhs, stride)(rhs)), rhs, atol=1e-6, rtol=0)


class Unmappable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(x.detach().numpy().copy())

    @staticmethod
    def backward(ctx, gradient):
        return Unmappable.apply(gradient)


def test_a_ridge_with_many_outputs_is_solved_in_blocks_of_products_where_vmap_can():
    a = torch.randn(300, 120).double() * torch.logspace(0, 3, 120) @ torch.randn(120, 120).double()
    b, work = torch.randn(300, 8).double(), []
    exact = torch.linalg.solve(a.T @ a + torch.eye(120), a.T @ b)
    for passed in (lambda x: x, Unmappable.apply):
        problem = BilevelProblem(
            lambda x, passed=passed: (a @ passed(x) - b).square().sum() + x.square().sum(),
            lambda x: x.square().sum(),
            torch.zeros(120, 8).double(),
            mu=2.0,
        )
        torch.testing.assert_close(problem.solve(1e-5).x, exact, atol=1e-5, rtol=0)
        work.append(problem.work)
        saved = problem.state_dict()
        problem.load_state_dict(saved)
        assert problem.state_dict()["paces"][0][0][1].shape == (8, 120, 120)
    assert work[0] < work[1] - 80 < 120 * 8 / 2


def test_a_large_constant_that_numpy_changes_between_solves_is_widened_anew():
    target = torch.ones(2**14)
    problem = BilevelProblem(
        lambda x: (x - target).square().sum(), lambda x: x.mean(), torch.zeros(2**14), mu=2.0
    )
    assert problem.solve(1e-9).loss == pytest.approx(1)
    target.numpy()[:] = 3
    assert problem.solve(1e-9).loss == pytest.approx(3)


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


@pytest.mark.slow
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
