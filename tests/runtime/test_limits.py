"""A size past its limit, or past the memory, is refused before anything is allocated for it."""

import resource
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from maid_torch import imaging
from maid_torch.imaging.footprint import bytes_per_pixel
from maid_torch.runtime import memory
from maid_torch.training.task import load_problem


@pytest.mark.parametrize(
    "line",
    [
        "foe --experts 3000",
        "wcrr --experts 2048",
        "crr --experts 2048",
        "weighted_tv --width 1600",
        "icnn --width 1600",
        "adaptive --width 1600",
        "foe --kernel-size 101",
        "ct --views 5000",
        "ct --patch-size 1000",
    ],
)
def test_an_option_past_its_limit_is_named(command, small, line):
    problem, flag, size = line.split()
    printed = command("train", problem, *small, flag, size, code=2)
    assert f"`{flag[2:].replace('-', '_')}` must be" in printed
    assert not Path("runs").exists()


def sparse_file(shape, dtype):
    np.lib.format.open_memmap("a.npy", "w+", dtype, shape).flush()
    return "a.npy"


@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [("ct", (8, 6400), "f4"), ("ct", (30_000, 8), "f4"), ("mri", (300, 320, 320), "c8")],
)
def test_a_scan_past_its_limit_is_refused(command, kind, shape, dtype):
    printed = command("reconstruct", kind, sparse_file(shape, dtype), "--out", "out", code=2)
    assert "above the limit" in printed


@pytest.fixture
def job(monkeypatch):
    return lambda size: monkeypatch.setattr(memory, "job_limit", lambda: size)


@pytest.mark.parametrize(
    ("line", "shape", "remedy"),
    [
        ("train weighted_tv --width 512 --patches 4 --device cpu", None, "--width"),
        ("reconstruct ct", (8, 1024), "Bin the detectors"),
        ("restore photo-grey", (4000, 4000), "Cut the image"),
        ("restore photo-grey --volume", (64, 256, 256), "Leave --volume out"),
    ],
)
def test_a_job_that_cannot_fit_names_what_to_change(command, job, line, shape, remedy):
    job(2e8)
    files = [sparse_file(shape, "u1")] if shape else []
    assert remedy in command(*line.split(), *files, "--out", "out", code=1)
    assert not Path("out").exists()


def test_chunks_shrink_to_fit_the_memory(job, photos):
    problem = load_problem("weighted_tv")
    config = problem.config(data=str(photos), patches=64, width=64, device="cpu")
    sizes = []
    for limit in (1e11, 1e8):
        job(limit)
        sizes.append(problem.build(config).problem.state_dict()["chunk_size"])
    assert sizes[0] >= 64 > sizes[1] >= 1


def test_the_footprint_grows_with_the_model_and_not_with_the_image():
    def found(experts, side):
        return bytes_per_pixel(imaging.FieldOfExperts(experts, 3), torch.rand(2, 1, side, side))

    assert found(64, 48) > 64 * 4
    assert found(128, 48) == pytest.approx(2 * found(64, 48), rel=0.1)
    assert found(64, 300) == pytest.approx(found(64, 48), rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    monkeypatch.setattr(resource, "getrlimit", lambda _: (used + 10**8,) * 2)
    memory.check_fits(10**7, "arrays")
    with pytest.raises(MemoryError, match="ulimit -v"):
        memory.check_fits(10**9, "arrays")
