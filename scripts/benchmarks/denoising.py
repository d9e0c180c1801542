"""The denoisers beside BM3D, on the full-size images that training never saw.

The comparison needs the ``bm3d`` package, whose licence allows non-commercial use only.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from PIL import Image
from torch import Tensor

from benchmarks.tools import Bench, report
from maid_torch import load_model, restore
from maid_torch.cli import main
from maid_torch.imaging import read_image
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise

Denoiser = Callable[[Tensor, float], Tensor]

_TRAINED_ON = 20
_MARGINS = {0.1: 0.10, 0.02: 0.0, 0.05: 0.0, 0.2: 0.0}  # dB above BM3D


def block_matching(noisy: Tensor, sigma: float) -> Tensor:
    import bm3d

    if len(noisy) == 1:
        return torch.tensor(bm3d.bm3d(noisy[0].numpy(), sigma))[None]
    return torch.tensor(bm3d.bm3d_rgb(noisy.permute(1, 2, 0).numpy(), sigma)).permute(2, 0, 1)


def learned(bench: Bench, name: str, estimate: bool = False, exact: bool = True) -> Denoiser:
    model = load_model(name).to(bench.device)
    restore(model, torch.rand(model.channels, 32, 32), sigma=0.1)  # Compile off the clock.
    return lambda noisy, sigma: restore(
        model, noisy, sigma="auto" if estimate else sigma, exact=exact
    )


def judge(bench: Bench, denoise: Denoiser, channels: int, sigma: float) -> tuple[float, float]:
    """Return the mean PSNR and seconds, on the noise that ``maid-torch evaluate`` would add."""
    scores, times = [], []
    for index, path in enumerate(find_images(bench.data).paths[_TRAINED_ON:]):
        clean = with_channels(read_image(path), channels)
        noisy, began = gaussian_noise(sigma, [0, index])(clean), bench.clock()
        result = denoise(noisy, sigma)
        times.append(bench.clock() - began)
        scores.append(psnr(result[None], clean[None]).item())
    return fmean(scores), fmean(times)


def compare(bench: Bench) -> None:
    cases = [("photo-grey", 1, sigma, margin) for sigma, margin in _MARGINS.items()]
    cases += [("photo-color", 3, 0.1, 0.0), *([(bench.wcrr, 1, 0.1, 0.04)] if bench.wcrr else [])]
    theirs: dict[tuple[int, float], tuple[float, float]] = {}
    for name, channels, sigma, margin in cases:
        if (channels, sigma) not in theirs:
            theirs[channels, sigma] = judge(bench, block_matching, channels, sigma)
        (rival, its_time), label = theirs[channels, sigma], f"{name} at σ = {sigma}"
        score, seconds = judge(bench, learned(bench, name), channels, sigma)
        report(
            f"{label}: {score:.2f} dB, less BM3D's {rival:.2f}", score - rival, "dB", least=margin
        )
        most = 0.25 if name == "photo-grey" else None
        report(
            f"{label}: {seconds:.1f} s, over BM3D's {its_time:.1f}",
            seconds / its_time,
            "×",
            most=most,
        )


def unknown_noise(bench: Bench) -> None:
    for sigma in (0.02, 0.05, 0.1, 0.3):
        known, found = (
            judge(bench, learned(bench, "photo-grey", e), 1, sigma)[0] for e in (False, True)
        )
        report(f"photo-grey at σ = {sigma}: lost by estimating σ", known - found, "dB", most=0.3)
    change = judge(bench, learned(bench, "photo-grey", estimate=True), 1, 0.0)[0]
    report("photo-grey on clean images, PSNR against them", change, "dB")


def ten_steps(bench: Bench) -> None:
    for name, channels in (("photo-grey", 1), ("photo-color", 3)):
        for sigma in sorted(_MARGINS):
            (exact, slow), (score, quick) = (
                judge(bench, learned(bench, name, exact=e), channels, sigma) for e in (True, False)
            )
            label = f"{name} at σ = {sigma}, ten steps"
            report(f"{label}: lost of the minimiser's {exact:.2f}", exact - score, "dB", most=0.03)
            report(f"{label}: {quick:.2f} s, over its {slow:.2f}", quick / slow, "×", most=0.25)


def large_photograph(bench: Bench) -> None:
    tile = with_channels(read_image(find_images(bench.data).paths[_TRAINED_ON]), 3)
    clean = tile.repeat(1, 8, 12)[:, :4000, :6000]
    pixels = (255 * gaussian_noise(0.05, 0)(clean)).clamp_(0, 255).byte().permute(1, 2, 0).numpy()
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(pixels).save(path := Path(folder, "large.png"), compress_level=1)
        began = bench.clock()
        if main(
            [
                "restore",
                "photo-color",
                str(path),
                "--out",
                f"{folder}/out",
                "--device",
                bench.device,
            ]
        ):
            raise ValueError("The command failed.")
        report(
            "A colour photograph of 24 megapixels, from file to file",
            bench.clock() - began,
            "s",
            most=180,
        )
