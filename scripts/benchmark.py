"""Measure the speed and memory targets. Run it with nothing else running."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Literal

import torch
import tyro
from benchmarks import rivals, sections
from benchmarks.tools import Bench

from maid_torch.cli import guarded
from maid_torch.imaging.files.sources import find_images
from maid_torch.training.devices import resolve_device

SECTIONS = {
    "tv": sections.total_variation,
    "derivatives": sections.derivatives,
    "foe": sections.field_of_experts,
    "autograd": sections.own_energy,
    "scale": sections.scale,
    "rivals": rivals.compare,
}
Section = Literal["tv", "derivatives", "foe", "autograd", "scale", "rivals"]


@dataclass
class Options:
    """Measure the speed and memory targets. The losses' targets assume the paper's 25 images."""

    data: str = "kodak"
    """The folder of Kodak images. By default the download cache."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    only: tuple[Section, ...] = ("tv", "derivatives", "foe", "autograd", "scale")
    """The sections to run. rivals takes seven minutes and needs torchopt."""


def main() -> int:
    options = tyro.cli(Options)
    count = len(find_images(options.data, options.download).paths)
    bench = Bench(options.data, str(resolve_device(options.device)))
    print(f"{count} images, {bench.device}, {torch.get_num_threads()} threads,", torch.__version__)
    for name in options.only:
        # A process each, so that no section inherits another's memory or warm caches.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(SECTIONS[name], bench).result()
    return 0


if __name__ == "__main__":
    sys.exit(guarded(main))
