"""What the functions cost, counted in a way that repeats exactly."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.findings import Findings
from maid_torch.lower.probing.batch import ProbeBatch
from maid_torch.lower.probing.watcher import Watcher
from maid_torch.runtime.sparse import stored_values

_LAUNCH = 20_000  # An operator takes as long to launch as so many numbers take to read.
_PASSES = 3  # A gradient or a Hessian product costs so many evaluations.


def with_costs(evaluator: Evaluator, findings: Findings, x: Tensor) -> Findings:
    """Add what one evaluation of ``lower`` reads, and whether either function is sparse."""
    statement, batch = evaluator.statement, ProbeBatch.at(evaluator, x)

    def counted(function: Callable[..., Tensor]) -> "_Counter":
        def call(*arguments: Tensor) -> "_Counter":
            with _Counter() as counter:
                function(*arguments)
            return counter

        return batch.call(call, batch.x)

    lower, upper = counted(statement.plain_lower), counted(statement.upper)
    return replace(
        findings,
        sparse=lower.sparse or upper.sparse,
        traffic=_PASSES * lower.numbers / len(batch.x),
        overhead=_PASSES * lower.operators * _LAUNCH,
    )


class _Counter(Watcher):
    def __init__(self) -> None:
        super().__init__()
        self.operators, self.numbers, self.sparse = 1, 0, False

    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        if isinstance(result, Tensor):
            self.operators += 1
            for tensor in (leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)):
                self.sparse |= tensor.layout != torch.strided
                self.numbers += stored_values(tensor).numel()
