"""The ridge whose thresholds a network sets: its derivatives, its curvature, and its uses."""

from pathlib import Path

import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from runs import ROOT, history, summary

from maid_torch import BilevelProblem, Energy, argmin, imaging, load_model, reconstruct, restore
from maid_torch.imaging import AdaptiveRidge, Reconstruction, WeaklyConvexRidge
from maid_torch.imaging.model_file import packaged_path
from maid_torch.imaging.ridges import compiled

SHIPPED = "photo-grey-adaptive"


def wild(experts=16, size=3, spread=1.0, **options):
    """A small model whose thresholds reach over their whole range."""
    model = AdaptiveRidge(experts, size, width=8, depth=2, **options).double()
    for weights in model.network.parameters():
        weights.data.normal_(0, spread)
    return model


def decibels(x, clean):
    return -10 * (x - clean).square().mean().log10().item()


def photograph(side=96):
    return torch.tensor(skimage.data.camera()[None, 80 : 80 + side, 180 : 180 + side] / 255).float()


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["compiled", "portable"])
@given(
    rows=st.integers(3, 40), columns=st.integers(3, 60), channels=st.sampled_from([1, 3]),
    learn_filters=st.booleans(),
)  # fmt: skip
def test_the_closed_forms_are_autograds(loop, rows, columns, channels, learn_filters):
    torch.manual_seed(rows)
    model = wild(size=5, spread=0.3, channels=channels).requires_grad_(learn_filters)
    model.network.requires_grad_()
    x, guide, v = 0.2 * torch.randn(3, 2, channels, rows, columns, dtype=torch.float64)
    learned = [weights for weights in model.parameters() if weights.requires_grad]

    def derivatives(kind):
        data = model.prepare(guide)
        mixed = torch.autograd.grad(slope := kind.slope(model, x, v, *data), learned)
        product = kind.hessian(model, x, *data)(v)
        values = kind.without_graph(model, x, *data)
        return values, kind.gradient(model, x, *data), product, slope, *mixed

    with pytest.MonkeyPatch.context() as patch:
        if loop == "portable":
            patch.setattr(compiled, "libraries", lambda *kind: {})
        ours = derivatives(AdaptiveRidge)
    torch.testing.assert_close(ours, derivatives(Energy), rtol=1e-7, atol=1e-9)


def test_a_threshold_is_the_plain_model_at_another_noise_level():
    model, x = wild(), torch.rand(1, 1, 9, 12).double()
    plain = WeaklyConvexRidge(16, 3, sigma=0.25).double()
    plain.load_state_dict(model.state_dict(), strict=False)
    torch.testing.assert_close(model(x, torch.full((1, 16, 5, 6), 2.5).double()), plain(x))


@pytest.mark.slow
@given(
    seed=st.integers(0, 99), spread=st.sampled_from([0.1, 1, 100]), rows=st.integers(2, 9),
    contrast=st.floats(0, 0.5), channels=st.sampled_from([1, 3]),
)  # fmt: skip
def test_the_least_eigenvalue_is_above_mu_for_any_weights(seed, spread, rows, contrast, channels):
    torch.manual_seed(seed)
    energy = Reconstruction(wild(spread=spread, channels=channels))
    x, y = contrast * torch.randn(2, 1, channels, rows, 7).double()
    data = [item.detach() for item in energy.prepare(y)]
    hessian = torch.autograd.functional.hessian(lambda x: energy(x, *data), x, vectorize=True)
    assert energy.mu == pytest.approx(0.01)
    assert torch.linalg.eigvalsh(hessian.view(x.numel(), -1))[0] >= energy.mu


@pytest.mark.slow
def test_thresholds_that_put_every_response_where_it_bends_down_come_near_mu_and_not_below():
    model, x = load_model(SHIPPED).double(), torch.rand(1, 1, 12, 12).double()
    ridges = model.ridges()
    u = ridges.responses(x).detach().abs()
    fades = ridges.spelt_out[2].shapes.detach()
    thresholds = torch.nn.functional.avg_pool2d(u, 2) * fades / 0.3
    product = model.hessian(x, thresholds)
    hessian = torch.cat([product(v.view(x.shape)) for v in torch.eye(144).double()]).view(144, 144)
    assert -model.concavity <= torch.linalg.eigvalsh(hessian)[0] < -0.5


