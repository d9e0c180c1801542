"""How much memory there is, and what running out of it looks like."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

_USABLE = 0.5  # of a device's free memory, for data that could stay on the host
# Entries of x in a chunk. A CPU is saturated by little; an accelerator needs more at once.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**22
_BYTES_AN_ENTRY = 4096  # what a bank of filters may need at its peak, in float64
_STAGED = 1 / 16  # of what a chunk may need


def free_memory(device: torch.device) -> float | None:
    """Return the bytes that are free on an accelerator, where it tells."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def chunk_entries(device: torch.device) -> int:
    """Return how many entries of x to solve for at once."""
    if device.type == "cpu":
        return _CPU_CHUNK
    if (free := free_memory(device)) is None:
        return _ACCELERATOR_CHUNK
    # A power of two, so that a little more or less free memory seldom changes a run.
    return 1 << max(0, int(free / _BYTES_AN_ENTRY).bit_length() - 1)


def staging_bytes(device: torch.device) -> int:
    """Return how much of a device's memory may hold the samples of minibatches that are to come."""
    return int(_STAGED * _BYTES_AN_ENTRY * chunk_entries(device))


def fits_device(size: float, device: torch.device) -> bool:
    return (free := free_memory(device)) is None or size < _USABLE * free


def check_fits(size: float, what: str, remedy: str | None = None) -> None:
    """Raise if ``size`` bytes on each rank exceed our memory. The system would just kill us."""
    room, where = host_memory()
    if size > room:
        error = MemoryError(f"{what} need about {size / 1e9:.3g} GB, of {room / 1e9:.3g} {where}")
        if remedy:
            error.add_note(remedy)
        raise error


def host_memory() -> tuple[float, str]:
    """Return the bytes that this rank may use, and what limits them."""
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    shared = f", for each of this node's {ranks} ranks" * (ranks > 1)
    limits = [(job_limit() / ranks, f"that this job or container may use{shared}")]
    if sys.platform != "win32":
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append((total / ranks, f"here{shared}"))
    if sys.platform == "linux":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append((allowed - used, "that `ulimit -v` leaves"))
    return min(limits)


def job_limit(root: Path = Path("/")) -> float:
    """Return the least limit on memory among this process's control groups and those above them."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 1 has a tree for each controller. Version 2 names none, and may say "max".
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            tree, path = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            for folder in (path, *path.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((tree / folder / name).read_text()))
    return min(limits)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether any allocator gave up. PyTorch's for the CPU and for MPS raise a RuntimeError."""
    words = "can't allocate memory", "not enough memory", "out of memory", "std::bad_alloc"
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError | OSError)
        and any(text in str(error).lower() for text in (*words, "cannot allocate memory"))
    )
