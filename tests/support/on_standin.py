"""Tests on the stand-in accelerator. test_devices.py runs them in a process of their own."""

import itertools
from functools import partial
from pathlib import Path

import deepinv
import numpy as np
import pytest
import torch
from idx import write_idx
from known import Smoothing, finish
from PIL import Image
from runs import TINY_FOE, history, summary
from standin import DEVICE, accelerator

from maid_torch import BilevelProblem, MAIDOptimizer, argmin, imaging, restore, terms
from maid_torch.commands import check, evaluate, reconstruct
from maid_torch.commands import restore as restore_command
from maid_torch.deepinv import Denoiser, Prior
from maid_torch.imaging.apply import minimise, solve
from maid_torch.outer.driver import Stop
from maid_torch.training import InverseConfig, image_data, inverse_task, loop, scheduling
from maid_torch.training.signals import Signals


@pytest.fixture(autouse=True)
def standin(monkeypatch):
    for module in (loop, evaluate, reconstruct, restore_command):
        monkeypatch.setattr(module, "resolve_device", lambda name: DEVICE)
    fit = scheduling.fit_schedule  # Its trials would repeat the same steps on the device.
    monkeypatch.setattr(scheduling, "fit_schedule", lambda *given: fit(*given[:-1], 0))
    with accelerator() as mode:
        mode.compiled.clear()
        yield mode
    places = {
        [
            f"{f.filename}:{f.lineno}"
            for f in s
            if "maid_torch" in f.filename or f.filename == __file__
        ][-1]
        for s in mode.compiled
    }
    assert not places, "A batched product has an inner size of 1."


@pytest.fixture(scope="module")
def tiny(photos, tmp_path_factory):
    folder = tmp_path_factory.mktemp("thumbnails")
    for path in photos.iterdir():
        Image.open(path).crop((0, 0, 12, 12)).save(folder / path.name)
    return ["--data", folder, "--patches", 2, "--patch-size", 8]


@pytest.fixture
def one_step(monkeypatch):
    """End training after its first step, which has run all of the code."""
    monkeypatch.setattr(MAIDOptimizer, "done", property(lambda self: bool(self.history)))


def test_it_refuses_mixed_devices_and_counts(standin):
    there = torch.ones(3).to(DEVICE)
    for mixed in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mixed()
    there.view(1, 3, 1) @ there.view(1, 1, 3)
    assert standin.compiled.pop()
    standin.counts.clear()
    assert (there * torch.tensor(2.0)).view(-1).sum().item() == 6
    assert standin.counts == {"launches": 3, "waits": 1}


INVERSE = "--regularizer tv --damping 0.3"


@pytest.mark.parametrize(
    "arguments",
    [
        "foe --experts 3 --kernel-size 3",
        "tv --loss ssim",
        "tv --direction gradient",
        "crr --experts 4 --layers 2 --color",
        "wcrr --experts 8 --kernel-size 3 --concavity 0.5 --color",
        "wcrr --experts 8 --kernel-size 3 --concavity 0.5 --budget 150",
        "adaptive --start start.pt --width 8 --depth 1 --batch-size 1 --budget 200 --no-fresh",
        "icnn --width 2 --kernel-size 3 --no-fresh",
        f"deblur {INVERSE} --blur 0.5",
        f"deblur {INVERSE} --kernel shape.npy",
        f"inpaint {INVERSE} --mask shape.npy",
        f"superres {INVERSE}",
        f"mri {INVERSE}",
        "sampling --damping 0.3",
    ],
)
def test_each_imaging_problem_trains_and_restores(command, standin, tiny, one_step, arguments):
    np.save("shape.npy", np.tri(3))
    imaging.save_model(imaging.WeaklyConvexRidge(8, 3, concavity=0.5), "start.pt")
    np.save("noisy.npy", 0.5 + 0.1 * np.random.default_rng(0).standard_normal((8, 8)))
    name, *flags = arguments.split()
    command("train", name, *tiny, "--held-out", 0.2, "--budget", 70, "--out", "run", *flags)
    assert history("run")[0]["decrease"] > 0
    standin.counts.clear()
    command("restore", "run", "noisy.npy", "--out", "out")
    assert standin.counts["launches"] > 0
    assert np.isfinite(np.load("out/noisy.npy")).all()


