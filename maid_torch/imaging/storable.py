"""A module that remembers the arguments it was built with, for a model file."""

from typing import Any, Self

from torch import Tensor, device, dtype, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from maid_torch.runtime.files import plain

_STORABLE = bool, int, float, str, type(None), Tensor, dtype, device


class Storable(nn.Module):
    _built_with: Any  # the constructor's arguments, or None if a model file cannot hold them

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        given = tree_map_only(Tensor, lambda v: v.detach().clone(), plain((args, kwargs)))
        vars(model)["_built_with"] = given if is_storable(given) else None
        return model


def is_storable(value: Any) -> bool:
    return all(type(leaf) in _STORABLE for leaf in tree_leaves(value))
