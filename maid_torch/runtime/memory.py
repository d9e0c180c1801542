"""How much memory there is, and what running out of it looks like."""

import os

import torch

_USABLE = 0.5  # of a device's free memory, for data that could stay on the host


def free_memory(device: torch.device) -> float | None:
    """Return the bytes that are free on an accelerator, where it tells."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def fits_device(size: float, device: torch.device) -> bool:
    return (free := free_memory(device)) is None or size < _USABLE * free


def check_fits(size: float, what: str) -> None:
    """Raise if ``size`` bytes exceed the host's memory. The system would kill us without a word."""
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if size > total:
            raise MemoryError(f"{what} need about {size / 1e9:.0f} GB, of {total / 1e9:.0f} here")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether any allocator gave up. PyTorch's for the CPU and for MPS raise a RuntimeError."""
    words = "can't allocate memory", "not enough memory", "out of memory", "std::bad_alloc"
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError | OSError)
        and any(text in str(error).lower() for text in (*words, "cannot allocate memory"))
    )
