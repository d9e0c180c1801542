"""A regulariser of the user's own: `prepare`, its model file, and the check of its contract."""

import csv
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import finish, hypergradient
from torch import nn

from maid_torch import (
    BilevelProblem,
    Energy,
    MAIDOptimizer,
    argmin,
    imaging,
    load_model,
    reconstruct,
    restore,
)
from maid_torch.imaging import Reconstruction, Regularizer, check_regularizer, save_model
from maid_torch.imaging.regularizers import REGULARIZERS
from maid_torch.outer.parameters import Parameters
from maid_torch.runtime.files import run_python
from maid_torch.training.task import load_problem

CODE = Path(__file__).parents[2] / "problems" / "weighted_tv.py"
SCENE = torch.tensor(skimage.data.camera()[None, 100:132, 190:222] / 255).float()


class Quadratic(Regularizer):
    """Weighted squares of the differences along a row, so that denoising has a closed form."""

    def __init__(self, channels=1, sigma=0.1, size=3):
        super().__init__(channels, sigma)
        self.network, self.calls = nn.Conv2d(channels, 1, size, padding="same"), Counter()

    def prepare(self, guide):
        self.calls[len(guide), guide.dtype] += 1
        return (self.network(guide).exp()[..., 1:],)

    def forward(self, x, weights):
        return 0.5 * (weights * x.diff().square()).sum((1, 2, 3))


def exact(model, noisy):
    weights = nn.functional.conv2d(
        noisy.double(), *(p.double() for p in model.network.parameters()), padding="same"
    ).exp()[..., 1:]
    identity = torch.eye(noisy.shape[-1], dtype=torch.float64)
    d = identity.diff(dim=0)
    matrices = identity + d.T @ (weights[..., None] * d)
    return torch.linalg.solve(matrices, noisy.double()[..., None])[..., 0]


def squares(x, noisy, clean):
    return 0.5 * (x - clean).square().sum((1, 2, 3))


def denoising(dtype, count=6, **options):
    model, clean = Quadratic().to(dtype), torch.rand(count, 1, 5, 6, dtype=dtype).cumsum(3) / 6
    noisy = clean + 0.1 * torch.randn_like(clean)
    problem = BilevelProblem(
        Reconstruction(model), squares, noisy, (noisy, clean), mu=1, upper_lipschitz=1, **options
    )
    return model, problem, lambda: squares(exact(model, noisy), noisy, clean).mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"chunk_size": 4}, {"closed_form": False}])
def test_the_hypergradient_flows_through_prepare(dtype, options):
    model, problem, loss = denoising(dtype, **options)
    solution = problem.solve(1e-9)
    assert solution.proved
    assert solution.loss_lower - 1e-13 <= loss().item() <= solution.loss_upper + 1e-13
    assert solution.loss_upper - solution.loss_lower < 1e-8
    found = hypergradient(solution, Parameters([{"params": list(model.parameters())}]), 1e-9).z
    wanted = torch.cat([v.flatten() for v in torch.autograd.grad(loss(), model.parameters())])
    torch.testing.assert_close(found, wanted.double(), atol=1e-7, rtol=1e-5)


def test_prepare_runs_once_for_each_chunk_and_type_in_a_solve():
    model, problem, _ = denoising(torch.float32, chunk_size=3)
    for _ in range(2):  # The first solves are checked as well.
        problem.solve(1e-2)
    model.calls.clear()
    problem.solve(1e-9)
    noting_the_parameters = {(1, torch.float64): 1}
    assert model.calls == {(3, torch.float32): 2, (3, torch.float64): 2} | noting_the_parameters


@pytest.mark.slow
@given(seed=st.integers(0, 999), batch_size=st.sampled_from([None, 2]))
def test_the_exact_loss_never_rises_with_a_network_in_prepare(seed, batch_size):
    torch.manual_seed(seed)
    model, problem, loss = denoising(torch.float32, chunk_size=4)
    optimizer, losses = MAIDOptimizer(model.parameters(), batch_size=batch_size), [loss().item()]
    for _ in range(2):
        optimizer.step(lambda: problem.solve(optimizer.eps))
        losses.append(loss().item())
    assert losses[2] <= losses[1] < losses[0]


