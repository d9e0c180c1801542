"""Every collective call. With no process group each one is the identity."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_SHARED = "Raised on rank"
_sharing: ContextVar["Ranks | None"] = ContextVar("sharing", default=None)


class Ranks:
    """The processes that share a problem, each holding some of its samples."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    def share(self, count: int) -> slice:
        """Return this rank's part of ``count`` samples."""
        if count < self.size:
            raise ValueError(
                f"There are more ranks ({self.size}) than samples ({count}). Start fewer "
                "processes, or use more samples."
            )
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, values: Tensor) -> Tensor:
        """Add a tensor over the ranks."""
        return self._reduce(values, "SUM")

    def count(self, number: int) -> int:
        """Add a whole number over the ranks."""
        return number if self.size == 1 else int(self.sum(torch.tensor(number, device="cpu")))

    def max(self, *values: float) -> list[float]:
        """Return the largest of each number over the ranks."""
        if self.size == 1:
            return list(map(float, values))
        return self._reduce(torch.tensor(values, dtype=torch.float64, device="cpu"), "MAX").tolist()

    def _reduce(self, values: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return values
        there = values.device.type in self._kinds
        buffer = values.clone() if there else values.to(self._device)
        dist.all_reduce(buffer, getattr(dist.ReduceOp, operation), group=self.group)
        return buffer.to(values.device)

    @property
    def _device(self) -> str:
        """Where to reduce a tensor that the group cannot take where it is."""
        return "cpu" if "cpu" in self._kinds else self._kinds[0]

    @cached_property
    def _kinds(self) -> list[str]:
        """The types of device that the group reduces on. The backend's name may be "undefined"."""
        return [pair.partition(":")[0] for pair in dist.get_backend_config(self.group).split(",")]

    def exchange(self, item: T) -> list[T]:
        """Return every rank's ``item``, in order of rank."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item, group=self.group)
        return items

    def gather(self, part: Tensor) -> Tensor | None:
        """Return on rank 0 the ranks' tensors joined along the first axis, on the CPU."""
        if self.group is None:
            return part.cpu()
        parts: list[Any] | None = [None] * self.size if self.rank == 0 else None
        dist.gather_object(part.cpu(), parts, group=self.group, group_dst=0)
        return None if parts is None else torch.cat(parts)

    def first_then_others(self, action: Callable[[], T]) -> T:
        """Run ``action`` on rank 0 before the others, so that only it downloads."""
        for turn in (self.rank == 0, self.rank != 0):
            with self.together():
                if turn:
                    result = action()
        return result

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any.

        A collective call within it must come straight after an inner such block.
        """
        if self.size == 1:
            yield
            return
        error = None
        try:
            yield
        except BaseException as caught:
            if _is_shared(caught):  # An inner block has raised it on every rank.
                raise
            error = caught
        if self.max(error is not None)[0]:
            errors = self.exchange(_portable(error))
            rank, first = next((i, e) for i, e in enumerate(errors) if e is not None)
            raised = error if error is not None and rank == self.rank else first
            raised.add_note(f"{_SHARED} {rank}.")
            raise raised


@contextmanager
def sharing(ranks: Ranks) -> Iterator[None]:
    """Tell what is built in this block that each rank needs only its share of the data."""
    token = _sharing.set(ranks)
    try:
        yield
    finally:
        _sharing.reset(token)


def sharing_ranks() -> Ranks:
    return _sharing.get() or Ranks()


def reported_elsewhere(error: BaseException) -> bool:
    """Whether the ranks raised ``error`` together, and it is rank 0's to report and not ours."""
    return _is_shared(error) and os.environ.get("RANK", "0") != "0"


def _is_shared(error: BaseException) -> bool:
    return any(note.startswith(_SHARED) for note in getattr(error, "__notes__", ()))


def _portable(error: BaseException | None) -> BaseException | None:
    """Return ``error`` in a form that survives the journey to another process."""
    try:
        copy: BaseException | None = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
