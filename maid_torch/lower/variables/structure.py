"""The lower variable as its user has it: a dict or tuple, complex, or with no batch axis.

The solvers see one real matrix with a row a sample. The user's functions are wrapped to match.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from maid_torch.lower.energy import AutogradEnergy, Energy, overrides, prepared_for, whole_call

Function = Callable[..., Tensor]

_REAL = {torch.float32: torch.float32, torch.float64: torch.float64}
_REAL |= {torch.complex64: torch.float32, torch.complex128: torch.float64}


class Layout:
    """Packs the leaves of a variable into rows, and unpacks them.

    Args:
        x0: The first guess.
        data: Tensors with a sample's data on their first axis, or lists with an item a sample.
        batched: Whether the first axis of every leaf counts samples. If not, the functions take one
            sample at a time, and ``x0`` is the first guess for each.
    """

    def __init__(self, x0: Any, data: Sequence[Any], batched: bool) -> None:
        leaves, self._tree = pytree.tree_flatten(x0)
        self._x0, self._data, self.batched = x0, data, batched
        self._lists = any(not isinstance(item, Tensor) for item in data)
        self._complex = [leaf.is_complex() for leaf in leaves]
        self._shapes = [leaf.shape[batched:] for leaf in leaves]
        self._sizes = [s.numel() << c for s, c in zip(self._shapes, self._complex, strict=True)]
        self._dtype = max((_REAL[leaf.dtype] for leaf in leaves), key=lambda dtype: dtype.itemsize)
        self._device = leaves[0].device
        self.count = len(leaves[0]) if batched else len(data[0]) if data else 1
        self.multipliers = 0  # further columns, which the user's functions do not see
        self._stacked = batched or bool(data)  # whether a solution has an axis of samples
        self.plain = batched and isinstance(x0, Tensor) and not (x0.is_complex() or self._lists)

    def with_count(self, count: int) -> "Layout":
        """Return the layout in which a solution has so many samples."""
        other = copy.copy(self)
        other.count = count
        return other

    def with_multipliers(self, count: int) -> "Layout":
        other = copy.copy(self)
        other.multipliers, other.plain = count, False
        return other

    def start(self) -> Tensor:
        if self.plain:
            return cast(Tensor, self._x0)
        rows = self._joined(pytree.tree_leaves(self._x0), self.count if self.batched else 1)
        rows = rows.detach().to(self._dtype)
        rows = torch.nn.functional.pad(rows, (0, self.multipliers)) if self.multipliers else rows
        return rows.expand(self.count, -1)

    def first_guess(self, x0: Callable[..., Any], *data: Tensor) -> Tensor:
        """Return :meth:`start` for other samples, given the function that makes their ``x0``."""
        with torch.no_grad():
            guess = x0(*data)
        shapes = [getattr(leaf, "shape", None) for leaf in pytree.tree_leaves(guess)]
        wanted = [data[0].shape[: self.batched] + shape for shape in self._shapes]
        if shapes != wanted:
            raise ValueError(
                f"For {len(data[0])} samples, `x0` must return the shapes "
                f"{[tuple(shape) for shape in wanted]}, not {[s and tuple(s) for s in shapes]}."
            )
        layout = Layout(guess, data, self.batched)
        return (layout.with_multipliers(self.multipliers) if self.multipliers else layout).start()

    def data(self) -> Sequence[Tensor]:
        """Return what the samples are cut by: the data or, if some are lists, their places."""
        return (torch.arange(self.count, device="cpu"),) if self._lists else self._data

    def pack(self, x: Any) -> Tensor:
        """Return a solution from the user as the solvers have it."""
        if self.multipliers:
            raise ValueError(
                "`certify` cannot take a composed term or a sum without a proximal map, whose "
                "proof needs multipliers as well as x. Use `solve`."
            )
        if isinstance(x, Mapping) and isinstance(self._x0, Mapping) and x.keys() == self._x0.keys():
            x = dict.fromkeys(self._x0) | dict(x)
        leaves = pytree.tree_leaves(x)
        if len(leaves) != len(self._shapes) or not all(isinstance(v, Tensor) for v in leaves):
            kind = "a tensor" if isinstance(self._x0, Tensor) else "tensors laid out as `x0` is"
            raise TypeError(f"`x` must be {kind}, not {type(x).__name__}.")
        if self.plain:
            return torch.as_tensor(leaves[0])
        for index, (leaf, shape) in enumerate(zip(leaves, self._shapes, strict=True)):
            if leaf.shape != (wanted := (self.count,) * self._stacked + tuple(shape)):
                raise ValueError(f"`x` has a tensor of shape {tuple(leaf.shape)}, not {wanted}.")
            if self._complex[index] and not leaf.is_complex():
                leaves[index] = torch.complex(leaf, torch.zeros_like(leaf))
        return self._joined(leaves, self.count)

    def to_user_layout(self, x: Tensor) -> Any:
        """Return a solution as the user has it."""
        return x if self.plain else self._unpack(x if self._stacked else x[0])

    @property
    def shapes(self) -> list[torch.Size]:
        """A sample's shape in each tensor of x, with a last axis of two if that is complex."""
        pairs = zip(self._shapes, self._complex, strict=True)
        return [torch.Size([*shape, *[2] * is_complex]) for shape, is_complex in pairs]

    def by_tensor(self, value: Any, name: str) -> list[Any]:
        """Return an option's value for each tensor of x: ``None`` for a dict's missing keys."""
        if isinstance(value, Mapping) and isinstance(self._x0, Mapping):
            if unknown := value.keys() - self._x0.keys():
                raise ValueError(f"`{name}` has the key {min(unknown)!r}, which `x0` has not.")
            pairs = [(value.get(key), part) for key, part in self._x0.items()]
        elif isinstance(value, list | tuple) and isinstance(self._x0, list | tuple):
            pairs = list(zip(value, self._x0, strict=True))
        else:
            pairs = [(value, self._x0)]
        values = [item for item, part in pairs for _ in pytree.tree_leaves(part)]
        if any(c and item is not None for item, c in zip(values, self._complex, strict=True)):
            raise ValueError(f"`{name}` is for real variables, but this one is complex.")
        return values

    def energy(self, function: Function, name: str) -> AutogradEnergy:
        """Return ``function`` as an energy of the solvers' x, with any ``prepare`` of its own."""
        if self._lists or not overrides(function, "prepare"):  # Ragged results cannot be stacked.
            return AutogradEnergy(self.wrap(whole_call(function), name), name)
        prepare = cast(Energy, function).prepare

        def one_by_one(*data: Tensor) -> tuple[Tensor, ...]:
            samples = list(zip(*data, strict=True)) or [()]
            results = (prepared_for(None, prepare, *sample) for sample in samples)
            return tuple(map(torch.stack, zip(*results, strict=True)))

        wrapped = self.wrap(function, name)
        return AutogradEnergy(wrapped, name, prepare if self.batched else one_by_one)

    def wrap(self, function: Function, name: str) -> Function:
        """Return ``function`` as one of the solvers' x and of :meth:`data`."""
        if self.plain:
            return function

        def together(x: Tensor, *cut: Tensor) -> Tensor:
            ((point, items),) = self.arguments(x, cut)
            return function(point, *items)

        def one_by_one(x: Tensor, *cut: Tensor) -> Tensor:
            values = [function(point, *items) for point, items in self.arguments(x, cut)]
            if not all(isinstance(value, Tensor) and value.numel() == 1 for value in values):
                found = tuple(values[0].shape) if isinstance(values[0], Tensor) else values[0]
                raise ValueError(f"`{name}` must return a tensor with one number, not {found}.")
            return (
                values[0].reshape(1) if len(x) == 1 else torch.cat([v.reshape(1) for v in values])
            )

        return together if self.batched else one_by_one

    def arguments(self, x: Tensor, cut: Sequence[Tensor]) -> list[tuple[Any, Sequence[Any]]]:
        """Return the user's x and data for each call that some rows take."""
        items: Sequence[Any] = cut
        if self._lists:
            places = cut[0].tolist()
            parts = [
                v[places] if isinstance(v, Tensor) else [v[i] for i in places] for v in self._data
            ]
            items = _moved(parts, x.device)
        if self.batched:
            return [(self._unpack(x), items)]
        return [(self._unpack(row), v) for row, *v in zip(x, *items, strict=True)]

    def _joined(self, leaves: Sequence[Tensor], rows: int) -> Tensor:
        real = (torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in leaves)
        return torch.cat([leaf.reshape(rows, -1).to(self._device) for leaf in real], 1)

    def _unpack(self, x: Tensor) -> Any:
        leaves = []
        x = x if x.shape[-1] == (size := sum(self._sizes)) else x[..., :size]
        parts = x.split(self._sizes, -1) if len(self._sizes) > 1 else [x]
        for part, shape, is_complex in zip(parts, self._shapes, self._complex, strict=True):
            if is_complex:
                part = torch.complex(part[..., ::2], part[..., 1::2])
            leaves.append(part.reshape((*x.shape[:-1], *shape)))
        return pytree.tree_unflatten(leaves, self._tree)


