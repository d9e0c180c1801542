"""The options ``l1`` and ``x_bounds``, which are short for terms."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from maid_torch.terms.base import Term
from maid_torch.terms.norms import L1
from maid_torch.terms.sets import Box


def as_terms(
    nonsmooth: Any, l1: Any, x_bounds: Any, by_tensor: Callable[[Any, str], list[Any]]
) -> list[Term | None]:
    """Return the sum of the three options' terms for each tensor of x, or nothing without any.

    ``by_tensor`` cuts an option, whose name it is told, into a part for each tensor.
    """
    if nonsmooth is None and l1 is None and x_bounds is None:
        return []
    bounds = (None, None) if x_bounds is None else x_bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"`x_bounds` must be a pair (low, high), not {bounds!r}.")

    def numbers(value: Any, name: str) -> list[Any]:
        """Cut a function that returns a structure into a function for each tensor."""
        if not callable(value):
            return by_tensor(value, name)
        present = enumerate(by_tensor(value(), name))
        return [
            v if v is None else partial(lambda i: by_tensor(value(), name)[i], i)
            for i, v in present
        ]

    found = []
    columns = by_tensor(nonsmooth, "nonsmooth"), numbers(l1, "l1")
    for term, weights, low, high in zip(
        *columns, *(numbers(v, "x_bounds") for v in bounds), strict=True
    ):
        if not isinstance(term, Term | None):
            raise TypeError(
                "`nonsmooth` must be a maid_torch.terms.Term, or a dict of them for some keys of "
                f"`x0`, not {type(term).__name__}."
            )
        each = [] if term is None else [term]
        each += [] if weights is None else [_named(L1, "`l1`", weights)]
        each += [] if low is None and high is None else [_named(Box, "`x_bounds`", low, high)]
        found.append(reduce(Term.__add__, each) if each else None)
    return found


def _named(kind: type[Term], name: str, *arguments: Any) -> Term:
    term = kind.__new__(kind)
    vars(term)["_name"] = name  # Errors name the option that was given.
    kind.__init__(term, *arguments)
    return term
