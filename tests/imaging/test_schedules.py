"""Ten learned steps in place of minimising."""

import numpy as np
import pytest
import skimage.data
import torch
from runs import ROOT

from maid_torch import imaging, load_model, restore
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.regularizers.schedule import stepped
from maid_torch.training.scheduling import TOLERATED, fit_schedule

CLEAN = torch.tensor(skimage.data.astronaut()[60:156, 170:266] / 255).permute(2, 0, 1).float()


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.2])
@pytest.mark.parametrize(("name", "channels"), [("photo-grey", 1), ("photo-color", 3)])
def test_the_packaged_schedules_match_the_minimiser(name, channels, sigma):
    clean = CLEAN[:channels]
    noisy = clean + sigma * torch.randn_like(clean)
    exact, quick = (restore(name, noisy, sigma=sigma, exact=exact) for exact in (True, False))
    assert not torch.equal(exact, quick)
    assert psnr(quick[None], clean[None]) > psnr(exact[None], clean[None]) - 0.1


def test_without_smoothing_the_steps_descend_the_models_own_energy():
    model, y = imaging.WeaklyConvexRidge(8, 3).double(), torch.rand(1, 1, 8, 8).double()
    first = y - 0.01 * model.gradient(y)
    second = first - 0.02 * (first - y + model.gradient(first)) + 0.5 * (first - y)
    steps = torch.tensor([[0.01, 1, 0.9, 1], [0.02, 1, 0.5, 1]], dtype=torch.float64)
    torch.testing.assert_close(stepped(model.ridges(), steps.tolist(), y), second)


def test_the_command_takes_the_schedule_unless_exact(command):
    np.save("a.npy", (noisy := CLEAN[:1, :32] + 0.1 * torch.randn(1, 32, 96))[0])
    for flags, exact in (([], False), (["--exact"], True)):
        command("restore", "photo-grey", "a.npy", "--sigma", 0.1, "--out", exact, *flags)
        expected = restore("photo-grey", noisy, sigma=0.1, exact=exact)[0]
        np.testing.assert_allclose(np.load(f"{exact}/a.npy"), expected, atol=1e-5)


def test_a_schedule_is_dropped_once_the_weights_move():
    model, noisy = load_model("photo-grey").double(), torch.rand(1, 16, 16)
    imaging.save_model(model, "same.pt")
    model.log_reaches.data += 0.01
    imaging.save_model(model, "moved.pt")
    assert load_model("same.pt").scheduled
    assert load_model("moved.pt").schedule is None
    for other in (model, ROOT / "tests/data/format-2/model.pt"):
        assert torch.equal(*(restore(other, noisy, sigma=0.1, exact=e) for e in (True, False)))


def test_a_damaged_schedule_is_refused():
    imaging.save_model(load_model("photo-grey"), "model.pt")
    saved = torch.load("model.pt", weights_only=True)
    saved["schedule"][3, 1] = 0
    torch.save(saved, "model.pt")
    with pytest.raises(ValueError, match="has a schedule"):
        load_model("model.pt")


@pytest.mark.slow
def test_fitting_mends_poor_steps_and_poor_ones_are_not_kept():
    model = imaging.WeaklyConvexRidge(8, 3, concavity=0.5)
    clean = CLEAN[0].view(4, 24, 4, 24).transpose(1, 2).reshape(-1, 1, 24, 24)
    pair, steps = (
        (clean, clean + 0.1 * torch.randn_like(clean)),
        torch.tensor([[0.02, 8, 0.3, 1]] * 5),
    )
    assert fit_schedule(model, *pair, steps, trials=0) > TOLERATED
    assert not model.scheduled
    assert fit_schedule(model, *pair, steps, trials=15) <= TOLERATED
    assert model.scheduled