class Pull(Energy):
    def __init__(self, theta, samples=True):
        self.theta, self.samples = theta, samples

    def prepare(self, y):
        return self.theta.exp() * y, (self.theta.expand(len(y)) if self.samples else self.theta)

    def __call__(self, x, target, shift):
        x = x["x"] if isinstance(x, dict) else x
        return 0.5 * (x - target - shift[..., None]).square().sum(-1)


@pytest.mark.parametrize("layout", ["tensor", "dict", "one sample", "list"])
def test_any_energy_prepares_in_any_layout_and_upper_gets_the_data(layout):
    theta, y = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), torch.rand(4, 3).double()
    energy = Pull(theta, samples=layout in ("tensor", "dict"))
    x0 = {"tensor": y, "dict": {"x": y}}.get(layout, {"x": y[0]})
    data = [list(y) if layout == "list" else y]

    def upper(x, y):
        return ((x["x"] if isinstance(x, dict) else x) - y).square().sum(-1)

    x = argmin(energy, x0, data)
    torch.testing.assert_close(x if layout == "tensor" else x["x"], theta.exp() * y + theta)
    finish(MAIDOptimizer([theta]), BilevelProblem(energy, upper, x0, data, mu=1))
    assert theta.item() == pytest.approx(0, abs=1e-3)


def test_a_result_of_prepare_without_the_samples_axis_is_named():
    class Shared(Quadratic):
        def prepare(self, guide):
            return (super().prepare(guide)[0][:1],)

    y = torch.rand(4, 1, 5, 6)
    with pytest.raises(ValueError, match=r"Pull\.prepare` must .* first axis counts the samples"):
        BilevelProblem(Pull(torch.ones(()), False), lambda x, y: x.sum(1), y[:, 0, 0], y).solve(1)
    with pytest.raises(ValueError, match=r"Shared\.prepare` must .* first axis counts the samples"):
        BilevelProblem(Reconstruction(Shared()), squares, y, (y, y), mu=1).solve(1)


def test_a_reconstruction_prepares_by_itself_and_never_takes_other_data_for_prepared():
    energy, (x, y) = Reconstruction(Quadratic()), torch.rand(2, 3, 1, 5, 6)
    wanted = energy(x, *energy.prepare(y))
    for data in ([y], [y, x[..., 1:]], energy.prepare(y, x)):
        torch.testing.assert_close(energy(x, *data), wanted)
        torch.testing.assert_close(energy.gradient(x, *data), Energy.gradient(energy, x, y))


@pytest.mark.parametrize("sigma", [0.003, 0.1, 0.5])
def test_any_noise_level_is_scaled_to_the_models_also_in_tiles(sigma):
    model, noisy = (
        Quadratic().double(),
        torch.linspace(0, 1, 970).double() + sigma * torch.randn(1, 2, 970).clamp(-1.5, 1.5),
    )
    model.network.weight.data -= model.network.weight.mean()
    model.network.weight.data *= min(1, sigma / 0.1)
    gain = sigma / model.sigma
    wanted = gain * exact(model, noisy[None] / gain)[0]
    assert (restore(model, noisy, sigma=sigma) - wanted).abs().max() < 0.01 * sigma
    assert sum(model.calls.values()) > 1


class Smooth(Regularizer):
    def forward(self, x):
        return 0.03 * sum((x.diff(dim=d).square() + 1e-3).sqrt().sum((1, 2, 3)) for d in (2, 3))


def test_a_regularizer_without_weights_serves_every_function_and_command(command):
    noisy = SCENE + 0.02 * torch.randn_like(SCENE)
    error = (noisy - SCENE).norm()
    assert (restore(Smooth(), noisy, sigma=0.02) - SCENE).norm() < 0.95 * error
    found = reconstruct(Smooth(), (blur := imaging.Blur(1.0))(SCENE[None])[0], blur, weight=0.01)
    assert (found.image - SCENE).norm() < 0.8 * (blur(SCENE[None]) - SCENE).norm()
    save_model(Smooth(), "model.pt")
    Path("clean").mkdir()
    np.save("clean/a.npy", SCENE[0])
    assert "mean" in command("evaluate", "model.pt", "--data", "clean", "--code", __file__)


