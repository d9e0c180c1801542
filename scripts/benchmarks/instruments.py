"""Real measurements and real noise, through the commands as a user would run them."""

import contextlib
import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from skimage.transform import iradon

from benchmarks.tools import Bench, report
from maid_torch.cli import main
from maid_torch.imaging import TotalVariation, read_image, save_model
from maid_torch.imaging.patches import centre
from maid_torch.imaging.scanners.mri import zero_filled
from maid_torch.solvers.rows import Array

_ADAPTIVE = "photo-grey-adaptive"
_TV_TRIALS = 8
_NOISE_GOALS = {
    ("cc", "camera"): 37.4,
    ("cc", "auto"): 36.0,
    ("polyu", "camera"): 40.2,
    ("polyu", "auto"): 39.9,  # four fifths of that gain
    ("confocal", "auto"): 33.0,
}


class _Case(NamedTuple):
    files: list[Path]
    command: Callable[[object], list[object]]  # for a model
    classical: Callable[[Array], Array]
    goal: float
    photograph: bool = False


def _run(bench: Bench, words: list[object], source: Path) -> tuple[Array, str, float]:
    """Return a command's result for one file, what it printed, and its seconds."""
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(text := io.StringIO()):
        words, began = [*words, "--out", out, "--device", bench.device], bench.clock()
        with contextlib.redirect_stderr(text):
            if main([str(source) if word is ... else str(word) for word in words]):
                raise ValueError(text.getvalue())
        return np.load(Path(out, source.name)), text.getvalue(), bench.clock() - began


def _decibels(image: Array, truth: Array, peak: float = 1.0) -> float:
    return 10 * math.log10(peak**2 / np.mean((image - truth) ** 2))


def measured(bench: Bench) -> None:
    """The folder holds blur_kernel, blurN, mri_kspace and ct_sinogram, and a _truth for each."""
    if not bench.measured:
        raise ValueError("This section needs --measured FOLDER.")
    folder = Path(bench.measured)
    cases = {
        "camera shake": _Case(
            sorted(folder.glob("blur?.npy")),
            lambda model: ["restore", model, ..., "--kernel", folder / "blur_kernel.npy"],
            lambda y: y,
            31.8,
            photograph=True,
        ),
        "MRI": _Case(
            [folder / "mri_kspace.npy"],
            lambda model: ["reconstruct", "mri", ..., "--model", model],
            lambda y: zero_filled(torch.from_numpy(y)).numpy(),
            42.0,
        ),
        "CT": _Case(
            [folder / "ct_sinogram.npy"],
            lambda model: ["reconstruct", "ct", ..., "--model", model],
            lambda y: iradon(y.T, np.linspace(0, 180, len(y), False), filter_name="hann"),
            41.0,
        ),
    }
    for name, case in cases.items():
        classical, tv, ours, learning, solving, adaptive = zip(
            *(_judged(bench, case, f) for f in case.files), strict=True
        )
        rivals = f"classical {fmean(classical):.2f}, best TV {fmean(tv):.2f}"
        report(f"{name} ({rivals})", fmean(ours), "dB", least=case.goal)
        report(f"{name}, {_ADAPTIVE}", fmean(adaptive), "dB")
        report(f"{name}, with the weight learned", max(learning), "s", most=120)
        report(f"{name}, with --weight", max(solving), "s", most=15)


def _judged(bench: Bench, case: _Case, source: Path) -> tuple[float, ...]:
    truth = np.load(source.with_name(f"{source.stem.split('_')[0]}_truth.npy"))

    def score(image: Array) -> float:
        return _decibels(image, truth, 1.0 if case.photograph else truth.max())

    image, text, learning = _run(bench, case.command("photo-grey"), source)
    weight = float(text.split(", learned;")[0].split("weight ")[-1])
    solving = _run(bench, [*case.command("photo-grey"), "--weight", weight], source)[2]
    adaptive = _run(bench, [*case.command(_ADAPTIVE), "--weight", weight], source)[0]
    with tempfile.TemporaryDirectory() as folder:
        model = TotalVariation()
        model.log_weight.data.fill_(-2.6)  # its best for denoising, so that our weight is near
        model.log_smoothing.data.fill_(-5.5)
        save_model(model, path := Path(folder, "tv.pt"))
        best = scipy.optimize.minimize_scalar(  # It is tuned on the truth, which ours never sees.
            lambda log: (
                -score(_run(bench, [*case.command(path), "--weight", math.exp(log)], source)[0])
            ),
            bounds=(math.log(weight) - 4, math.log(weight) + 2),
            options={"maxiter": _TV_TRIALS},
        )
    classical = score(case.classical(np.load(source)))
    return classical, -best.fun, score(image), learning, solving, score(adaptive)


def real_noise(bench: Bench) -> None:
    """Each subfolder holds pairs of images, NAME_real and NAME_mean. Their middles are judged."""
    if not bench.pairs:
        raise ValueError("This section needs --pairs FOLDER.")
    for folder in sorted(path for path in Path(bench.pairs).iterdir() if path.is_dir()):
        scores: dict[str, list[float]] = {"input": [], "white": [], "auto": []}
        for path in sorted(folder.glob("*_real.*")):
            noisy, clean = (
                centre(read_image(path.with_name(path.name.replace("_real", end))), 0).numpy()
                for end in ("_real", "_mean")
            )
            model, kind = ("photo-color", "camera") if len(noisy) == 3 else ("photo-grey", "shot")
            scores["input"].append(_decibels(noisy, clean))
            with tempfile.TemporaryDirectory() as temporary:
                np.save(source := Path(temporary, "image.npy"), noisy)
                for noise in ("white", "auto", kind):
                    image = _run(bench, ["restore", model, ..., "--noise", noise], source)[0]
                    scores.setdefault(noise, []).append(_decibels(image.clip(0, 1), clean))
                if len(noisy) == 1:
                    image = _run(bench, ["restore", _ADAPTIVE, ...], source)[0]
                    scores.setdefault(_ADAPTIVE, []).append(_decibels(image.clip(0, 1), clean))
        for noise, found in scores.items():
            label = f"{folder.name}, {len(found)} images: {noise}"
            goal = fmean(scores["auto"]) if noise == _ADAPTIVE else None
            report(label, fmean(found), "dB", least=_NOISE_GOALS.get((folder.name, noise), goal))
