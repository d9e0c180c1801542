"""deepinv and Lightning, the real packages."""

import runpy

import deepinv
import lightning
import pytest
import torch
from runs import ROOT

from maid_torch import MAIDOptimizer, imaging, restore
from maid_torch.deepinv import Denoiser, Prior
from maid_torch.training import InverseConfig, inverse_task


@pytest.fixture
def stiff():
    model = imaging.TotalVariation()
    model.log_weight.data.fill_(-2.6)
    return model


@pytest.mark.slow
def test_physics_is_an_operator_and_its_noise_stays_out(photos):
    kernel = torch.full((1, 1, 3, 3), 1 / 9)
    physics = deepinv.physics.Blur(
        kernel, padding="circular", noise_model=deepinv.physics.GaussianNoise(0.5)
    )
    config = InverseConfig(
        data=str(photos), patches=2, patch_size=12, regularizer="tv", device="cpu"
    )
    task, x = inverse_task(config, physics), torch.rand(1, 1, 12, 12)
    assert torch.equal(task.model.operator(x), physics.A(x))
    optimizer = MAIDOptimizer(task.parameter_groups())
    for _ in range(2):
        optimizer.step(lambda: task.problem.solve(optimizer.eps))
    assert optimizer.history[1]["decrease"] > 0
    assert task.problem.solve(1e-8).converged


@pytest.mark.parametrize("gamma", [0.1, 1.0, 5.0])
def test_prox_meets_its_optimality_condition(stiff, gamma):
    prior, x = Prior(stiff), torch.rand(2, 3, 10, 10)
    z = prior.prox(x, None, gamma=torch.tensor(gamma))
    assert (z - x + gamma * prior.grad(z, None)).square().mean().sqrt() < 1e-4
    torch.testing.assert_close(prior.grad(z, None), prior.grad(z.clone().requires_grad_(), None))
    torch.testing.assert_close(prior(x, None), sum(stiff(plane) for plane in x.split(1, 1)))


@pytest.mark.parametrize(("iteration", "stepsize", "steps"), [("PGD", 0.8, 12), ("GD", 0.02, 600)])
def test_deepinvs_solvers_reach_our_minimiser(stiff, iteration, stepsize, steps):
    noisy = 0.5 + 0.1 * torch.randn(1, 1, 12, 12)
    solver = deepinv.optim.optim_builder(
        iteration,
        prior=Prior(stiff),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": stepsize, "lambda": 1.0, "g_param": 0.3},
        max_iter=steps,
    )
    found = solver(noisy, deepinv.physics.Denoising())
    torch.testing.assert_close(
        found[0], restore(stiff, noisy[0], sigma=stiff.sigma), atol=1e-3, rtol=0
    )


def test_the_denoiser_takes_a_level_for_each_image(stiff):
    x, levels = torch.rand(2, 1, 10, 10), torch.tensor([0.05, 0.2])
    found = deepinv.optim.PnP(Denoiser(stiff)).prox(x, levels)
    for image, level, result in zip(x, levels.tolist(), found, strict=True):
        torch.testing.assert_close(result, restore(stiff, image, sigma=level))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_lightning_example_matches_a_plain_loop_across_a_resume():
    smoother = runpy.run_path(str(ROOT / "examples/lightning_module.py"))["Smoother"]
    clean = 0.1 * torch.randn(4, 32).cumsum(1)
    noisy = clean + 0.3 * torch.randn_like(clean)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "accelerator": "cpu",
    }
    trainer = lightning.Trainer(max_epochs=3, **quiet)
    trainer.fit(smoother(noisy, clean))
    trainer.save_checkpoint("early.ckpt")
    trainer, module = lightning.Trainer(max_epochs=100, **quiet), smoother(noisy, clean)
    trainer.fit(module, ckpt_path="early.ckpt")

    plain = smoother(noisy, clean)
    plain.on_train_start()
    optimizer = plain.configure_optimizers()
    while not optimizer.done:
        optimizer.step(lambda: plain.problem.solve(optimizer.eps))
    assert trainer.optimizers[0].status == "converged"
    assert trainer.global_step == len(optimizer.history)
    assert module.log_weight == plain.log_weight
