"""Finding out whether the functions take any part of the batch."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from maid_torch.lower.energy import MISFITS, Energy, whole_call
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch, Watcher, alike
from maid_torch.runtime.autograd import leaves_of
from maid_torch.solvers.stopping import FLAT

_ALL = slice(None)
_SAMPLES_TRIED = 3
_CHEAP_ENTRIES = 2**14  # A batch this small is compared whole.


def splits(evaluator: Evaluator, x: Tensor, function: Energy) -> bool:
    """Whether samples keep their values when they come in other parts and places of a batch.

    A few samples show that, unless the function was seen to take them one by one, or to use a
    tensor that could hold a value for each. Then all are compared, whatever ``chunk_size`` says.
    """
    samples, size = evaluator.samples, evaluator.chunk_size
    few = ProbeBatch.near(evaluator, x, max(2, min(_SAMPLES_TRIED, size)))
    # A layer's graph is of whole chunks, and a backward pass here would run the caller's hooks.
    graph = not evaluator.spec.layer or samples.count > size
    if not _same_in_parts(few, function, graph):
        return False
    cheap = samples.count <= size and samples.shape.numel() <= _CHEAP_ENTRIES
    if len(few.x) < samples.count and (cheap or _indexes_samples(few, function, len(few.x))):
        return _same_in_parts(ProbeBatch.near(evaluator, x, len(x)), function, graph=False)
    return True


def _same_in_parts(batch: ProbeBatch, function: Energy, graph: bool) -> bool:
    """Compare a batch with its first sample alone and the others moved up by one place.

    With ``graph``, compare derivatives too: a parameter for each sample may start the same for all.
    """
    x, size = batch.x, batch.evaluator.chunk_size
    spans = [slice(0, 1), *(slice(i, min(i + size, len(x))) for i in range(1, len(x), size))]
    with torch.set_grad_enabled(graph):
        try:
            whole = batch.call(function, x)
        except MISFITS:
            return len(x) > size  # It may be written for chunks, and for nothing larger.
        try:
            parts = torch.cat([batch.call(function, x[span], span=span) for span in spans])
        except MISFITS:
            return False
    if not alike(whole, parts):
        return False
    if leaves := leaves_of(whole):
        with torch.enable_grad():
            weights = batch.noise(whole)
            totals = [values @ weights for values in (whole, parts)]
        with suppress(RuntimeError):  # Such a graph is reported when a hypergradient needs it.
            ours, theirs = (
                torch.autograd.grad(total, leaves, None, True, materialize_grads=True)
                for total in totals
            )
            pairs = [(a.to_dense(), b.to_dense()) for a, b in zip(ours, theirs, strict=True)]
            # A gradient that nearly cancels is made of the rounding errors of the larger ones.
            noise = FLAT * torch.finfo(whole.dtype).eps * max(a.norm().item() for a, _ in pairs)
            return all(alike(a, b, together=True) or (a - b).norm() < noise for a, b in pairs)
    return True


def _indexes_samples(batch: ProbeBatch, function: Energy, count: int) -> bool:
    span, evaluator = slice(0, count), batch.evaluator
    arguments = batch.x[span], *evaluator.samples.data_of(span)
    watcher = _Indexing(arguments, evaluator.samples.count)
    with evaluator.arithmetic(evaluator.capabilities.widest), watcher:
        whole_call(function)(*arguments)
    return watcher.suspicious


class _Indexing(Watcher):
    """Notes a function that takes a batch apart, or cuts something else to the batch's length."""

    def __init__(self, batch: Sequence[Tensor], total: int) -> None:
        super().__init__()
        self._length, self._total = len(batch[0]), total
        self._derived = {id(tensor): tensor for tensor in batch}  # held, so that no id is reused
        self.suspicious = False

    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        if name in ("tensor", "as_tensor", "new_tensor", "from_numpy"):
            self.suspicious |= self._length in result.shape
        elif args and id(args[0]) in self._derived:
            self.suspicious |= args[0].shape[:1] == (self._length,) and _picks_rows(name, args)
        elif name in ("__getitem__", "narrow", "index_select"):
            fits = name == "__getitem__" or self._length in result.shape
            self.suspicious |= fits and self._total in args[0].shape
        if isinstance(result, Tensor) and any(id(a) in self._derived for a in tree_leaves(args)):
            self._derived[id(result)] = result


def _picks_rows(name: str, args: Sequence[Any]) -> bool:
    if name != "__getitem__":
        return name in ("unbind", "__iter__", "split", "chunk", "select")
    index = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
    return not (index is None or index is ... or (isinstance(index, slice) and index == _ALL))
