"""Which samples a minibatch holds, and the fixed buffers through which they reach the device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, pairwise

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.variables.samples import Samples, placed
from maid_torch.runtime.autograd import recordable
from maid_torch.runtime.memory import is_out_of_memory, staging_bytes
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.rows import Array


def minibatch_indices(total: int, size: int, skip: int) -> Iterator[Array]:
    """Yield minibatches without end, from number ``skip`` on. Each epoch holds every sample.

    The sampling is stratified: a minibatch takes one sample from each of ``size`` runs of
    neighbours. That shares its work evenly among any number of ranks, and mixes the files that the
    samples came from.
    """
    length = -(-total // size)
    for epoch in count(skip // length):
        rng, strata = np.random.default_rng(epoch), pairwise(_edges(total, size))
        draws = [np.resize(rng.permutation(np.arange(*ends)), length) for ends in strata]
        yield from np.stack(draws, 1)[max(0, skip - epoch * length) :]


def _edges(total: int, size: int) -> Array:
    return np.arange(size + 1) * total // size


@dataclass(frozen=True, eq=False)
class _Minibatch(Samples):
    """The current minibatch as a set of samples. Its data are gathered when they are read."""

    indices: tuple[Tensor, ...]  # of its rows, in each tensor of `data`

    def data_of(self, span: slice | Tensor) -> list[Tensor]:
        with torch.enable_grad():
            return [
                recordable(item.index_select(0, index[span].to(item.device))).to(self.device)
                for item, index in zip(self.data, self.indices, strict=True)
            ]


class Batches:
    """This rank's part of some minibatches, and the warm starts of all its samples.

    :meth:`stage` copies the distinct rows of the next minibatches into buffers on the device, and
    :meth:`commit` copies their warm starts back. In between, ``x`` and ``adjoint`` do not change,
    and the device steps through the minibatches with no word from the host.

    The rank has a *slot* for each stratum that overlaps its share, so its shapes never change. A
    slot whose sample belongs to another rank is padding: it reads one of ours, and its result goes
    to a spare row.

    Attributes:
        x: The warm starts, where the samples are kept.
        adjoint: Those of the adjoints.
        capacity: How many minibatches can be staged at once.
        padded: Whether a slot can be padding.
        current: The current minibatch, with a sample for each slot.
        solved: Where its new x and adjoint are to be written, shape ``(2, slots, n)``.
    """

    def __init__(
        self, samples: Samples, size: int, x: Tensor, adjoint: Tensor | None, capacity: int
    ) -> None:
        self.samples, self.size = samples, size
        self.x = x.to(samples.dtype, memory_format=torch.contiguous_format, copy=True)
        self.adjoint = torch.zeros_like(self.x)
        if adjoint is not None:
            self.adjoint.copy_(adjoint)
        edges, ends = _edges(samples.total, size), (samples.first, samples.first + samples.count)
        self._strata = np.flatnonzero((edges[1:] > ends[0]) & (edges[:-1] < ends[1]))
        self.padded = not np.isin(ends, edges).all()

        slots, device = len(self._strata), samples.device
        self.solved = torch.zeros(2, slots, self.x[0].numel(), dtype=samples.dtype, device=device)
        # For each slot: its row among the samples, and the staged rows that it reads and writes.
        self._table = torch.zeros(capacity, 3, slots, dtype=torch.long, device=device)
        self._cursor, self._now = self._table.new_zeros(1), self._table.new_zeros(1, 3, slots)
        self._rows, self._reads, self._writes = self._now[0]
        # Data on the device are read where they are, and trainable data must keep their graph.
        travels = [v.device != self.solved.device and not v.requires_grad for v in samples.data]
        self._stores = [self.x.view(samples.count, -1), self.adjoint.view(samples.count, -1)]
        self._stores += [item for item, moves in zip(samples.data, travels, strict=True) if moves]
        self.capacity, self._buffers = self._allocate(capacity)
        staged = iter(self._buffers[2:])
        sources = [
            (next(staged), self._reads) if moves else (item, self._rows)
            for item, moves in zip(samples.data, travels, strict=True)
        ]
        shape = torch.Size([slots, *samples.shape[1:]])
        current = replace(samples, data=tuple(item for item, _ in sources), shape=shape)
        self.current = _Minibatch(**vars(current), indices=tuple(index for _, index in sources))
        self._distinct = torch.zeros(0, dtype=torch.long, device="cpu")

    def _allocate(self, most: int) -> tuple[int, list[Tensor]]:
        """Return for how many minibatches there is room, and a buffer for each store."""
        slots, device = len(self._strata), self.solved.device
        each = slots * sum(store[0].numel() * store.element_size() for store in self._stores)
        capacity = max(1, min(most, staging_bytes(device) // each))
        while True:
            rows = min(capacity * slots, self.samples.count) + self.padded
            try:
                shapes = [(rows, *store.shape[1:]) for store in self._stores]
                pairs = zip(self._stores, shapes, strict=True)
                return capacity, [torch.zeros(s, dtype=v.dtype, device=device) for v, s in pairs]
            except RuntimeError as error:
                if capacity == 1 or not is_out_of_memory(error):
                    raise
            capacity //= 2

    # On the host.

    def own_rows(self, indices: Array) -> tuple[Array, Array]:
        """Return each slot's row among this rank's samples, and whether it is no padding."""
        rows = indices[..., self._strata] - self.samples.first
        clipped = rows.clip(0, self.samples.count - 1)
        return clipped, clipped == rows

    def stage(self, indices: Array) -> None:
        """Make these minibatches the next ones. Each is a row of indices among all ranks'."""
        rows, real = self.own_rows(indices)
        distinct, places = np.unique(rows, return_inverse=True)
        reads = places.reshape(rows.shape)
        table = np.stack([rows, reads, np.where(real, reads, len(self._buffers[0]) - 1)], 1)
        upload(self._table, torch.from_numpy(table))
        self._cursor.zero_()
        self._distinct = torch.from_numpy(distinct)
        for store, buffer in zip(self._stores, self._buffers, strict=True):
            upload(buffer, store.index_select(0, placed(self._distinct, store)))

    def fetch(self, wait: bool = False) -> list[Tensor]:
        """Copy the staged warm starts home. They have arrived after the next wait, if not now."""
        parts = (buffer[: len(self._distinct)] for buffer in self._buffers[:2])
        return [part.to(self.x.device, non_blocking=not (wait or part.is_mps)) for part in parts]

    def commit(self, fetched: list[Tensor]) -> None:
        index = placed(self._distinct, self.x)
        for store, rows in zip(self._stores[:2], fetched, strict=True):
            put_rows(store, index, rows)

    # On the device, with fixed shapes.

    def select(self) -> None:
        """Make the next of the staged minibatches the current one."""
        torch.index_select(self._table, 0, self._cursor, out=self._now)

    def warm_starts(self, slots: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Return x and the adjoint for some of its slots."""
        index = self._reads[slots]
        return self._buffers[0].index_select(0, index), self._buffers[1].index_select(0, index)

    def real(self, slots: slice) -> Tensor:
        """Mark those that are no padding."""
        return self._reads[slots] == self._writes[slots]

    def advance(self) -> None:
        """Keep ``solved`` as the warm starts of its samples, and go past it."""
        for buffer, rows in zip(self._buffers[:2], self.solved, strict=True):
            put_rows(buffer, self._writes, rows)
        self._cursor += 1

    @property
    def state(self) -> list[Tensor]:
        """What :meth:`advance` writes."""
        return [self._cursor, *self._buffers[:2]]


def upload(buffer: Tensor, rows: Tensor) -> None:
    """Fill the first rows of a buffer without waiting. MPS would copy after ``rows`` has died."""
    buffer[: len(rows)].copy_(rows, non_blocking=not buffer.is_mps)
