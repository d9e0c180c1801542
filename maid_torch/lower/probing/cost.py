"""What the functions cost, counted in a way that repeats exactly."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from maid_torch.lower.energy import Energy
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch, Watcher
from maid_torch.lower.spec import FLOPS, Capabilities
from maid_torch.runtime.sparse import stored_values
from maid_torch.solvers.dense import if_vectorised, in_blocks

_LAUNCH = 20_000  # An operator takes as long to launch as so many numbers take to read.
_PASSES = 3  # A gradient or a Hessian-vector product costs so many evaluations.
_BLOCK = 2**22  # the numbers that a block of products may hold
_MATRIX_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "linear", "einsum"}


def with_costs(evaluator: Evaluator, capabilities: Capabilities, x: Tensor) -> Capabilities:
    """Add what one evaluation of ``lower`` reads, and whether either function is sparse."""
    spec, batch = evaluator.spec, ProbeBatch.at(evaluator, x)

    def counted(energy: Energy) -> "_Counter":
        data = evaluator.data_for(energy, batch.span, capabilities.widest)
        with evaluator.arithmetic(capabilities.widest), _Counter() as counter:
            energy(batch.x, *data)
        return counter

    lower, upper = counted(spec.plain_lower), counted(spec.upper)
    count = len(batch.x)
    blocks = not lower.sparse and _takes_blocks(spec.lower, batch)
    return replace(
        capabilities,
        sparse=lower.sparse or upper.sparse,
        traffic=_PASSES * lower.numbers / count,
        overhead=_PASSES * lower.operators * _LAUNCH,
        block=_BLOCK * count // (_PASSES * lower.results) if blocks else 1,
        marginal=_PASSES * lower.marginal / count,
    )


def _takes_blocks(energy: Energy, batch: ProbeBatch) -> bool:
    """Whether ``vmap`` can batch autograd's Hessian-vector product without a loop."""
    if type(energy).hessian is not Energy.hessian:
        return False

    def products(vectors: Tensor) -> Tensor:
        return batch.call(lambda *point: in_blocks(energy.hessian(*point), 2)(vectors), batch.x)

    with suppress(Exception):  # If the energy is at fault, the checks of its derivatives say so.
        return if_vectorised(products, torch.stack([batch.x, batch.x])) is not None
    return False


class _Counter(Watcher):
    """In a block, a matrix is read once for all vectors, so only its arithmetic is ``marginal``."""

    def __init__(self) -> None:
        super().__init__()
        self.operators, self.numbers, self.results, self.marginal = 1, 0, 1, 0.0
        self.sparse = False

    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        if not isinstance(result, Tensor):
            return
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
        sizes = [stored_values(tensor).numel() for tensor in (*tensors, result)]
        self.operators += 1
        self.sparse |= any(tensor.layout != torch.strided for tensor in tensors)
        self.numbers += sum(sizes[:-1])
        if result._is_view():
            return
        self.results += sizes[-1]
        if name in _MATRIX_PRODUCTS:
            self.marginal += sizes[-1] + math.sqrt(math.prod([*sizes[:2], sizes[-1]])) / FLOPS
        else:
            self.marginal += sum(sizes[:-1])
