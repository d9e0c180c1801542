"""The Triton kernels: their errors and spills anywhere, and their speed on a GPU."""

import multiprocessing
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import skimage.data
import torch
from torch import Tensor

from benchmarks.tools import Bench, report
from maid_torch import Energy, MAIDOptimizer, load_model
from maid_torch.commands.train import configure
from maid_torch.imaging import Reconstruction
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.model_file import PACKAGED
from maid_torch.imaging.noise import gaussian_noise, white_noise
from maid_torch.imaging.ridges import compiled, fused, launch, ridge_sum
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.outer.driver import drive
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.prepared import steady
from maid_torch.training.task import load_problem

_PATCHES = 64, 1, 96, 96
_MATRICES = {"gradient": 2, "product": 3, "mixed": 4}  # products of the bank's size in each job


def kernels(bench: Bench) -> None:
    if not find_spec("triton"):
        print("Triton is not installed, so its kernels are not measured.")
        return
    on_gpu = bench.device.startswith("cuda")
    _alone(_errors, bench, **{fused.SWITCH: "1"}, TRITON_INTERPRET=str(int(not on_gpu)))
    with tempfile.TemporaryDirectory() as cache:
        _alone(_spills, TRITON_CACHE_DIR=cache)
    if not on_gpu:
        print("No kernel ran on a GPU, so their speed is not measured.")
        return
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            _alone(_speed, bench, state, **{fused.SWITCH: "1"}, TRITON_CACHE_DIR=cache)
    ours, portable = (_alone(_minibatch, bench, **{fused.SWITCH: switch}) for switch in "10")
    label = f"A minibatch of wcrr_kodak, {ours:.2f} ms, over the portable one's {portable:.2f}"
    report(label, ours / portable, "×", most=0.5)


def _alone(function: Callable[..., Any], *arguments: Any, **variables: str) -> Any:
    """Call it in a new process, since Triton reads its switches when it is imported."""
    spawn = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, variables), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *arguments).result()


def _errors(bench: Bench) -> None:
    """Take each derivative at a denoised image, where the terms cancel most."""
    if fused.is_interpreted():
        _emulate_tensor_cores()
        print("The kernels run under Triton's interpreter, with their products emulated.")
    photo = torch.tensor(skimage.data.astronaut()[90:122, 200:232] / 255).permute(2, 0, 1)[None]
    for name in PACKAGED:
        model = Reconstruction(load_model(name)).double().requires_grad_()
        noisy = gaussian_noise(0.1, 0)(photo[:, : model.regularizer.channels])
        images = [a.float() for a in (minimise(model, noisy), white_noise(noisy.shape, 1), noisy)]
        expected = _derivatives(Energy, model, *(image.double() for image in images))
        given: Any = (
            Reconstruction,
            model.float().to(bench.device),
            *(a.to(bench.device) for a in images),
        )
        ours = _derivatives(*given)
        with (
            patch.dict(os.environ, {fused.SWITCH: "0"}),
            patch.object(compiled, "libraries", lambda *_: {}),
        ):
            portable = _derivatives(*given)
        for job, exact, *found in zip(_MATRICES, expected, ours, portable, strict=True):
            a, b = (float((each - exact).norm() / exact.norm()) for each in found)
            report(f"{name}, {job}: error {a:.1e}, over the portable {b:.1e}", a / b, "×", most=2)
    if fused.use.refusal or not fused.use.checked:
        raise ValueError(f"The kernels did not run: {fused.use.refusal}.")


def _derivatives(kind: Any, model: Reconstruction, x: Tensor, v: Tensor, y: Tensor) -> list[Tensor]:
    with full_precision(x.device):
        data = model.prepare(y)
        mixed = torch.autograd.grad(kind.slope(model, x, v, *data), list(model.parameters()))
        data = tuple(item.detach() for item in data)
        # Less its data term, the gradient at a minimiser is not zero.
        results = kind.gradient(model, x, *data) - (x - y), kind.hessian(model, x, *data)(v)
    return [each.cpu().double() for each in (*results, torch.cat([m.flatten() for m in mixed]))]


