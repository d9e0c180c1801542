"""The Triton kernels without a GPU: interpreted, compiled, and the rule for their use."""

import math
import os
import re
import subprocess
import sys

import pytest
import torch
from runs import ROOT

from maid_torch import imaging, load_model
from maid_torch.imaging.ridges import fused, launch, ridge_sum
from maid_torch.runtime.work import among

SHARED_KILOBYTES = {75: 64, 80: 163, 89: 99, 90: 227}  # that one block may have


@pytest.mark.slow
def test_under_the_interpreter():
    pytest.importorskip("triton")
    line = "-m", "pytest", "-qx", "-n0", "-p", "no:cacheprovider"
    done = subprocess.run(
        [sys.executable, *line, ROOT / "tests/support/under_interpreter.py"],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-5000:]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", SHARED_KILOBYTES)
def test_each_kernel_compiles_with_accurate_products_and_fits(monkeypatch, tmp_path, architecture):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for job, products in zip(launch.JOBS, (2, 3, 4, 2), strict=True):
        # These have the largest blocks, which decide the shared memory.
        variant = launch.Variant(job, 128, 1, 3, architecture != 89, True, architecture)
        assert variant.blocks == variant._replace(filters=4096, size=31).blocks
        first, *others = launch.compiled(variant)
        dots = [line for line in first.asm["ttir"].splitlines() if "tt.dot " in line]
        assert len(dots) == products
        expected = ["tf32x3"] * (architecture >= 80)  # IEEE is the default, which is not printed.
        assert all(re.findall(r"inputPrecision = (\w+)", dot) == expected for dot in dots)
        for kernel in (first, *others):
            assert kernel.metadata.shared <= 1024 * SHARED_KILOBYTES[architecture]
            assert not re.search(r"\b(atom|red)\.", kernel.asm["ptx"])


def test_only_large_work_waits_for_the_compiler_and_all_ranks_agree(monkeypatch):
    def pays(model, *shape):
        return fused.FusedSum(**vars(model.ridges()))._pays(torch.empty(shape, device="meta"))

    foe, grey = imaging.FieldOfExperts(), load_model("photo-grey")
    assert not pays(grey, 1, 1, 768, 512)
    assert pays(grey, 1, 1, 912, 912)  # a tile of a large image
    for evaluations, expected in ((300 * 128, False), (1500 * 512, True), (math.inf, True)):
        with among(evaluations):
            assert pays(grey, 1, 1, 48, 48) == pays(grey, 512, 1, 48, 48) == expected
    for evaluations, expected in ((65 * 160, False), (10**4 * 160, True)):
        with among(evaluations):
            assert pays(foe, 4, 1, 96, 96) == expected
    monkeypatch.setenv(fused.SWITCH, "1")
    assert pays(foe, 1, 1, 8, 8)


@pytest.mark.parametrize("name", ["photo-grey-adaptive", "photo-color"])
def test_a_gpu_takes_them_and_agrees_with_float64(monkeypatch, device, name):
    monkeypatch.setenv(fused.SWITCH, "1")
    model = load_model(name).to(device)
    x = torch.rand(2, model.channels, 37, 41, device=device)
    assert isinstance(ridge_sum(model.ridges(), x), fused.FusedSum) == (device.type == "cuda")
    with torch.no_grad():
        prepared = model.prepare(x)
        found = model.gradient(x, *prepared)
        expected = model.double().gradient(x.double(), *(v.double() for v in prepared))
    assert (found - expected).norm() < 1e-4 * expected.norm()
    assert fused.use.refusal is None


@pytest.mark.parametrize("shape", [(1, 3, 20_000, 25_000), (1, 1, 3, 10**8), (10**6, 1, 9, 9)])
def test_tiles_cover_any_batch_within_32_bits(shape):
    variant = launch.Variant("gradient", 192, shape[1], 9, True, True, 90)
    tiles = list(fused._tiles(torch.Size(shape), fused._TILE_FLOATS // variant.floats))
    sizes = [torch.Size(cut.stop - cut.start for cut in tile).numel() for tile in tiles]
    assert sum(sizes) == shape[0] * shape[2] * shape[3]
    assert max(sizes) * variant.groups * variant.taps < 2**31
    assert all(cut.start % 2 == 0 for _, *sides in tiles for cut in sides)
