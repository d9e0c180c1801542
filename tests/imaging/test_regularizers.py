import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from maid_torch import Energy, imaging
from maid_torch.imaging.cosine import diagonal_operator, periodic_operator, power_spectra

MAKERS = {
    "isotropic": lambda **k: imaging.TotalVariation(**k),
    "anisotropic": lambda **k: imaging.TotalVariation(False, **k),
    "foe": lambda **k: imaging.FieldOfExperts(4, 7, **k),
    "free foe": lambda **k: imaging.FieldOfExperts(3, 3, normalize=False, min_smoothing=0.0, **k),
    "crr": lambda **k: imaging.ConvexRidge((2, 3, 5), 3, **k),
    "symmetric crr": lambda **k: imaging.ConvexRidge((3, 8), 5, symmetric=True, **k),
    "icnn": lambda **k: imaging.InputConvexNetwork(3, 3, **k),
    "wcrr": lambda **k: imaging.WeaklyConvexRidge(16, 5, **k),
}
every_regularizer = pytest.mark.parametrize("name", MAKERS)


def shaken(name, seed=0, channels=1, amount=1.0):
    """Return a regulariser whose weights are far from their start."""
    torch.manual_seed(seed)
    model = MAKERS[name](channels=channels, sigma=0.2).double()
    with torch.no_grad():
        for weights in model.parameters():
            weights += amount * torch.randn_like(weights)
    return model


def assert_close(found, expected, tolerance):
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.slow
@every_regularizer
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-3)])
@given(seed=st.integers(0, 99), channels=st.sampled_from([1, 3]), height=st.integers(5, 12))
def test_closed_forms_agree_with_autograd(device, name, dtype, tolerance, seed, channels, height):
    model = shaken(name, seed, channels).to(device, dtype)
    x, v = 0.05 * torch.randn(2, 3, channels, height, 9).to(device, dtype)
    assert_close(model.gradient(x), Energy.gradient(model, x), tolerance)
    assert_close(model.hessian(x)(v), Energy.hessian(model, x)(v), tolerance)
    tuned, plain = (
        torch.cat([g.flatten() for g in torch.autograd.grad(slope, list(model.parameters()))])
        for slope in (model.slope(x, v), Energy.slope(model, x, v))
    )
    assert_close(tuned, plain, tolerance)


@every_regularizer
@given(seed=st.integers(0, 99), contrast=st.sampled_from([0.0, 1e-3, 0.03, 1.0]))
def test_is_as_convex_as_it_says_whatever_the_weights(name, seed, contrast):
    model = shaken(name, seed, amount=2.0)
    x = contrast * torch.randn(1, 1, 6, 6, dtype=torch.float64)
    hessian = Energy.hessian(model, x.expand(36, -1, -1, -1))(torch.eye(36).to(x).view(36, 1, 6, 6))
    eigenvalues = torch.linalg.eigvalsh(hessian.view(36, 36))
    assert eigenvalues[0] >= -model.concavity - 1e-12 * eigenvalues[-1]


@every_regularizer
@pytest.mark.parametrize("contrast", [0.0, 0.05])
def test_is_twice_differentiable(name, contrast):
    model = shaken(name, amount=0.3)
    x, v = torch.randn(2, 1, 1, 6, 6, dtype=torch.float64)
    x, step = contrast * x, 1e-7 * v
    slope = (model(x + step) - model(x - step)).item() / 2e-7
    assert slope == pytest.approx((model.gradient(x) * v).sum().item(), rel=1e-5, abs=1e-8)
    for side in (1, -1):
        change = side * (model.gradient(x + side * step) - model.gradient(x)) / 1e-7
        assert_close(model.hessian(x)(v), change, 1e-3)


@every_regularizer
def test_sigma_rescales_the_energy(name):
    model, x = shaken(name), torch.rand(2, 1, 8, 8, dtype=torch.float64)
    before = model(x)
    model.sigma *= 3
    torch.testing.assert_close(model(3 * x), 9 * before)


@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_is_its_formula(isotropic):
    image = np.random.default_rng(0).random((5, 7))
    down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, append=image[:, -1:])
    groups = [down**2 + across**2] if isotropic else [down**2, across**2]
    expected = np.exp(-5) * np.sqrt(np.array(groups) + np.exp(-10)).sum()
    assert imaging.TotalVariation(isotropic).double()(
        torch.tensor(image)[None, None]
    ).item() == pytest.approx(expected)