@pytest.mark.parametrize("arguments", ["quadratic", "logistic --data .", "cleaning --samples 40"])
def test_each_other_problem_trains(command, one_step, arguments):
    write_idx(Path())
    command("train", *arguments.split(), "--budget", 100, "--out", "run")
    assert history("run")[0]["decrease"] > 0


def test_the_projector_is_one_launch_for_all_planes_and_gives_what_a_cpu_does(standin):
    scan, x = imaging.SimulatedScan(12, 5), torch.rand(7, 1, 12, 12)
    torch.testing.assert_close(scan.gram(x.to(DEVICE)).cpu(), scan.gram(x))
    launches = []
    for planes in (x[:2].to(DEVICE), x.to(DEVICE)):
        standin.counts.clear()
        scan.gram(planes)
        launches.append(standin.counts["launches"])
    assert launches[0] == launches[1]


@pytest.mark.parametrize("samples", [1, 3])
def test_one_unknown_needs_no_product_that_cuda_would_compile(samples):
    theta, y = torch.zeros(()).to(DEVICE).requires_grad_(), torch.ones(samples, 1).to(DEVICE)

    def lower(x, y):
        return ((x - y).square() + theta.exp() * x.square()).sum(1)

    (slope,) = torch.autograd.grad(argmin(lower, y, y).mean(), theta, create_graph=True)
    assert slope.item() == pytest.approx(-0.25, rel=1e-4)
    assert torch.autograd.grad(slope, theta)[0].item() == pytest.approx(0, abs=1e-4)
    problem = BilevelProblem(lower, lambda x, y: (x - 0.25).square().sum(1), y, y)
    finish(MAIDOptimizer([theta]), problem)
    assert theta.exp().item() == pytest.approx(3, rel=1e-2)


def test_ct_trains(command, tiny, one_step):
    command("train", "ct", *INVERSE.split(), "--views", 4, *tiny, "--budget", 70, "--out", "run")
    assert history("run")[0]["decrease"] > 0


def stop_at(call):
    if call == 60:
        raise Stop("time limit")


def test_rounds_resume_and_may_keep_their_data_on_the_host(command, tiny, monkeypatch):
    flags = ["train", "foe", *tiny, *TINY_FOE, "--min-smoothing", 0.05, "--batch-size", 1]
    flags += ["--resume", "--out"]
    command(*flags, "whole", "--budget", 150)
    monkeypatch.setattr(image_data, "fits_device", lambda *_: False)
    with monkeypatch.context() as patch:
        calls = itertools.count()
        patch.setattr(Signals, "check", lambda self, work: stop_at(next(calls)))
        command(*flags, "parts", "--budget", 150)
    assert summary("parts")["status"] == "time limit"
    command(*flags, "parts", "--budget", 150)
    assert history("parts") == history("whole")
    assert summary("parts")["steps"] >= 1


def test_host_data_travel_by_chunk_and_chunks_halve_when_memory_runs_out(standin):
    case = Smoothing(samples=64)
    exact = case.exact().item()
    case.stacked, case.orders = case.stacked.to(DEVICE), case.orders.to(DEVICE)
    case.theta = torch.nn.Parameter(case.theta.detach().to(DEVICE))
    problem, standin.capacity = case.problem(device=DEVICE), 64 * 12 * 8 * 4
    solution = problem.solve(1e-7)
    assert solution.x.is_cpu
    assert solution.loss == pytest.approx(exact)
    assert problem.state_dict()["chunk_size"] == 16
    standin.capacity //= 2
    assert finish(MAIDOptimizer([case.theta], budget=40), problem) < exact


def test_structures_estimates_terms_and_sketches():
    scales = torch.logspace(0, 7, 12).double().to(DEVICE)
    theta = torch.nn.Parameter(torch.zeros(()).double().to(DEVICE))
    problem = BilevelProblem(
        lambda x: 0.5 * (x["a"] - 2).square() @ scales + (x["b"] - 1).square().sum(),
        lambda x: (x["a"] - 1.5).square().sum(),
        {"a": 0 * scales, "b": 0 * scales[:2]},
        l1=lambda: {"a": theta.exp()},
        x_bounds=(0, 3),
    )
    assert problem.solve(1e-6).x["a"].tolist() == pytest.approx((2 - 1 / scales).tolist())
    optimizer = MAIDOptimizer([theta])
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert optimizer.history[0]["decrease"] > 0


