import numpy as np
import pytest
import scipy.ndimage
import skimage.metrics
import torch
from hypothesis import given
from hypothesis import strategies as st

from maid_torch import Energy, imaging
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.losses import make_loss
from maid_torch.imaging.metrics import psnr, ssim
from maid_torch.imaging.operators import Identity, check_adjoint


def fourier():
    operator = imaging.FourierSampling(6, learn=True)
    operator.pattern.data = (torch.rand(6, 6) - 0.4).clamp(min=0)
    return operator


def through_numpy():
    return imaging.LinearOperator(
        lambda x: torch.from_numpy(x.cpu().numpy().cumsum(3)).to(x),
        lambda y: torch.from_numpy(y.cpu().numpy()[..., ::-1].cumsum(3)).flip(3).to(y),
    )


every_operator = pytest.mark.parametrize(
    "make",
    [Identity, imaging.Blur, imaging.Downsampling, imaging.Inpainting, fourier, through_numpy],
)


@every_operator
@given(height=st.integers(1, 8), width=st.integers(1, 8), channels=st.sampled_from([1, 3]))
def test_the_adjoint_is_the_adjoint(device, make, height, width, channels):
    operator = make().to(device, torch.float64)
    x = torch.randn(2, channels, 2 * height, 2 * width, dtype=torch.float64).to(device)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


@pytest.mark.slow
@every_operator
def test_the_energys_closed_forms_and_its_mu_are_true(make):
    model = imaging.Reconstruction(imaging.FieldOfExperts(2, 3), make(), damping=0.01).double()
    x, v = torch.rand(2, 1, 1, 6, 6, dtype=torch.float64)
    y = model.operator.simulate(v, lambda y: y + 0.1).detach()
    torch.testing.assert_close(model.gradient(x, y), Energy.gradient(model, x, y))
    torch.testing.assert_close(model.hessian(x, y)(v), Energy.hessian(model, x, y)(v))
    tuned, plain = (
        torch.autograd.grad(slope, list(model.parameters()))
        for slope in (model.slope(x, v, y), Energy.slope(model, x, v, y))
    )
    torch.testing.assert_close(tuned, plain)
    columns = [model.hessian(x, y)(e) for e in torch.eye(36).to(x).view(36, 1, 1, 6, 6)]
    assert torch.linalg.eigvalsh(torch.stack(columns).view(36, 36))[0] >= model.mu - 1e-12
    assert model.gradient(minimise(model, y), y).norm() < 1e-3


def test_blur_is_scipys():
    image = np.random.default_rng(0).random((9, 12))
    expected = scipy.ndimage.gaussian_filter(image, 1.5, radius=5)
    np.testing.assert_allclose(imaging.Blur(1.5)(torch.tensor(image)[None, None])[0, 0], expected)


def test_a_zero_filled_image_holds_all_that_was_sampled():
    operator, x = fourier(), torch.rand(1, 1, 9, 14)
    torch.testing.assert_close(operator(operator.first_guess(x)), operator(x))


def test_a_null_space_needs_damping():
    with pytest.raises(ValueError, match="`damping`"):
        imaging.Reconstruction(imaging.TotalVariation(), imaging.Blur())


def test_a_wrong_adjoint_is_refused():
    check_adjoint(through_numpy(), torch.zeros(1, 1, 8, 8))
    for adjoint in (lambda y: y.roll(1, 3), lambda y: 2 * y.roll(-1, 3)):
        with pytest.raises(ValueError, match="adjoint does not match"):
            check_adjoint(
                imaging.LinearOperator(lambda x: x.roll(1, 3), adjoint), torch.zeros(1, 1, 8, 8)
            )


@pytest.mark.parametrize("channels", [1, 3])
def test_metrics_are_scikit_images(channels):
    clean = torch.rand(1, channels, 20, 23, dtype=torch.float64)
    x = clean + 0.1 * torch.randn_like(clean)
    a, b = clean[0].numpy(), x[0].numpy()
    assert psnr(x, clean).item() == pytest.approx(
        skimage.metrics.peak_signal_noise_ratio(a, b, data_range=1)
    )
    assert ssim(x, clean).item() == pytest.approx(
        skimage.metrics.structural_similarity(a, b, data_range=1, channel_axis=0)
    )


@pytest.mark.parametrize("name", ["squared", "robust", "psnr", "ssim"])
def test_a_losss_constant_bounds_its_hessian_closely(name):
    clean = 0.5 + 0.05 * torch.randn(1, 1, 8, 8, dtype=torch.float64)
    loss, largest = make_loss(name, clean), 0.0
    for distance in (0.0, 1e-3, 0.1):
        x = clean + distance * torch.randn_like(clean)
        hessian = torch.autograd.functional.hessian(
            lambda x: loss.function(x, clean).sum(), x, vectorize=True
        )
        largest = max(largest, torch.linalg.matrix_norm(hessian.view(64, 64), 2).item())
    assert largest * (1 - 1e-9) <= loss.lipschitz <= 2.01 * largest
    assert loss.proven == (name != "ssim")
