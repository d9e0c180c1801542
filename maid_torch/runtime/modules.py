"""Copying and converting a user's module, whatever style it is written in."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

M = TypeVar("M", bound=nn.Module)


def copied(module: M) -> M:
    """Return a deep copy whose lambdas and hooks read the copy, and not the original."""
    memo: dict[int, Any] = {}
    functions = []
    for item in _attributes(module):
        if isinstance(item, Tensor) and not item.is_leaf:  # as `weight_norm` leaves one
            memo[id(item)] = item.detach().clone()
        elif isinstance(item, FunctionType) and id(item) not in memo:
            cells = tuple(CellType() for _ in item.__closure__ or ())
            memo[id(item)] = FunctionType(
                item.__code__, item.__globals__, item.__name__, None, cells
            )
            functions.append(item)
    result = copy.deepcopy(module, memo)

    def twin(value: Any) -> Any:
        if id(value) not in memo and any(id(leaf) in memo for leaf in tree_leaves(value)):
            return tree_map(twin, value)
        return memo.get(id(value), value)

    for function in functions:
        other = memo[id(function)]
        other.__defaults__, other.__kwdefaults__ = map(
            twin, (function.__defaults__, function.__kwdefaults__)
        )
        vars(other).update(vars(function))
        for old, new in zip(function.__closure__ or (), other.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                new.cell_contents = twin(old.cell_contents)
    return result


def _attributes(module: nn.Module) -> Iterator[Any]:
    """Yield what its parts hold, and the functions that those functions call."""
    waiting, seen = tree_leaves([vars(part) for part in module.modules()]), set()
    while waiting:
        if id(item := waiting.pop()) in seen:
            continue
        seen.add(id(item))
        yield item
        if isinstance(item, partial):
            waiting.append(item.func)
        for cell in (item.__closure__ or ()) if isinstance(item, FunctionType) else ():
            with suppress(ValueError):
                waiting += [v for v in tree_leaves(cell.cell_contents) if callable(v)]


def converted(module: M, dtype: torch.dtype, device: torch.device | str | None = None) -> M:
    """Move it in place, as ``to`` does, but let complex tensors stay complex."""

    def convert(v: Tensor) -> Tensor:
        if v.is_complex():
            return v.to(device, dtype.to_complex())
        return v.to(device, dtype if v.is_floating_point() else None)

    module._apply(convert)
    return module
