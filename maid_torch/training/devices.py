"""Choosing a device."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def resolve_device(name: str) -> torch.device:
    """Return the device that ``name`` asks for. Under ``torchrun``, cuda is the rank's own GPU."""
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f"`device` must be auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    if name == "auto":  # MPS has no float64 to certify in, so it is used only on request.
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError("The device mps is not available here. Use --device cpu.")
    if not name.startswith("cuda"):
        return torch.device(name)
    if name != "cuda" and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise ValueError(f"Several ranks cannot share {name}. Use --device cuda, for a GPU each.")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index >= count:
        raise ValueError(
            f"The device cuda:{index} is not available: PyTorch sees {count} CUDA devices. "
            "Use --device cpu, or start no more ranks than there are GPUs."
        )
    return torch.device("cuda", index)


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Choose CUDA's deterministic kernels where it has them, so that a resumed run is the same."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Read at cuBLAS's first use.
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
