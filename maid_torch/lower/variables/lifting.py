"""Terms that have no proximal map in x, as terms of one affine map Kx that stacks all their maps.

Their solver has a multiplier for each entry of Kx. Those are further columns of the solvers' x, so
they are kept, cut, staged and saved wherever a warm start is.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from maid_torch.lower.energy import MISFITS
from maid_torch.lower.variables.structure import Layout
from maid_torch.terms import Composed, Term
from maid_torch.terms.sums import has_prox, parts_of

Map = Callable[[Any, Sequence[Any]], Tensor]
"""A function of x and the data, both as the user's functions get them."""


def of_whole_x(nonsmooth: Any) -> tuple[list[Term], Any]:
    """Split the option into the terms whose function takes all of x, and the rest."""
    parts = parts_of(nonsmooth) if isinstance(nonsmooth, Term) else []
    if not (whole := [p for p in parts if isinstance(p, Composed) and p._is_function]):
        return [], nonsmooth
    rest = [part for part in parts if part not in whole]
    return list(whole), reduce(Term.__add__, rest) if rest else None


def pieces(whole: Sequence[Term], by_tensor: Sequence[Term | None]) -> list[tuple[Term, Map]]:
    """Return terms that each have a proximal map, with their maps: none if x's own terms have."""
    if not whole and all(has_prox(term) for term in by_tensor if term):
        return []
    found = [piece for term in whole for piece in _flattened(term, lambda x, data: x)]
    for index, term in enumerate(by_tensor):
        found += _flattened(term, partial(_leaf, index)) if term else ()
    return found


def _leaf(index: int, x: Any, data: Sequence[Any]) -> Tensor:
    leaf: Tensor = pytree.tree_leaves(x)[index]
    return leaf


def _flattened(term: Term, inner: Map) -> Iterator[tuple[Term, Map]]:
    for part in parts_of(term):
        if isinstance(part, Composed):
            yield from _flattened(part.term, partial(_after, part, inner))
        else:
            yield part, inner


def _after(outer: Composed, inner: Map, x: Any, data: Sequence[Any]) -> Tensor:
    return outer._image(inner(x, data), data)


class StackedMap:
    """K, from rows of the solvers' x and their data to rows.

    Attributes:
        shapes: A sample's, in the image of each map.
    """

    def __init__(self, maps: Sequence[Map], layout: Layout, device: Any) -> None:
        self._maps, self._layout = maps, layout
        start = layout.start()

        def images(span: slice) -> list[Tensor]:
            x, *data = (v[span].to(device or start.device) for v in (start, *layout.data()))
            with torch.no_grad():
                return self._images(x.reshape(len(x), -1), data)

        try:
            found = images(slice(1))
        except MISFITS:  # A map closes over something with a value for each sample.
            found = images(slice(None))
        self.shapes = [image.shape[1:] for image in found]

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        images = self._images(x, data)
        if [image.shape[1:] for image in images] != self.shapes:
            raise ValueError(_RAGGED)
        rows = [image.reshape(len(x), -1).to(x.dtype) for image in images]
        return torch.cat(rows, 1) if len(rows) > 1 else rows[0]

    def _images(self, x: Tensor, data: Sequence[Tensor]) -> list[Tensor]:
        calls = self._layout.arguments(x, data)
        found = [[each(point, items) for point, items in calls] for each in self._maps]
        if not self._layout.batched:
            if any(image.shape != images[0].shape for images in found for image in images):
                raise ValueError(_RAGGED)
            return [torch.stack(images) for images in found]
        for (image,) in found:
            if image.shape[:1] != x.shape[:1]:
                raise ValueError(
                    f"The map of `Composed` must keep the first axis, which counts {len(x)} "
                    f"samples, but it returned the shape {tuple(image.shape)}."
                )
        return [image for (image,) in found]


_RAGGED = (
    "The map of `Composed` must return the same shape for every sample. Fill a shorter result up "
    "with constants."
)
