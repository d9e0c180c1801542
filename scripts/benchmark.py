"""Measure speed, memory and quality against their targets. Run it with nothing else running."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It need not be installed.

import torch
from benchmarks.tools import Bench

from maid_torch.cli import guarded
from maid_torch.commands.shared import parse
from maid_torch.imaging.files.sources import find_images
from maid_torch.training.devices import resolve_device

SECTIONS = {
    "gpu": "gpu.gpu",
    "kernels": "kernels.kernels",
    "tv": "sections.total_variation",
    "derivatives": "sections.derivatives",
    "foe": "sections.field_of_experts",
    "autograd": "sections.own_energy",
    "scale": "sections.scale",
    "operators": "overhead.operators",
    "loop": "overhead.own_loop",
    "rivals": "rivals.small",
    "lower": "rivals.lower",
    "large": "rivals.large",
    "bm3d": "denoising.compare",
    "noise": "denoising.unknown_noise",
    "steps": "denoising.ten_steps",
    "adaptive": "networks.adaptive",
    "network": "networks.total_variation",
    "streams": "streams.streams",
    "longer": "streams.longer",
    "photograph": "denoising.large_photograph",
    "sizes": "sizes.sizes",
    "measured": "instruments.measured",
    "sweep": "sweep.sweep",
    "real": "instruments.real_noise",
    "logistic": "learning.breast_cancer",
    "searches": "learning.searches",
    "optuna": "learning.optuna_search",
    "cleaning": "learning.cleaning",
    "tasks": "tasks.tasks",
    "layer": "layer.layer",
    "terms": "terms.solver",
    "groups": "terms.group_weights",
    "parts": "parts.parts",
    "composed": "composed.one_penalty",
    "exact-tv": "composed.exact_tv",
    "qp": "composed.programmes",
    "imaml": "composed.imaml",
    "penalties": "estimators.one_penalty",
    "long": "estimators.long_tables",
    "tables": "estimators.real_tables",
    "tools": "estimators.other_tools",
    "estimates": "rises.estimates",
}
_WITHOUT_IMAGES = {"loop", "logistic", "searches", "optuna", "cleaning", "tasks", "estimates"}
_WITHOUT_IMAGES |= {"gpu", "kernels", "composed", "qp", "imaml", "long", "tables"}
_WITHOUT_IMAGES |= {"measured", "real", "sweep", "layer", "terms", "groups", "penalties", "tools"}


@dataclass
class Options:
    """Measure against the targets. Those on images assume the paper's 25."""

    data: str = "kodak"
    """The folder of Kodak images. By default the download cache."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    only: tuple[str, ...] = ("tv", "derivatives", "foe", "autograd", "scale", "operators", "loop")
    """The sections to run. The others take minutes each: gpu, kernels, rivals, lower, large, bm3d,
    noise, steps, adaptive, network, streams, longer, photograph, sizes, measured, real, logistic,
    searches, optuna, cleaning, tasks, estimates, sweep, layer, terms, groups, composed, exact-tv,
    qp, imaml, parts, penalties, long, tables and tools. tools needs himalaya, pygam and optuna,
    tables pygam and statsmodels, and qp cvxpylayers. bm3d and optuna need those packages."""
    mnist: str | None = None
    """For cleaning, the folder of Fashion-MNIST's idx files. By default the bundled digits."""
    wcrr: str | None = None
    """For bm3d, a run of wcrr_kodak to judge as well."""
    measured: str | None = None
    """For measured, the folder of blurred images, k-space and a sinogram."""
    pairs: str | None = None
    """For real, a folder with a subfolder of NAME_real and NAME_mean images for each set."""


def section(name: str, bench: Bench) -> None:
    module, function = SECTIONS[name].split(".")
    getattr(import_module(f"benchmarks.{module}"), function)(bench)


def main() -> int:
    options = parse(Options, sys.argv[1:], "benchmark.py")
    if unknown := set(options.only) - SECTIONS.keys():
        raise ValueError(f"There is no section {min(unknown)}. Choose from {', '.join(SECTIONS)}.")
    if not _WITHOUT_IMAGES.issuperset(options.only):
        print(len(find_images(options.data, options.download).paths), "images", end=", ")
    device = str(resolve_device(options.device))
    bench = Bench(
        options.data,
        device,
        options.mnist,
        options.wcrr,
        options.measured,
        options.pairs,
    )
    print(f"{device}, {torch.get_num_threads()} threads, torch {torch.__version__}", flush=True)
    for name in options.only:
        # A process each, so that no section inherits another's memory or warm caches.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(section, name, bench).result()
    return 0


if __name__ == "__main__":
    sys.exit(guarded(main))
