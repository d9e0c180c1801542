"""Joining the processes that ``torchrun`` started, so that none waits for one that has failed."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache

import torch
import torch.distributed as dist

from maid_torch.runtime.ranks import Ranks

# Ranks wait while one downloads, decodes or draws. NCCL would give up after ten minutes. This is
# safe once all have answered the roll call, since the connections of a rank that dies then close.
_PATIENCE = timedelta(days=1)
_ARRIVAL = timedelta(minutes=5)  # for the roll call. A shared disk can make imports slow.


@contextmanager
def roll_call(stage: str) -> Iterator[None]:
    """Raise on every launched rank if this block fails on one, before they have a process group.

    torchrun ends only the failed rank's own node. The others would wait for it to join them.
    """
    if (size := int(os.environ.get("WORLD_SIZE", "1"))) == 1 or dist.is_initialized():
        yield
        return
    prefix = f"maid-torch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{stage}"
    own = f"{prefix}/{os.environ.get('RANK')}"
    try:
        yield
    except BaseException as error:
        with suppress(dist.DistError, ValueError):  # Its own error matters more.
            _store().set(own, f"on {socket.gethostname()} ({type(error).__name__}: {error})")
        raise
    try:
        _store().set(own, "")
        for rank in range(size):
            if said := _store().get(f"{prefix}/{rank}").decode():
                raise ConnectionError(f"Rank {rank} could not start, {said}.")
    except dist.DistError as error:
        raise ConnectionError(
            "Another rank has ended, or has not started within "
            f"{_ARRIVAL.total_seconds():.0f} seconds. Look for its error in the job's output."
        ) from error


@cache
def _store() -> "dist.Store":
    """Return the launcher's store. It is kept, since without torchrun rank 0 is its server."""
    return next(dist.rendezvous("env://", timeout=_ARRIVAL))[0]


@contextmanager
def launched_ranks(device: torch.device) -> Iterator[Ranks]:
    """Join the processes that ``torchrun`` started, if it started several."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # With NCCL alone, whatever is gathered would be staged on the GPU of rank 0.
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield Ranks(dist.group.WORLD)
    finally:
        dist.destroy_process_group()
        # Gloo's threads need the interpreter to free their last tensors, and abort if it has gone.
        time.sleep(0.3)