def test_its_own_preconditioner_is_used():
    counts = Counter()

    class Stiff(Regularizer):
        def forward(self, x):
            counts[type(self)] += 1
            return 0.5 * (torch.logspace(0, 3, x.shape[-1]) * x.square()).sum((1, 2, 3))

    class Helped(Stiff):
        def preconditioner(self, x):
            return lambda v: v / (1 + torch.logspace(0, 3, x.shape[-1]))

    for kind in (Stiff, Helped):
        wanted = SCENE / (1 + torch.logspace(0, 3, 32))
        torch.testing.assert_close(restore(kind(), SCENE, sigma=0.1), wanted, atol=1e-3, rtol=0)
    assert 5 * counts[Helped] < counts[Stiff]


def test_a_subclass_with_a_new_forward_does_not_inherit_closed_forms():
    class Doubled(imaging.TotalVariation):
        def forward(self, x):
            return 2 * super().forward(x)

    x = torch.rand(1, 1, 6, 6)
    torch.testing.assert_close(Doubled().gradient(x), 2 * imaging.TotalVariation().gradient(x))


def test_the_manuals_problem_goes_from_training_to_every_command(command, small):
    command("train", CODE, *small, "--width", 3, "--budget", 60, "--out", "run")
    noisy, code = SCENE + 0.05 * torch.randn_like(SCENE), ["--code", CODE]
    for folder, image in (("clean", SCENE), ("noisy", noisy)):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", image[0])
    refusal = command("restore", "run", "noisy", "--out", "out", code=2)
    assert "WeightedTV" in refusal
    assert "--code" in refusal
    command("restore", "run", "noisy", "--out", "out", *code)
    result = torch.tensor(np.load("out/a.npy"))
    assert (result - SCENE).norm() < 0.85 * (noisy - SCENE).norm()
    torch.testing.assert_close(
        restore(load_model("run", code=CODE), noisy, sigma="auto")[0], result, atol=1e-3, rtol=0
    )
    np.save("kernel.npy", np.ones((3, 3)))
    command("restore", "run", "noisy", "--out", "b", "--kernel", "kernel.npy", "--weight", 1, *code)
    np.save("k.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(SCENE[0]), norm="ortho"))[None])
    command("reconstruct", "mri", "k.npy", "--out", "c", "--model", "run", "--weight", 0.1, *code)
    np.testing.assert_allclose(np.load("c/k.npy"), SCENE[0], atol=1e-4)


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_evaluate_scores_what_restore_writes(command, flags):
    clean = skimage.data.camera()[100:164, 190:254] / 255
    for folder, image in (
        ("clean", clean),
        ("noisy", np.random.default_rng(0).poisson(30 * clean) / 30),
    ):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", image.astype("f4"))
    flags = [*flags, "--noise", "shot", "--white", 1]
    command("restore", "photo-grey", "noisy", "--out", "out", *flags)
    command("evaluate", "photo-grey", "--data", "clean", "--noisy", "noisy", "--csv", "t", *flags)
    (row,) = csv.DictReader(Path("t").read_text("utf-8-sig").splitlines())
    written = -10 * np.log10(np.mean((np.load("out/a.npy") - clean) ** 2))
    assert float(row["psnr"]) == pytest.approx(written, abs=1e-3)


def test_a_model_comes_back_with_its_arguments_type_and_level():
    model = Quadratic(3, size=5).double()
    model.sigma = 0.04
    save_model(model, "model.pt")
    for code in (Quadratic, __file__, Quadratic(3, size=5)):
        loaded = load_model("model.pt", code=code)
        assert (loaded.channels, loaded.sigma) == (3, 0.04)
        torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("class Other(Regularizer): ...", "called Quadratic, but `code` has Other"),
        ("def Quadratic(size): open('ran', 'w')", "called Quadratic, but `code` has none"),
        ("class Quadratic(Regularizer):\n  def forward(self, x): ...", "no longer takes"),
        (
            "class Quadratic(Regularizer):\n  def forward(self, x): ...\n"
            "  def __init__(self, size):\n    super().__init__()\n"
            "    self.network = torch.nn.Conv2d(1, 2, size)",
            "do not fit Quadratic .* size mismatch for network.weight",
        ),
    ],
)
def test_code_that_does_not_fit_the_model_is_named(text, message):
    save_model(Quadratic(size=3), "model.pt")
    Path("mine.py").write_text(f"import torch\nfrom maid_torch.imaging import Regularizer\n{text}")
    with pytest.raises(ValueError, match=message):
        load_model("model.pt", code="mine.py")
    assert not Path("ran").exists()