@pytest.mark.slow
def test_it_keeps_the_contract():
    imaging.check_regularizer(wild(spread=0.3))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.1, 0.02])
def test_at_its_start_it_is_the_model_that_it_starts_from(sigma):
    start, noisy = load_model("photo-grey"), photograph(24) + sigma * torch.randn(1, 24, 24)
    model = AdaptiveRidge(width=8, depth=1, sigma=sigma)
    torch.nn.init.normal_(model.network.last.weight)
    model.start_from(start)
    assert (model.prepare(noisy[None])[0] == 1).all()
    for exact in (True, False):
        ours, theirs = (restore(m, noisy, sigma=sigma, exact=exact) for m in (model, start))
        torch.testing.assert_close(ours, theirs, atol=sigma / 100, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [torch.fliplr, torch.flipud, torch.t, torch.rot90])
def test_a_turned_image_has_the_same_energy(turn):
    model, (x, y) = wild(spread=0.3), torch.rand(2, 10, 14).double()

    def energy(x, y):
        return model(x[None, None], *model.prepare(y[None, None]))

    torch.testing.assert_close(energy(turn(x), turn(y)), energy(x, y), rtol=1e-5, atol=0)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (7, 6), (20, 21)])
@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e12, 3e38])
def test_thresholds_are_finite_and_positive_for_any_image(shape, size):
    guides = size * torch.stack([torch.ones(1, *shape), 2 * torch.rand(1, *shape) - 1])
    (thresholds,) = load_model(SHIPPED).prepare(guides)
    assert thresholds.shape == (2, 96, *((side + 1) // 2 for side in shape))
    assert ((thresholds > 0.08) & (thresholds < 12.2)).all()


@pytest.mark.slow
def test_a_derivative_in_the_noisy_image_goes_through_the_thresholds():
    energy = Reconstruction(wild(spread=0.2, concavity=0.5).requires_grad_(False))
    y, direction, probe = 0.1 * torch.randn(3, 1, 1, 6, 6).double()

    def response(y):
        return (argmin(energy, y.detach(), (y,), mu=energy.mu, eps=1e-11) * probe).sum()

    (slope,) = torch.autograd.grad(response(y.requires_grad_()), y)
    ahead, behind = (response(y.detach() + step * direction) for step in (1e-5, -1e-5))
    assert (slope * direction).sum().item() == pytest.approx((ahead - behind).item() / 2e-5, 1e-4)


def test_thresholds_that_are_missing_or_of_another_image_are_refused():
    model, x = wild(), torch.rand(1, 1, 8, 8).double()
    with pytest.raises(TypeError, match="needs its thresholds"):
        model(x)
    for method in (model.forward, model.gradient):
        with pytest.raises(ValueError, match="guide of the images' own shape"):
            method(x, *model.prepare(x[..., :4]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("adaptive --start tv.pt", "is a TotalVariation, not a wcrr"),
        ("adaptive --start photo-grey --color", "channels = 1, not 3"),
        (f"adaptive --start {SHIPPED} --width 16", "width = 96, not 16"),
        ("adaptive --width 12", "multiple of 8"),
        (f"wcrr --start {SHIPPED}", "AdaptiveRidge, not a plain wcrr"),
        (f"deblur --start {SHIPPED}", "AdaptiveRidge, not a plain wcrr"),
    ],
)
def test_a_start_that_does_not_fit_is_named(command, small, line, words):
    imaging.save_model(imaging.TotalVariation(), "tv.pt")
    assert words in command("train", *line.split(), *small, code=2)
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.draws
def test_training_gains_on_its_start_with_a_proof_and_draws_the_thresholds(command, small):
    imaging.save_model(WeaklyConvexRidge(8, 3, concavity=0.5), "start.pt")
    flags = "--start start.pt --width 8 --depth 1 --patches 32 --budget 150 --no-learn-filters"
    assert "against the model that it started" in command(
        "train", "adaptive", *small, *flags.split()
    )
    found = summary(run := "runs/adaptive-1")
    assert found["proved"]
    assert history(run)[0]["decrease"] > 0
    assert found["psnr_restored"] > found["psnr_start"] + 0.5
    assert Path(run, "thresholds.png").stat().st_size > 10_000
    assert torch.equal(load_model(run).raw_kernels, load_model("start.pt").raw_kernels)


@pytest.mark.parametrize("samples", [64, 72])
def test_no_check_or_solve_prepares_more_than_a_chunk(samples):
    """72 is also the number of a layer's weights, which must not pass for one for each sample."""
    model, sizes, y = wild(8, spread=0.1, concavity=0.5), [], torch.rand(samples, 1, 6, 6).double()
    prepare = model.prepare
    model.prepare = lambda guide: sizes.append(len(guide)) or prepare(guide)
    problem = BilevelProblem(
        Reconstruction(model), lambda x, y: x.square().sum((1, 2, 3)), y, y, mu=0.5,
        upper_lipschitz=2.0, chunk_size=16,
    )  # fmt: skip
    assert problem.solve(0.1).converged
    assert max(sizes) == 16


def test_stored_weights_mean_what_they_did():
    model = load_model(ROOT / "tests/data/format-4").double()
    x = torch.arange(120.0).double().view(1, 1, 10, 12).square().sin() / 5
    assert model(x, *model.prepare(x.flip(2))).item() == pytest.approx(1.7538552111858912, 1e-9)


@pytest.mark.slow
def test_the_shipped_model_is_small_and_has_its_schedule():
    assert packaged_path(SHIPPED).stat().st_size < 10**6
    assert load_model(SHIPPED).scheduled


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_the_shipped_model_beats_the_plain_one_at_any_level(sigma):
    noisy = (clean := photograph()) + sigma * torch.randn(1, 96, 96)
    ours, theirs = (restore(m, noisy, sigma=sigma, exact=False) for m in (SHIPPED, "photo-grey"))
    assert decibels(ours, clean) > decibels(theirs, clean) + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["shot", "rician", "camera"])
def test_the_shipped_model_takes_every_kind_of_noise(noise):
    clean, white = photograph(), torch.randn(2, 1, 96, 96)
    noisy = {
        "shot": torch.poisson(40 * clean) / 40,
        "rician": (clean + 0.08 * white[0]).hypot(0.08 * white[1]),
        "camera": clean + 0.3 * imaging.Blur(0.8)(white)[0],
    }[noise]
    ours, theirs = (restore(m, noisy, noise=noise, exact=False) for m in (SHIPPED, "photo-grey"))
    assert decibels(ours, clean) > max(decibels(noisy, clean) + 1, decibels(theirs, clean) - 0.3)


@pytest.mark.slow
def test_the_shipped_model_takes_a_volume():
    clean = torch.stack([photograph(24)[0].roll(i // 4, 1) for i in range(12)])
    noisy = clean + 0.1 * torch.randn_like(clean)
    whole, apart = (
        restore(SHIPPED, noisy, sigma=0.1, exact=False, volume=volume) for volume in (True, False)
    )
    assert decibels(whole, clean) > decibels(apart, clean) + 0.5


@pytest.mark.slow
def test_as_a_prior_its_guide_is_the_plain_models_reconstruction(monkeypatch):
    clean, blur, guides, prepare = (
        photograph(48)[None],
        imaging.Blur(1.0),
        [],
        AdaptiveRidge.prepare,
    )
    blurred = blur(clean) + 0.01 * torch.randn_like(clean)
    monkeypatch.setattr(AdaptiveRidge, "prepare", lambda m, v: guides.append(v) or prepare(m, v))
    ours, theirs = (
        reconstruct(m, blurred, blur, weight=0.15).image for m in (SHIPPED, "photo-grey")
    )
    (guide,) = guides
    assert (guide * theirs.mean() / guide.mean() - theirs).norm() < (blurred - theirs).norm() / 3
    assert decibels(ours, clean) > max(decibels(theirs, clean) - 0.3, decibels(blurred, clean) + 1)