def layouts(x0: Any, data: Sequence[Any]) -> list[Layout]:
    """Return the ways to read ``x0`` that its shapes allow: with a batch axis, or without."""
    leaves = pytree.tree_leaves(x0)
    for leaf in leaves or [x0]:
        if not isinstance(leaf, Tensor) or leaf.dtype not in _REAL:
            found = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            raise TypeError(
                "`x0` must be a float32 or float64 tensor, a complex one, or a dict or tuple of "
                f"them, not {found}."
            )
    for i, item in enumerate(data):
        if not isinstance(item, list | tuple | Tensor) or getattr(item, "ndim", 1) == 0:
            raise TypeError(
                f"`data[{i}]` must be a tensor or a list with an entry for each sample, not "
                f"{type(item).__name__}. Let the functions close over what samples share."
            )
    lists = not all(isinstance(item, Tensor) for item in data)
    if isinstance(x0, Tensor) and x0.ndim and data and not lists:
        return [Layout(x0, data, True)]
    if len(lengths := {len(item) for item in data}) > 1:
        raise ValueError(f"The items of `data` must be equally long, not {sorted(lengths)}.")
    axes = {leaf.shape[:1] for leaf in leaves} | {(length,) for length in lengths}
    batched = len(axes) == 1 and axes != {()}
    return [Layout(x0, data, kind) for kind in (True, False)[not batched :]]


def takes_one_sample(lower: Function, x0: Any, data: Sequence[Any]) -> bool:
    """Where the shapes allow both, whether ``lower`` is written for one sample."""
    lower, data = whole_call(lower), _moved(data, pytree.tree_leaves(x0)[0].device)
    with torch.no_grad(), suppress(Exception):
        if data and lower(x0, *data).shape == (len(data[0]),):
            return False
    with torch.no_grad(), suppress(Exception):
        value = lower(x0, *(item[0] for item in data))
        return value.ndim == 0 or (value.numel() == 1 and len(pytree.tree_leaves(x0)[0]) > 1)
    return False


def _moved(data: Any, device: torch.device) -> Any:
    """Return data of any structure with its tensors on ``device``."""
    tensors = (leaf for leaf in pytree.tree_leaves(data) if isinstance(leaf, Tensor))
    if all(tensor.device == device for tensor in tensors):
        return data
    return pytree.tree_map_only(Tensor, lambda tensor: tensor.to(device), data)