def _emulate_tensor_cores() -> None:
    """Split each factor as tf32x3 does. The interpreter would multiply in plain float32."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    def parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        big = ((values.view(np.int32) + 2**12) & -(2**13)).view(np.float32)
        return big, ((values - big).view(np.int32) & -(2**13)).view(np.float32)

    def dot(_: object, a: Any, b: Any, total: Any, *rest: object) -> Any:
        (a, a_small), (b, b_small) = (parts(np.ascontiguousarray(v.data)) for v in (a, b))
        return TensorHandle(a_small @ b + a @ b_small + a @ b + total.data, total.dtype.scalar)

    InterpreterBuilder.create_dot = dot


def _spills() -> None:
    from triton import knobs

    for name, architecture in product(PACKAGED, (80, 90)):
        model: Any = load_model(name)
        ridges, spilled, shared = model.ridges(), 0, 0
        _, channels, size, _ = ridges.kernels.shape
        for job in launch.JOBS[: 3 + ridges.adaptive]:
            for kernel in launch.compiled(
                launch.Variant(
                    job, ridges.filters, channels, size, True, ridges.adaptive, architecture
                )
            ):
                with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
                    file.write(kernel.asm["cubin"])
                    file.flush()
                    command = [knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
                    usage = subprocess.check_output(command, text=True)
                spilled = max(spilled, *map(int, re.findall(r"STACK:(\d+)", usage)))
                shared = max(shared, kernel.metadata.shared)
        label = f"{name}, sm_{architecture}, with {shared // 1024} kB shared: the most spilled"
        report(label, spilled, "bytes", most=64)


@torch.no_grad()
def _speed(bench: Bench, cache: str) -> None:
    model: Any = load_model("photo-grey").to(bench.device)
    x, v = torch.rand(2, *_PATCHES, device=bench.device)
    with full_precision(x.device), steady():
        ridges = ridge_sum(model.ridges(), x)
        jobs: dict[str, Callable[[], object]] = {
            "gradient": partial(ridges.gradient, x),
            "product": partial(ridges.hessian(x), v),
            "mixed": partial(ridges.slope_derivatives, x, v),
        }
        for job, call in jobs.items():
            began = bench.clock()
            call()
            report(f"The first {job}, with a {cache} cache", bench.clock() - began, "s")
        if cache == "cold":
            return
        plain, *times = bench.seconds(partial(Energy.gradient, model, x), *jobs.values())
    label = f"A gradient, {1e3 * times[0]:.2f} ms, over autograd's {1e3 * plain:.2f}"
    report(label, times[0] / plain, "×", most=0.2)
    (products, moved), taps = _rates(bench), ridges.kernels[0].numel()
    for (job, matrices), seconds in zip(_MATRICES.items(), times, strict=True):
        # Each product takes three of TF32. The result goes to memory by tap, and comes back.
        floor = x.numel() * max(3 * matrices * taps * ridges.filters / products, 8 * taps / moved)
        report(f"The {job}, over its floor of {1e3 * floor:.2f} ms", seconds / floor, "×", most=2)


def _rates(bench: Bench) -> tuple[float, float]:
    """Return the card's multiplications in TF32 and the bytes that it moves, in a second."""
    matrix, block = (torch.rand(shape, device=bench.device) for shape in ((8192, 8192), (2**27,)))
    torch.set_float32_matmul_precision("high")
    multiplying, copying = bench.seconds(lambda: matrix @ matrix, block.clone, rounds=5)
    return len(matrix) ** 3 / multiplying, 2 * block.nbytes / copying


def _minibatch(bench: Bench) -> float:
    """Return its milliseconds in a second round, on the photographs of scikit-image."""
    file = load_problem("wcrr")
    config: Any = configure(file, ["--config", "wcrr_kodak", "--device", bench.device])
    config.data = None
    task = file.build(config)
    optimizer = MAIDOptimizer(task.parameter_groups())
    seconds = unwrap(task.problem.solve(ANY_ACCURACY))[0].meter.seconds
    drive(optimizer, task.problem, max_steps=1)
    before = seconds["minibatch"]
    drive(optimizer, task.problem, max_steps=1)
    return 1e3 * (seconds["minibatch"] - before) / len(optimizer.course.rounds[1][2])
