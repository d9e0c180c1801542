from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from maid_torch.solvers import conjugate_gradient, fista, lbfgs


def system(seed, condition, dtype=torch.float64, device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    basis = torch.linalg.qr(torch.randn(4, 20, 20, generator=generator, dtype=torch.float64)).Q
    spectrum = torch.logspace(0, np.log10(condition), 20, dtype=torch.float64)
    rhs = torch.randn(4, 20, generator=generator, dtype=torch.float64)
    return (basis * spectrum @ basis.mT).to(device, dtype), rhs.to(device, dtype)


def solve(solver, matrix, rhs, **options):
    def product(v, rows):
        return (matrix @ v[..., None])[..., 0]

    options = {"mu": 1.0, "tolerance": 1e-8} | options
    if solver is conjugate_gradient:
        return solver(product, rhs, **options)
    return solver(lambda x, rows: product(x, rows) - rhs, torch.zeros_like(rhs), **options)


every_solver = pytest.mark.parametrize("solver", [fista, lbfgs, conjugate_gradient])


@pytest.mark.slow
@every_solver
@given(seed=st.integers(0, 1000), condition=st.sampled_from([1, 10, 1000]))
def test_matches_a_dense_solve(solver, device, seed, condition):
    matrix, rhs = system(seed, condition, device=device)
    result = solve(solver, matrix, rhs)
    assert result.status == "converged"
    assert (result.x - torch.linalg.solve(matrix, rhs)).norm(dim=1).max() <= 1e-8
    true = ((matrix @ result.x[..., None])[..., 0] - rhs).norm(dim=1)
    torch.testing.assert_close(result.residual, true, atol=1e-14, rtol=1e-6)


@pytest.mark.parametrize("solver", [fista, lbfgs])
@pytest.mark.parametrize(
    ("energy", "slope"),
    [
        (lambda x: 50 * np.sqrt(x**2 + 1e-2), lambda x: 50 * x / (x * x + 1e-2).sqrt()),
        (lambda x: np.exp(4 * x), lambda x: 4 * (4 * x).exp()),
    ],
    ids=["kink", "overflow"],
)
def test_stiff_energies_match_scipy(solver, energy, slope):
    y = torch.tensor([[300.0, -2.0, 0.1], [60.0, 45.0, -70.0]], dtype=torch.float64)
    result = solver(lambda x, rows: x - y + slope(x), -y.abs(), mu=1.0, tolerance=1e-8)
    assert result.status == "converged"
    for found, target in zip(result.x.flatten().tolist(), y.flatten().tolist(), strict=True):
        best = scipy.optimize.minimize_scalar(
            lambda x, target=target: 0.5 * (x - target) ** 2 + energy(x), (-1, 0), tol=1e-12
        )
        assert found == pytest.approx(best.x, abs=1e-4)


@pytest.mark.slow
def test_fista_is_accelerated():
    matrix, rhs = system(0, 2500)
    for run in (fista, partial(fista, lipschitz=2500.0)):
        # The bound is 2√κ · ln(1e8). Gradient descent would take κ · ln(1e8) = 46,000.
        assert solve(run, matrix, rhs).iterations < 2 * 50 * np.log(1e8)


@pytest.mark.parametrize("solver", [lbfgs, conjugate_gradient])
def test_an_exact_preconditioner_solves_in_one_step(solver):
    matrix, rhs = system(0, 1000)
    result = solve(solver, matrix, rhs, preconditioner=partial(torch.linalg.solve, matrix))
    assert (result.status, result.iterations) == ("converged", 1)


@every_solver
def test_a_zero_right_hand_side_takes_no_iteration(solver):
    matrix, rhs = system(0, 10)
    result = solve(solver, matrix, 0 * rhs, tolerance=0.0)
    assert (result.status, result.iterations) == ("converged", 0)
    assert not result.x.any()


@every_solver
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unreachable_tolerance_stalls_promptly(solver, dtype):
    result = solve(solver, *system(0, 100, dtype), tolerance=1e-30)
    assert result.status == "stalled"
    assert result.iterations < 600
    assert 0 < result.residual.max() < 1000 * torch.finfo(dtype).eps


@every_solver
def test_running_out_of_iterations_is_not_convergence(solver):
    result = solve(solver, *system(0, 1000), max_iterations=3)
    assert (result.status, result.iterations) == ("iteration limit", 3)


@every_solver
def test_a_row_of_nan_is_reported_and_spoils_no_other(solver):
    matrix, rhs = system(0, 10)
    rhs[0] = torch.nan
    result = solve(solver, matrix, rhs)
    assert result.status == "non-finite"
    assert result.residual[1:].max() <= 1e-8


@every_solver
def test_rows_do_not_affect_each_other(solver):
    matrix, rhs = system(0, 100)
    together, alone = (
        solve(solver, matrix, rhs, tolerance=0.1),
        solve(solver, matrix[:1], rhs[:1], tolerance=0.1),
    )
    torch.testing.assert_close(together.x[:1], alone.x)


@every_solver
def test_low_curvature_is_flagged_with_its_direction(solver):
    matrix, rhs = system(0, 3)
    result = solve(solver, matrix, rhs, mu=5.0)
    assert result.status != "converged"
    assert result.suspect.norm(dim=1).min() > 0