def test_a_deepinv_physics_moves_to_the_device(photos):
    physics = deepinv.physics.Inpainting((1, 8, 8), mask=0.5)
    options = {"patches": 2, "patch_size": 8, "regularizer": "tv", "damping": 0.3}
    task = inverse_task(InverseConfig(data=str(photos), device=str(DEVICE), **options), physics)
    optimizer = MAIDOptimizer(task.parameter_groups())
    optimizer.step(lambda: task.problem.solve(optimizer.eps))
    assert optimizer.history[0]["decrease"] > 0


def test_the_deepinv_adapters_and_restore_agree_with_the_cpu():
    model, x = imaging.FieldOfExperts(3, 3), torch.rand(1, 1, 10, 10)
    expected = restore(model, x[0], sigma=0.1)[None]
    prior, denoiser, there = Prior(model).to(DEVICE), Denoiser(model).to(DEVICE), x.to(DEVICE)
    for found in (prior.prox(there), denoiser(there, 0.1), there - prior.grad(expected.to(DEVICE))):
        assert found.device == DEVICE
        torch.testing.assert_close(found.cpu(), expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(restore(model, x[0], sigma=0.1), expected[0], atol=1e-3, rtol=0)


def test_a_model_that_is_given_by_name_restores_where_the_image_is(monkeypatch):
    devices = []
    monkeypatch.setattr(solve, "minimise", lambda _, y, *a, **k: devices.append(y.device) or y)
    restore("photo-grey", torch.rand(1, 16, 16).to(DEVICE), sigma=0.1)
    assert devices == [DEVICE]


def test_an_iteration_launches_little_and_waits_once(standin):
    def counts(iterations):
        model = imaging.Reconstruction(imaging.FieldOfExperts(4, 3)).to(DEVICE)
        noisy = 0.01 * torch.rand(3, 1, 12, 12).to(DEVICE)
        problem = BilevelProblem(
            model, lambda x, y: x.sum((1, 2, 3)), noisy, noisy, mu=1.0, upper_lipschitz=0.0,
            max_iterations=iterations, use_float64=False, solver="lbfgs",
        )  # fmt: skip
        problem.solve(1e30)
        standin.counts.clear()
        problem.solve(0)
        return standin.counts.copy()

    more = counts(3) - counts(2)  # An iteration in L-BFGS, and one in FISTA.
    assert more["waits"] == 2
    assert more["launches"] <= 2 * 45


def test_check_passes_and_sees_a_device_that_errs(capsys, monkeypatch):
    assert check.check(DEVICE, (2, 1, 8, 8), 50) == 0
    right = imaging.FieldOfExperts.gradient
    assert "graphs   ok" in (printed := capsys.readouterr().out)
    assert " in use: " in printed
    monkeypatch.setenv("MAID_TORCH_GRAPHS", "0")
    monkeypatch.setattr(check, "_short_run", lambda *_: (True, ""))
    monkeypatch.setattr(imaging.FieldOfExperts, "gradient", lambda *a: 1.01 * right(*a))
    assert check.check(DEVICE, (2, 1, 8, 8), 50) == 1
    assert capsys.readouterr().out.count("FAILED") == 2


def test_a_default_run_takes_the_steps_that_a_cpu_does():
    def run(device):
        torch.manual_seed(0)
        clean = torch.randn(16, 2**12, dtype=torch.float64)
        noisy = (clean + torch.randn_like(clean)).to(device)
        theta = torch.full((16,), -2.0, dtype=torch.float64).to(device).requires_grad_()
        problem = BilevelProblem(
            lambda x, y, _: 0.5 * ((x - y).square() + theta.mean().exp() * x.square()).sum(1),
            lambda x, _, clean: 0.5 * (x - clean).square().sum(1),
            noisy,
            (noisy, clean),  # The clean half is on the host.
            mu=1.0,
            upper_lipschitz=1.0,
        )
        optimizer = MAIDOptimizer([theta])
        optimizer.step(lambda: problem.solve(optimizer.eps))
        return len(optimizer.course.rounds), *theta.tolist()

    assert (steps := run(DEVICE)) == pytest.approx(run("cpu"), rel=1e-12)
    assert steps[0] == 1


def test_lists_of_data_on_the_host_reach_the_device():
    folds = [(torch.ones(3),), (torch.full((5,), 3.0),)]
    problem = BilevelProblem(
        lambda x, fold: (x - fold[0]).square().mean(),
        lambda x, fold: x.sum(),
        torch.zeros(1).to(DEVICE),
        (folds,),
        mu=2.0,
    )
    assert problem.solve(1e-6).loss == pytest.approx(2)


def test_the_planes_of_a_stack_are_restored_together_each_at_its_level(command, monkeypatch):
    batches = []

    def counting(energy, observed, *others, **options):
        batches.append(len(observed))
        return minimise.minimise(energy, observed, *others, **options)

    imaging.save_model(imaging.Reconstruction(imaging.FieldOfExperts(3, 3)), Path("model.pt"))
    levels = np.linspace(0.02, 0.1, 5)[:, None, None]
    np.save("a.npy", 0.5 + levels * np.random.default_rng(0).standard_normal((5, 24, 24)))
    monkeypatch.setattr(solve, "minimise", counting)
    command("restore", "model.pt", "a.npy", "--out", "there")
    monkeypatch.setattr(restore_command, "resolve_device", lambda name: torch.device("cpu"))
    command("restore", "model.pt", "a.npy", "--out", "here")
    assert batches == [5, 1, 1, 1, 1, 1]
    np.testing.assert_allclose(np.load("there/a.npy"), np.load("here/a.npy"), atol=2e-4)


def save_smooth_variation(path):
    """With the usual smoothing, solves run the same code for many more iterations."""
    (model := imaging.TotalVariation()).log_smoothing.data.fill_(-2.0)
    imaging.save_model(model, path)


@pytest.mark.parametrize(
    "arguments",
    [
        "restore photo-grey image.npy --noise shot",
        "restore tv.pt image.npy --kernel kernel.npy",
        "reconstruct mri kspace.npy --model tv.pt --weight 2",
        "reconstruct ct image.npy --model tv.pt --weight 40",
    ],
)
def test_real_measurements_give_what_a_cpu_does(command, standin, monkeypatch, arguments):
    save_smooth_variation("tv.pt")
    image = np.random.default_rng(0).poisson(np.tile(np.hanning(24) * 200 + 9, (24, 1))) / 255
    np.save("image.npy", image)
    np.save("kernel.npy", np.tri(3))
    np.save("kspace.npy", np.fft.fftshift(np.fft.fft2(image))[None])
    if " ct " in arguments:  # Rounding decides where the usual solve stops, by up to 1e-3.
        monkeypatch.setattr(solve, "minimise", partial(minimise.minimise, change=2e-5))
    command(*arguments.split(), "--out", "there")
    assert standin.counts["launches"] > 0
    for module in (reconstruct, restore_command):
        monkeypatch.setattr(module, "resolve_device", lambda name: torch.device("cpu"))
    command(*arguments.split(), "--out", "here")
    there, here = (np.load(next(Path(name).glob("*.npy"))) for name in ("there", "here"))
    np.testing.assert_allclose(there, here, atol=1e-3 * here.max())


@pytest.mark.parametrize(
    "term",
    [
        None,
        terms.L1(0.1) + terms.GroupL2(0.2, [0, 0, 1, 1, 2, 2]),
        terms.NuclearNorm(0.2),
        terms.Simplex(),
        terms.Affine(torch.ones(1, 3), 1.0),
    ],
)
def test_the_layer_and_its_terms_agree_with_the_cpu(term):
    y, found = torch.rand(2, 2, 3), []
    for there in (y.clone().requires_grad_(), y.to(DEVICE).requires_grad_()):
        x = argmin(
            lambda x, y: (x - y).cosh().sum((1, 2)), there.detach() + 1, there, nonsmooth=term
        )
        found.append([x.cpu(), torch.autograd.grad(x.square().sum(), there)[0].cpu()])
    torch.testing.assert_close(*found)


def test_a_volume_and_photon_counts_stay_on_the_device(command):
    save_smooth_variation("model.pt")
    np.save("a.npy", np.random.default_rng(0).poisson(2, (8, 9, 9)).astype("f4"))
    np.save("b.npy", np.load("a.npy")[0])
    np.save("k.npy", np.ones((3, 3)))
    command("restore", "model.pt", "a.npy", "--volume", "--out", "out")
    flags = ["--kernel", "k.npy", "--noise", "shot", "--weight", 1, "--out", "out"]
    command("restore", "model.pt", "b.npy", *flags)
    assert np.load("out/a.npy").std() < np.load("a.npy").std()
    assert np.load("out/b.npy").min() >= 0
