"""A user's operator, prior, data term and loss, through training, saving and restoring."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from maid_torch import MAIDOptimizer, load_model, reconstruct, restore
from maid_torch.imaging import (
    Blur,
    ForwardOperator,
    FourierSampling,
    Reconstruction,
    Regularizer,
    TotalVariation,
    check_regularizer,
    load_reconstruction,
    save_model,
)
from maid_torch.lower.energy import Energy
from maid_torch.runtime.modules import copied
from maid_torch.training import ImageConfig, Images, image_task, load_images

CONFIG = ImageConfig(device="cpu", dtype="float64")
local = partial(pytest.warns, UserWarning, match="nothing is proved")


def blocks(count=3, side=8):
    return (
        torch.rand(count, 1, 2, 2)
        .double()
        .repeat_interleave(side // 2, 2)
        .repeat_interleave(side // 2, 3)
    )


def task(model, clean, noisy=None, **options):
    return image_task(CONFIG, Images(clean, noisy, [], 0.1, ""), model, **options)


def tv():
    model = TotalVariation()
    model.log_weight.data.fill_(-3.0)
    model.log_smoothing.data.fill_(-2.0)
    return model


class Gains(ForwardOperator):
    def __init__(self, size=8):
        super().__init__()
        self.gains = nn.Parameter(torch.linspace(0.5, 1, size))

    def forward(self, x):
        return self.gains * x

    adjoint = forward


class Robust(nn.Module):
    floor = 0.0

    def __init__(self, power=0.5):
        super().__init__()
        self.power, self.log_scale = power, nn.Parameter(torch.tensor(-1.0))

    def forward(self, predicted, observed):
        squares = (predicted - observed).square() + (2 * self.log_scale).exp()
        return squares.pow(self.power).flatten(1).sum(1)


class StudentT(Regularizer):
    concavity = math.inf

    def __init__(self):
        super().__init__()
        self.log_weight = nn.Parameter(torch.tensor(-6.0))

    def forward(self, x):
        sizes = ((x.diff(dim=d) / 0.05).square().log1p().sum((1, 2, 3)) for d in (2, 3))
        return self.log_weight.exp() * sum(sizes)


def assert_slope(build, model, parameter):
    """Against tasks that are built anew on each side."""
    problem, move = build().problem, 1e-4 * torch.randn_like(parameter)
    (z,), _ = problem.hypergradient(problem.solve(1e-8), [parameter], 1e-9)
    losses = []
    for step in (1, -2):
        parameter.data += step * move
        losses.append(build().problem.solve(1e-9).loss)
    assert problem.solve(1e-9).loss == pytest.approx(losses[1])
    assert (z * move).sum().item() == pytest.approx((losses[0] - losses[1]) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["simulated", "real", "robust"])
def test_a_learned_operator_measures_anew_unless_the_measurements_are_real(way):
    clean, fidelity = blocks(), Robust() if way == "robust" else None
    noisy = 0.7 * clean + 0.1 * torch.randn_like(clean) if way == "real" else None
    model = Reconstruction(tv(), Gains(), 0.1, fidelity=fidelity)
    assert_slope(lambda: task(model, clean, noisy), model, model.operator.gains)
    if fidelity:
        assert_slope(lambda: task(model, clean), model, fidelity.log_scale)
        assert task(model, clean).problem.solve(0.1).proved


@pytest.mark.slow
def test_a_learned_operator_takes_fresh_patches():
    config = replace(CONFIG, patches=4, patch_size=8, fresh=True)
    model = Reconstruction(tv(), Gains(), 0.1)
    problem = image_task(config, images := load_images(config), model).problem
    (optimizer := MAIDOptimizer(model.parameters(), budget=60)).minimize(problem)
    last, exact = optimizer.history[-1], image_task(config, images, model).problem.solve(1e-6).loss
    assert optimizer.history[0]["decrease"] > 0
    assert last["loss_lower"] <= exact <= last["loss_upper"]


def test_a_measurement_whose_graph_is_cut_is_not_trained_in_silence():
    class Cut(Gains):
        simulate = torch.no_grad()(Gains.simulate)

    model = Reconstruction(tv(), Cut(), 0.1)
    problem = task(model, blocks()).problem
    with pytest.raises(ValueError, match=r"autograd|graph"):
        MAIDOptimizer(model.parameters(), budget=300).minimize(problem)


@pytest.mark.parametrize(
    "operator", [None, Blur(1.0), FourierSampling(8)], ids=lambda v: type(v).__name__
)
def test_a_data_terms_derivatives_are_autograds_and_squares_are_the_default(operator):
    def squares(predicted, observed):
        return 0.5 * (predicted - observed).square().flatten(1).sum(1)

    x, v, y = torch.rand(3, 2, 1, 8, 8).double()
    plain, same, model = (
        Reconstruction(tv(), operator, 0.1, fidelity=f).double() for f in (None, squares, Robust())
    )
    torch.testing.assert_close(same(x, y), plain(x, y))
    torch.testing.assert_close(model.gradient(x, y), Energy.gradient(model, x, y))
    torch.testing.assert_close(model.hessian(x, y)(v), Energy.hessian(model, x, y)(v))
    assert (same.mu, model.mu) == (0, 0.1)
    squares.floor = 1.0
    assert same.mu == plain.mu


@pytest.mark.slow
def test_a_model_with_a_data_term_restores_as_scipy_does_and_needs_its_code(command):
    model, noisy = Reconstruction(tv(), None, 0.1, fidelity=Robust(0.6)).double(), blocks(1)
    model.fidelity.log_scale.data.fill_(-2.0)
    noisy[..., 2, 5] = 1.0
    save_model(model, "model.pt")

    def energy(v):
        x = torch.from_numpy(v).view(noisy.shape)
        return model(x, noisy).item(), Energy.gradient(model, x, noisy).flatten().numpy()

    exact = scipy.optimize.minimize(energy, noisy.flatten(), jac=True).x.reshape(1, 8, 8)
    for loaded in (load(Path("model.pt"), Robust) for load in (load_model, load_reconstruction)):
        np.testing.assert_allclose(restore(loaded, noisy[0]), exact, atol=1e-3)
        with pytest.raises(ValueError, match=r"data term Robust.*squares"):
            reconstruct(loaded, noisy, Blur(1.0), weight=1.0)
    for load in (load_model, load_reconstruction):
        with pytest.raises(ValueError, match="data term Robust"):
            load("model.pt")
    np.save("noisy.npy", noisy[0, 0])
    command("restore", "model.pt", "noisy.npy", "--out", "out", "--code", __file__)
    np.testing.assert_allclose(np.load("out/noisy.npy"), exact[0], atol=1e-3)


def test_a_data_term_of_the_same_name_with_other_values_is_refused():
    def term(weight):
        return lambda predicted, observed: weight * (predicted - observed).square().sum((1, 2, 3))

    save_model(Reconstruction(StudentT(), Gains(5), fidelity=term(1)), "model.pt")
    loaded = load_reconstruction("model.pt", [StudentT, Gains, term(2), right := term(1)])
    assert (loaded.fidelity, len(loaded.operator.gains)) == (right, 5)
    with pytest.raises(ValueError, match="other values"):
        load_model("model.pt", [StudentT, term(2)])


@pytest.mark.slow
def test_a_prior_that_is_not_convex_works_everywhere_and_says_that_nothing_is_proved(command):
    check_regularizer(StudentT)
    clean, model = blocks(4, 24), Reconstruction(StudentT())
    built = task(model, clean)
    (optimizer := MAIDOptimizer(model.parameters(), budget=600)).minimize(built.problem)
    assert optimizer.history[0]["decrease"] > 0
    assert not any(record["proved"] for record in optimizer.history)
    save_model(model.regularizer, "model.pt")
    loaded, noisy = load_model("model.pt", StudentT), clean[0] + 0.1 * torch.randn(1, 24, 24)
    with local():
        assert (restore(loaded, noisy) - clean[0]).norm() < 0.6 * (noisy - clean[0]).norm()
    with local():
        blurred = Blur(1.0).double()(clean[:1])
        sharp = reconstruct(loaded, blurred, Blur(1.0).double(), weight=0.01).image
    assert (sharp - clean[0]).norm() < (blurred - clean[0]).norm()
    Path("clean").mkdir()
    np.save("clean/0.npy", clean[0, 0])
    for words in (["evaluate", "--data", "clean"], ["restore", "clean", "--out", "out"]):
        assert "nothing is proved" in command(words[0], "model.pt", *words[1:], "--code", __file__)


def test_a_denoisers_learned_weight_is_not_lost_by_load_model():
    model, noisy = Reconstruction(tv(), weight=5.0), torch.rand(1, 8, 8)
    save_model(model, "model.pt")
    torch.testing.assert_close(restore(load_model("model.pt"), noisy), restore(model, noisy))


@pytest.mark.slow
def test_a_loss_on_features_is_proved_only_with_its_constant():
    features, clean, model = nn.Conv2d(1, 2, 3).double(), blocks(), Reconstruction(tv())

    def loss(restored, clean):
        return (features(restored) - features(clean)).square().sum((1, 2, 3))

    constant = 2 * features.weight.abs().sum((1, 2, 3)).square().sum().item()
    proved, estimated = (
        task(model, clean, loss=loss, loss_lipschitz=c).problem.solve(1e-4)
        for c in (constant, None)
    )
    assert (proved.proved, estimated.proved) == (True, False)
    assert estimated.loss == pytest.approx(loss(proved.x, clean).mean().item(), rel=1e-2)
    assert_slope(lambda: task(model, clean, loss=loss), model, model.regularizer.log_weight)
    with pytest.raises(ValueError, match="above `loss_lipschitz`"):
        task(model, clean, loss=loss, loss_lipschitz=constant / 100)


@pytest.mark.parametrize("name", ["fidelity", "loss"])
@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b: (a - b).square().sum(), "one value a sample"),
        (lambda a, b: (a - b.mean(0)).square().sum((1, 2, 3)), "depends on the others"),
        (lambda a, b: (a - b - 9).log().sum((1, 2, 3)), "not finite"),
    ],
)
def test_a_bad_data_term_or_loss_is_named(name, function, fault):
    model = Reconstruction(tv(), fidelity=function if name == "fidelity" else None)
    with pytest.raises(ValueError, match=f"`{name}` .*{fault}"):
        task(model, blocks(), loss=function if name == "loss" else None)


def test_a_floor_that_does_not_hold_is_refused():
    with pytest.raises(ValueError, match="below its `floor`"):
        task(Reconstruction(tv(), None, 0.1, fidelity=Robust(0.1)), blocks())


class Styled(Regularizer):
    def __init__(self, style):
        super().__init__()
        self.conv, self.other = nn.Conv2d(1, 2, 3), nn.Conv2d(1, 2, 3)
        self.smoothing, self.style = nn.Parameter(torch.tensor(-4.0)), style
        self.kernel = torch.ones(1, 1, 2, 2)
        self.register_buffer("phase", torch.tensor(1j))
        self.register_buffer("limit", torch.tensor(math.inf))
        self.register_buffer("one", torch.ones(()), persistent=False)
        root = lambda z, m=self: (z.square() + m.smoothing.exp()).sqrt()  # noqa: E731
        self.activations = [partial(lambda z: root(z) * self.smoothing.exp())]
        if style == "shared":
            self.other.weight = self.conv.weight
        if style == "normalised":
            parametrizations.weight_norm(self.conv)
            nn.utils.weight_norm(self.other)
        if style == "parametrised":
            parametrize.register_parametrization(self, "smoothing", nn.Tanh())
            parametrizations.orthogonal(self.conv)

    def forward(self, x):
        x = nn.functional.conv2d(x, self.kernel) * self.phase.imag * self.one
        z = self.conv(x) + self.other(x)
        return self.activations[0](z.clamp(max=self.limit)).sum((1, 2, 3))


@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize(
    "style",
    ["shared", "normalised", "parametrised", torch.tanh],
    ids=lambda v: getattr(v, "__name__", v),
)
def test_ordinary_styles_pass_the_check_and_are_copied_and_loaded_whole(style):
    check_regularizer(model := Styled(style))
    x, twin, blank = torch.rand(2, 1, 8, 8), copied(model), Styled(style)
    before = twin(x)
    for parameter in model.parameters():
        parameter.data += 0.1
    save_model(model, "model.pt")
    torch.testing.assert_close(load_model("model.pt", blank)(x), model(x))
    assert torch.equal(twin(x), before)
    assert not torch.allclose(before, model(x))
