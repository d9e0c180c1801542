"""Time and peak memory of the commands, at a usual size and at ten times as much."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from benchmarks.tools import Bench, gigabytes, report

_ROOT = Path(__file__).parents[2]
_MAIN = """
import sys
from maid_torch.cli import main
code = main(sys.argv[1:])
print(open("/proc/self/status").read())
sys.exit(code)
"""


def measure(words: list[object]) -> tuple[float, float]:
    """Return the seconds and the gigabytes of a command, in a process of its own."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", _MAIN, *map(str, words), "--out", out]
        began = time.perf_counter()
        printed = subprocess.check_output(command, cwd=_ROOT, text=True)
        return time.perf_counter() - began, gigabytes("VmHWM", printed)


def sizes(bench: Bench) -> None:
    data = Path(bench.data).resolve() if Path(bench.data).exists() else bench.data
    draw = np.random.default_rng(0).standard_normal

    def train(problem: str, *flags: object) -> list[object]:
        return ["train", problem, "--data", data, "--budget", 20, *flags]

    with tempfile.TemporaryDirectory() as folder:

        def saved(array: np.ndarray) -> Path:
            np.save(path := Path(folder, "input.npy"), array)
            return path

        def phantom(side: int) -> np.ndarray:
            return np.asarray(resize(shepp_logan_phantom(), (side, side)), np.float32)

        def restore(side: int) -> list[object]:
            return ["restore", "photo-grey", saved(phantom(side) + 0.05 * draw((side, side), "f4"))]

        def ct(side: int) -> list[object]:
            sinogram = radon(phantom(side), np.linspace(0, 180, 60, False)).T.astype("f4")
            sinogram += 0.01 * sinogram.max() * draw(sinogram.shape, "f4")
            return ["reconstruct", "ct", saved(sinogram), "--weight", 40]

        def mri(side: int) -> list[object]:
            kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(phantom(side)), norm="ortho"))
            lines = np.arange(side)
            kept = (lines % 3 == 0) | (abs(lines - side // 2) < side // 16)
            noisy = (kspace + 0.01 * draw((side, side))) * kept
            return ["reconstruct", "mri", saved(noisy[None].astype("c8")), "--weight", 2]

        jobs: dict[str, tuple[Callable[[int], list[object]], int, int]] = {
            "foe, patches": (lambda n: train("foe", "--patches", n), 160, 1600),
            "foe, patch size": (lambda n: train("foe", "--patch-size", n), 96, 304),
            "foe, experts": (lambda n: train("foe", "--experts", n), 30, 300),
            "weighted_tv, width": (
                lambda n: train("weighted_tv", "--no-fresh", "--width", n),
                16,
                160,
            ),
            "restore, side": (restore, 2000, 6325),
            "CT, detectors": (ct, 256, 810),
            "MRI, side": (mri, 320, 1012),
        }
        for name, (job, *both) in jobs.items():
            for size in both:
                seconds, memory = measure([*job(size), "--device", bench.device])
                report(f"{name} {size:,} ({memory:.2f} GB)", seconds, "s")