def test_field_of_experts_is_its_formula():
    model, image = (
        imaging.FieldOfExperts().double().requires_grad_(False),
        np.random.default_rng(0).random((9, 11)),
    )
    assert sum(weights.numel() for weights in model.parameters()) == 1531
    kernels = model.kernels()[:, 0].numpy()
    np.testing.assert_allclose(kernels.sum((1, 2)), 0, atol=1e-12)
    np.testing.assert_allclose((kernels**2).sum((1, 2)), 1)
    responses = np.array([scipy.ndimage.correlate(image, k, mode="mirror") for k in kernels])
    expected = 0.1 / 30 * np.sqrt(responses**2 + (0.003 + np.exp(-6)) ** 2).sum()
    assert model(torch.tensor(image)[None, None]).item() == pytest.approx(expected)


def test_field_of_experts_weights_a_kernels_frequencies_by_the_root_of_the_laplacian():
    model = imaging.FieldOfExperts(1, 5).requires_grad_(False)
    halves = np.sin(np.arange(5) * np.pi / 10)
    raw = model.raw_kernels[0, 0].numpy()
    expected = scipy.fft.idctn(np.hypot(halves[:, None], halves) * scipy.fft.dctn(raw))
    np.testing.assert_allclose(
        model.kernels()[0, 0], expected / np.linalg.norm(expected), atol=1e-6
    )


def test_convex_ridge_composes_its_layers():
    model, x = (
        imaging.ConvexRidge((4, 8, 64), 5, symmetric=False).double(),
        torch.rand(1, 1, 13, 13).double(),
    )
    first, second, third = model.layers
    chain = x
    for layer in (first - first.mean((2, 3), keepdim=True), second, third):
        chain = torch.nn.functional.conv2d(chain, layer)
    ratios = chain.flatten() / (model.kernels() * x).sum((1, 2, 3))
    assert model.kernels().shape == (64, 1, 13, 13)
    y = torch.rand_like(x)
    other = y
    for layer in (first - first.mean((2, 3), keepdim=True), second, third):
        other = torch.nn.functional.conv2d(other, layer)
    torch.testing.assert_close(other.flatten(), ratios * (model.kernels() * y).sum((1, 2, 3)))


def test_the_cosine_basis_is_scipys():
    v, diagonal = torch.rand(2, 1, 1, 6, 9, dtype=torch.float64)
    expected = scipy.fft.idctn(diagonal.numpy() * scipy.fft.dctn(v.numpy()))
    np.testing.assert_allclose(diagonal_operator(diagonal)(v), expected)
    kernel = np.random.default_rng(0).random((3, 3))
    power = abs(np.fft.fft2(kernel, (12, 18))) ** 2
    expected = (power + np.roll(power[:, ::-1], 1, 1))[:6, :9] / 2
    np.testing.assert_allclose(
        power_spectra(torch.tensor(kernel)[None, None], 6, 9)(torch.ones(1, 1).double())[0, 0],
        expected,
    )


@pytest.mark.parametrize("shape", [(7, 9), (8, 10), (1, 6)])
def test_the_periodic_operator_is_the_same_filter_and_positive_definite(shape):
    v = torch.rand(2, 1, *shape, dtype=torch.float64)
    down, across = (2 - 2 * torch.cos(torch.arange(n).double() * torch.pi / n) for n in shape)
    diagonal = 1 + down[:, None] + across
    if shape == (7, 9):  # An even side has a wave above the highest cosine.
        expected = 5 * v - sum(v.roll(shift, axis) for shift in (1, -1) for axis in (2, 3))
        torch.testing.assert_close(periodic_operator(diagonal)(v), expected)
    impulses = torch.eye(diagonal.numel()).double().view(-1, 1, *shape)
    matrix = periodic_operator(diagonal * (0.1 + v[0, 0]))(impulses).flatten(1)
    torch.testing.assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] >= 0.1


@every_regularizer
def test_a_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=r"\(B, 1, H, W\), not \(2, 3, 8, 8\)"):
        shaken(name)(torch.zeros(2, 3, 8, 8))


def test_autograds_derivatives_are_right_in_inference_mode():
    model, (x, v) = shaken("icnn"), torch.randn(2, 1, 1, 6, 6, dtype=torch.float64)
    expected = model.gradient(x), model.hessian(x)(v)
    with torch.inference_mode():
        torch.testing.assert_close((model.gradient(x + 0), model.hessian(x + 0)(v + 0)), expected)
