"""Choosing a device."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.utils.deterministic

from maid_torch.runtime.switches import deterministic
from maid_torch.training.config import Config

_GPU_JOB = "SLURM_JOB_GPUS", "SLURM_STEP_GPUS"
_BATCH_JOB = "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID"
_OLDER_WHEEL = (
    "Install a wheel for CUDA 12.6, which runs on older GPUs and drivers: pip install "
    "--force-reinstall torch torchvision --index-url https://download.pytorch.org/whl/cu126"
)
_OTHER_WHEEL = "Install the wheel that https://pytorch.org/get-started/locally/ gives for this GPU."
_NEWEST_OF_OLDER = 9  # the major compute capability that those older wheels reach


def device_of(config: Config) -> torch.device:
    """Return the device of a config, which from Python may still be ``auto``."""
    return resolve_device("auto") if config.device == "auto" else torch.device(config.device)


def resolve_device(name: str, strict: bool = False) -> torch.device:
    """Return the device that ``name`` asks for. Under ``torchrun``, cuda is the rank's own GPU.

    If there is a GPU that does not work, ``auto`` warns and takes the CPU. If ``strict``, and in
    a batch job, where nobody would see that in time, it raises as ``cuda`` does.
    """
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f"`device` must be auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError("The device mps is not available here. Use --device cpu.")
    if name in ("cpu", "mps"):  # MPS has no float64 to certify in, so it is used only on request.
        return torch.device(name)
    if ":" in name and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise ValueError(f"Several ranks cannot share {name}. Use --device cuda, for a GPU each.")
    device = torch.device("cuda", int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0")))
    count, fault = _gpus()
    if not fault and device.index < count and not (fault := _first_operation(device)):
        return device
    strict = strict or any(map(os.environ.get, _BATCH_JOB))
    if name == "auto" and not (strict if fault else count):
        if fault:
            warnings.warn(f"The CPU is used, and not the GPU. {fault}", stacklevel=2)
        return torch.device("cpu")
    raise ValueError(
        f"The device {device} is not available. {fault} Or use --device cpu."
        if fault
        else f"The device {device} is not available: PyTorch sees {count} CUDA devices. "
        "Use --device cpu, or start no more ranks than there are GPUs."
    )


def _gpus() -> tuple[int, str | None]:
    """Return the GPUs that PyTorch can reach, and why there is none if there should be one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return torch.cuda.device_count(), None
        listed = torch.cuda.device_count()  # This asks the driver's own tool, and not CUDA.
    too_old = any("too old" in str(each.message) for each in caught)
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or not (listed or too_old or any(map(os.environ.get, _GPU_JOB))):
        return 0, None
    if not torch.backends.cuda.is_built():
        return 0, f"torch {torch.__version__} was built without CUDA. {_OTHER_WHEEL}"
    said = "".join(f" ({str(each.message).partition('. ')[0]})" for each in caught[:1])
    return 0, (
        f"The driver cannot start CUDA {torch.version.cuda}, which torch {torch.__version__} needs"
        f"{said}. If nvidia-smi shows an older CUDA, the driver is too old. {_OLDER_WHEEL}."
    )


def _first_operation(device: torch.device) -> str | None:
    """Try the GPU, and say what is wrong. PyTorch lists GPUs that it has no kernels for."""
    try:
        torch.ones(2, device=device).add_(1).sum().item()
    except RuntimeError as error:
        said = str(error).strip().splitlines()[0]
        if "no kernel image" not in said:
            return f"A first operation on it failed: {said}."
        major, minor = torch.cuda.get_device_capability(device)
        return (
            f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(device)}"
            f" (sm_{major}{minor}). "
            + (f"{_OLDER_WHEEL}." if major <= _NEWEST_OF_OLDER else _OTHER_WHEEL)
        )
    return None


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Choose CUDA's deterministic kernels where it has them, so that a resumed run is the same."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Read at cuBLAS's first use.
    options: Any = torch.utils.deterministic
    # We read no memory before writing it, so filling every new tensor would only cost a launch.
    filled, options.fill_uninitialized_memory = options.fill_uninitialized_memory, False
    try:
        with deterministic(True):
            yield
    finally:
        options.fill_uninitialized_memory = filled
