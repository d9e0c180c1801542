import csv
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import skimage.data
import skimage.metrics
import torch
from PIL import Image
from runs import ROOT
from test_image_files import FILES, read_picture

from maid_torch import Energy, imaging, load_model, restore
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.model_file import load_reconstruction


@pytest.fixture
def model():
    model = imaging.TotalVariation()
    model.log_weight.data.fill_(-2.6)
    imaging.save_model(model, "model.pt")
    return model


def noisy_photo(side, sigma=0.1):
    clean = torch.from_numpy(skimage.data.camera()[None, 100 : 100 + side, 200 : 200 + side]) / 255
    return clean + sigma * torch.randn_like(clean)


def test_the_result_is_scipys_minimiser(model):
    noisy, exact = noisy_photo(12), load_model("model.pt").double()

    def energy(flat):
        x = torch.from_numpy(flat).view(1, 1, 12, 12)
        gradient = x - noisy + Energy.gradient(exact, x)
        return (0.5 * (x - noisy).square().sum() + exact(x)).item(), gradient.flatten().numpy()

    best = scipy.optimize.minimize(energy, np.zeros(144), jac=True, method="L-BFGS-B", tol=1e-14)
    np.testing.assert_allclose(restore("model.pt", noisy, sigma=0.1).flatten(), best.x, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("operator", [None, imaging.Downsampling(2)])
def test_tiles_leave_no_seams(model, operator):
    energy = imaging.Reconstruction(model, operator, 0.01 if operator else 0.0)
    noisy, shares = noisy_photo(190)[:, :8].repeat(1, 1, 10), []
    whole = minimise(energy, noisy[None])[0]
    tiled = restore(energy, noisy, sigma=0.1, progress=shares.append)
    assert (tiled - whole).abs().max() < 0.5 / 255
    assert len(shares) >= 3
    assert sum(shares) == pytest.approx(1)


def test_sigma_adapts_the_model_and_leaves_it_unchanged(model):
    noisy = noisy_photo(16)
    torch.testing.assert_close(
        restore(model, noisy / 4, sigma=0.025),
        restore(model, noisy, sigma=0.1) / 4,
        atol=3e-4,
        rtol=0,
    )
    assert model.sigma == 0.1


def test_grey_and_colour_models_take_both_kinds_of_image(model):
    colour = torch.cat([noisy_photo(16) for _ in range(3)])
    given = partial(restore, sigma=0.1)
    torch.testing.assert_close(given(model, colour)[1:2], given(model, colour[1:2]))
    vectorial = imaging.TotalVariation(channels=3)
    vectorial.load_state_dict(model.state_dict())
    torch.testing.assert_close(
        given(vectorial, colour[:1]), given(model, colour[:1]), atol=1e-3, rtol=0
    )


def test_inpainting_fills_the_black_pixels(model):
    image = torch.full((1, 12, 12), 0.8)
    image[0, 3:6, 4:9] = 0
    restored = restore(imaging.Reconstruction(model, imaging.Inpainting(), 1e-4), image)
    assert (restored - 0.8).abs().max() < 0.01


@pytest.mark.slow
def test_the_command_keeps_size_colour_and_depth(command, model):
    Path("in").mkdir()
    for name, (save, _) in FILES.items():
        save(Path("in", name))
    command("restore", "model.pt", "in", "--out", "out", "--sigma", 0.1)
    for name in FILES:
        before, after = read_picture(Path("in", name)), read_picture(Path("out", name))
        assert (after.samples.shape, after.samples.dtype.name) == (
            before.samples.shape,
            before.samples.dtype.name,
        )
        np.testing.assert_array_equal(
            after.samples[..., list(before.alpha)], before.samples[..., list(before.alpha)]
        )
    expected = restore(model, imaging.read_image("in/16 colour.png"), sigma=0.1).clamp(0, 1)
    torch.testing.assert_close(imaging.read_image("out/16 colour.png"), expected, atol=1e-5, rtol=0)


def test_the_command_overwrites_nothing_unasked(command, model):
    for folder in ("a", "b"):
        Path(folder).mkdir()
        FILES["grey.png"][0](Path(folder, "x.png"))
    Path("link").symlink_to("a")
    original, run = Path("a/x.png").read_bytes(), ["restore", "model.pt", "a/x.png"]
    assert "overwrite the input" in command(*run, "--out", "link", "--overwrite", code=2)
    assert "both be written" in command(*run, "b/x.png", "--out", "out", code=2)
    assert "no image file a/y.png" in command(*run, "a/y.png", "--out", "out", code=2)
    assert "only 255 apart" in command(*run, "--out", "out", "--sigma", 300, code=2)
    assert "--overwrite" in command(*run, "--out", "b", code=2)
    assert not Path("out").exists()
    command(*run, "--out", "b", "--overwrite")
    assert Path("a/x.png").read_bytes() == original != Path("b/x.png").read_bytes()


def test_evaluate_agrees_with_scikit_image_and_writes_safe_names(command, model):
    Path("clean").mkdir()
    pixels = skimage.data.camera()[100:130, 200:240]
    for name in ("=1+1.png", "é, b.png"):
        Image.fromarray(pixels).save(Path("clean", name))
    printed = command(
        "evaluate", "model.pt", "--data", "clean", "--csv", "scores.csv", "--sigma", 0.05
    )
    with Path("scores.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["image"] for row in rows] == ["'=1+1.png", "é, b.png"]
    clean = pixels / 255
    noisy = clean + 0.05 * np.random.default_rng([0, 0]).standard_normal(clean.shape)
    restored = restore(model, torch.tensor(noisy[None]), sigma=0.05)[0].numpy()
    for column, metric in (
        ("psnr", skimage.metrics.peak_signal_noise_ratio),
        ("ssim", skimage.metrics.structural_similarity),
    ):
        assert float(rows[0][column]) == pytest.approx(
            metric(clean, restored, data_range=1), abs=1e-3
        )
    assert float(printed.split()[-3]) == pytest.approx(
        np.mean([float(r["psnr"]) for r in rows]), abs=0.006
    )


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_loading_runs_no_code_and_trusts_no_size(model):
    torch.save({"format": "maid-torch model", "version": 1, "weights": Trap()}, "trap.pt")
    with pytest.raises(ValueError, match="not a maid-torch model"):
        load_model("trap.pt")
    assert not Path("sprung").exists()
    saved = torch.load("model.pt", weights_only=True)
    saved["regularizer"] = {"kind": "foe", "arguments": {"channels": 10**9}}
    torch.save(saved, "huge.pt")
    with pytest.raises(ValueError, match="cannot build"):
        load_model("huge.pt")


STORED = json.loads((ROOT / "tests/data/models/energies.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_stored_models_of_format_1_keep_their_energies(name):
    """tests/data/models is never regenerated: every later release must open it."""
    model = load_reconstruction(ROOT / "tests/data/models" / name).double()
    x = torch.linspace(0, 40, 256, dtype=torch.float64).square().sin().view(1, 1, 16, 16)
    assert model(x, model.operator.simulate(x, lambda y: y / 2)).item() == pytest.approx(
        STORED[name]
    )


def test_a_misspelt_model_is_told_the_shipped_names():
    with pytest.raises(FileNotFoundError, match=r"photo-gray\..*photo-grey and photo-color"):
        load_model("photo-gray")
