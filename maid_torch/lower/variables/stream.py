"""A problem's stream: the user's batches, checked, and cut anew into any number of samples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

WORK_UNIT = 128
"""With a stream, a unit of work is one evaluation on so many samples."""

_END = object()


class Position(NamedTuple):
    """How far a stream has been read."""

    samples: int = 0  # so far
    batches: int = 0  # before the one that is being read
    state: Any = None  # the source's `state_dict` before that one, if it has one
    offset: int = 0  # the samples that were taken from it


class Stream:
    """Reads an iterable of batches again and again.

    Args:
        source: The user's. With ``state_dict`` and ``load_state_dict`` it can be rewound.
        data: The problem's, which every batch must be like.
        first_guess: Returns the solvers' x for some samples' data.
        shared: Whether all ranks read the same samples, of which each keeps its part.
    """

    def __init__(
        self,
        source: Iterable[Any],
        data: Sequence[Tensor],
        first_guess: Callable[..., Tensor],
        shared: bool = False,
    ) -> None:
        self._source: Any = source
        self._data, self.first_guess, self.shared = data, first_guess, shared
        # The functions may read NaN as a missing value. Then `data` has some too.
        self._finite = [bool(item.isfinite().all()) for item in data]
        self._rewinds = hasattr(source, "state_dict") and hasattr(source, "load_state_dict")
        self._batches: Iterator[Any] | None = None
        self._batch: Sequence[Tensor] | None = None
        self.position = Position()

    def for_all_ranks(self) -> "Stream":
        return Stream(self._source, self._data, self.first_guess, shared=True)

    def take(self, count: int) -> list[Tensor]:
        """Return the data of the next samples, in the types and on the devices of the problem's."""
        parts = []
        while count:
            if self._batch is None or self.position.offset >= len(self._batch[0]):
                self._advance()
                continue
            samples, _, _, offset = self.position
            taken = min(count, len(self._batch[0]) - offset)
            # A source may write its next batch into the same memory.
            parts.append([item[offset : offset + taken].clone() for item in self._batch])
            self.position = self.position._replace(samples=samples + taken, offset=offset + taken)
            count -= taken
        return [
            torch.cat(column).to(like.device, like.dtype, non_blocking=like.is_cuda)
            for column, like in zip(zip(*parts, strict=True), self._data, strict=True)
        ]

    def tell(self) -> Position:
        """Return the position, to which :meth:`seek` can return even before anything was read."""
        if self._rewinds and self.position.state is None:
            return self.position._replace(state=deepcopy(self._source.state_dict()))
        return self.position

    def seek(self, position: Position) -> None:
        """Go back or on to ``position``. A source that cannot do that goes on where it is."""
        if self._rewinds and position.state is not None:
            self._source.load_state_dict(deepcopy(position.state))
            self._batches, self._batch, self.position = None, None, position

    def _advance(self) -> None:
        """Read a batch that has samples: the next, or after :meth:`seek` the one that was begun."""
        position, passes = self.position, 0
        if self._batch is not None:
            position = Position(position.samples, position.batches + 1)
        while True:
            if self._batches is None:
                self._batches, passes = iter(self._source), passes + 1
            state = deepcopy(self._source.state_dict()) if self._rewinds else None
            if (batch := next(self._batches, _END)) is _END:
                self._batches = None
                if passes > 1:  # The first may have begun at its end, after `seek`.
                    raise ValueError(_USED_UP if position.batches else _EMPTY)
            elif len((batch := self._checked(batch, position.batches + 1))[0]):
                self._batch, self.position = batch, position._replace(state=state)
                return

    def _checked(self, batch: Any, number: int) -> Sequence[Tensor]:
        items = (batch,) if isinstance(batch, Tensor) else batch
        name, count = f"Batch {number} of `stream`", len(self._data)
        listed = isinstance(items, list | tuple)
        if not (listed and len(items) == count and all(isinstance(v, Tensor) for v in items)):
            kinds = [type(item).__name__ for item in items[:8]] if listed else type(batch).__name__
            raise ValueError(
                f"{name} has another structure than `data`: it must be a tuple or list of "
                f"{count} tensor{'s' * (count > 1)}, not {kinds}."
            )
        for i, (item, like) in enumerate(zip(items, self._data, strict=True)):
            if item.ndim != like.ndim or item.shape != items[0].shape[:1] + like.shape[1:]:
                raise ValueError(
                    f"{name} has the shape {tuple(item.shape)} in its item {i}. Like `data[{i}]`, "
                    f"that must have an axis of the batch's samples, and then the shape "
                    f"{tuple(like.shape[1:])}."
                )
            if _kind(item) != _kind(like):
                raise ValueError(
                    f"{name} has the type {item.dtype} in its item {i}, but `data[{i}]` has "
                    f"{like.dtype}. Convert and scale both alike."
                )
            if self._finite[i] and not item.isfinite().all():
                raise ValueError(f"{name} is not finite: its item {i} holds NaN or infinity.")
        return [item.detach() for item in items]


_EMPTY = (
    "`stream` is empty: it gave no samples. A DataLoader with `drop_last` is empty if its dataset "
    "is smaller than a batch."
)
_USED_UP = (
    "`stream` is used up, and was empty when it was read again. An iterator or a generator can be "
    "read only once: make it endless, or give a DataLoader or a list."
)


def _kind(tensor: Tensor) -> tuple[bool, bool]:
    return tensor.is_floating_point(), tensor.is_complex()


def check_data(data: Any) -> None:
    """Raise if ``data`` is something that belongs in ``stream``."""
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, Dataset | DataLoader | Iterator):
            raise TypeError(
                f"`data` must be tensors in memory, not a Dataset, a DataLoader or an iterator "
                f"({type(item).__name__}). Pass a DataLoader as `stream=`, and as `data` a batch "
                "of other samples, on which the steps are proved."
            )


def check_stream(stream: Any, x0: Any, data: Sequence[Any]) -> None:
    """Raise unless a problem with this first guess and these data can take ``stream``."""
    one_by_one = isinstance(stream, Dataset) and not isinstance(stream, IterableDataset)
    if one_by_one or isinstance(stream, Tensor) or not isinstance(stream, Iterable):
        raise TypeError(
            f"`stream` must be an iterable of batches, not a {type(stream).__name__}. Put a "
            "Dataset into a DataLoader."
        )
    if not callable(x0):
        raise TypeError(
            "With `stream`, `x0` must be a function of the data, which returns the first guess for "
            "any batch: for example `lambda noisy, clean: noisy`."
        )
    if not (data and all(isinstance(item, Tensor) for item in data)):
        raise TypeError(
            "With `stream`, `data` must be one or more tensors: a batch of other samples than the "
            "stream's, on which the steps are proved."
        )
    if any(item.requires_grad for item in data):
        raise ValueError(
            "With `stream`, `data` cannot be trainable, since its samples are in no minibatch."
        )