def test_arguments_that_a_file_cannot_hold_need_an_instance():
    class Wrapping(Smooth):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

    save_model(model := Wrapping(nn.Linear(2, 2)), "model.pt")
    with pytest.raises(ValueError, match="Give an instance"):
        load_model("model.pt", code=Wrapping)
    loaded = load_model("model.pt", code=Wrapping(nn.Linear(2, 2)))
    assert torch.equal(loaded.inner.weight, model.inner.weight)


def test_a_file_that_does_not_name_its_class_opens_with_code():
    weights = Reconstruction(model := Quadratic()).state_dict()
    content = {"format": "maid-torch model", "version": 1, "weights": weights, "regularizer": None}
    torch.save(content, "model.pt")
    with pytest.warns(UserWarning, match="no noise level"):
        loaded = load_model("model.pt", code=Quadratic)
    assert torch.equal(loaded.network.weight, model.network.weight)


def test_a_plain_module_is_told_to_subclass():
    for use in (Reconstruction, check_regularizer, lambda model: restore(model, SCENE)):
        with pytest.raises(TypeError, match="subclass"):
            use(nn.Identity())


def test_deepinv_takes_a_guide():
    from maid_torch.deepinv import Prior

    model, y = Quadratic(), torch.rand(2, 1, 5, 6)
    x = Prior(model).prox(y)
    torch.testing.assert_close(x, exact(model, y).float(), atol=1e-3, rtol=0)
    torch.testing.assert_close(Prior(model, guide=y).grad(x), y - x, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="guide"):
        Prior(model).grad(x)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", [*REGULARIZERS, "weighted_tv"])
def test_our_regularizers_keep_the_contract(name, channels):
    sizes = {"foe": (4, 3), "crr": ((2, 4), 3), "wcrr": (8, 3), "icnn": (3, 3), "adaptive": (8, 3)}
    kind = REGULARIZERS.get(name) or load_problem(name).builder.__globals__["WeightedTV"]
    network = {"width": 8, "depth": 2} if name == "adaptive" else {}
    assert check_regularizer(kind(*sizes.get(name, ()), **network, channels=channels)) is None


def forgetful(self):
    Smooth.__init__(self)
    self.gain = torch.rand(())


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"forward": lambda self, x: x.square().sum()}, "one value for each image"),
        ({"forward": lambda self, x: Smooth.forward(self, x - x.mean(0))}, "others in its batch"),
        ({"forward": lambda self, x: Smooth.forward(self, x + torch.rand_like(x))}, "determin"),
        ({"forward": lambda self, x: (x * x.detach()).sum((1, 2, 3))}, "cannot differentiate"),
        ({"forward": lambda self, x: x.diff().square().sqrt().sum((1, 2, 3))}, "not finite"),
        ({"forward": lambda self, x: (30 * x.diff()).square().log1p().sum((1, 2, 3))}, "concavity"),
        ({"gradient": lambda self, x: 1.001 * Energy.gradient(self, x)}, "`gradient` differs"),
        ({"hessian": lambda self, x: lambda v: v}, "`hessian` differs"),
        ({"preconditioner": lambda self, x: lambda v: v.roll(1, 3)}, "positive definite"),
        ({"prepare": lambda self, guide: (guide.mean(),)}, "first axis counts the samples"),
        (
            {"__init__": forgetful, "forward": lambda self, x: self.gain * Smooth.forward(self, x)},
            "saved and loaded",
        ),
    ],
)
def test_each_break_of_the_contract_is_named(members, message):
    with pytest.raises(ValueError, match=message):
        check_regularizer(type("Broken", (Smooth,), members))


def test_a_slope_that_forgets_the_network_breaks_the_contract():
    class Detached(Quadratic):
        def slope(self, x, v, weights):
            return super().slope(x, v, weights.detach())

    with pytest.raises(ValueError, match="`slope` differs"):
        check_regularizer(Detached)


def test_the_manuals_code_file_is_found_outside_a_clone(command, photos):
    imaging.save_model(run_python(CODE, "weighted").WeightedTV(), "model.pt")
    flags = ["restore", "model.pt", photos / "0.png", "--out", "out", "--code"]
    assert "no Python file" in command(*flags, "weighted_tv.py", code=2)
    command(*flags, "problems/weighted_tv.py")
    assert Path("out/0.png").is_file()
