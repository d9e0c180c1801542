"""Trying the user's functions once, to see how they may be called."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from maid_torch.lower.checks import check_gradients
from maid_torch.lower.energy import Energy
from maid_torch.lower.levels import Levels
from maid_torch.lower.specimen import Specimen
from maid_torch.runtime.precision import Float64

_ALL = slice(None)
_FEW = 3
_CHEAP_ENTRIES = 2**14  # A batch this small is compared whole.
_DRAWS = 30  # Two draws of a mild dropout can be the same.
_MISFITS = RuntimeError, ValueError, IndexError, AssertionError  # what a wrong batch size raises


def probe(levels: Levels) -> None:
    """Learn whether the functions take parts of the batch and float64, and check them."""
    if levels.probed:
        return
    samples = levels.samples
    with torch.no_grad():
        try:
            _find_calling_rules(levels)
        except RuntimeError as error:
            if "requires grad" in str(error):
                raise ValueError(
                    f"`lower` and `upper` must be differentiable by autograd, in PyTorch: {error} "
                    "That would cut the graph, so write the step with tensors."
                ) from error
            if "nference tensor" not in str(error):
                raise
            samples.thaws = True
            _find_calling_rules(levels)
        _check_deterministic(levels)
        if samples.separable and samples.count > 1:
            functions = levels.plain_lower, levels.upper
            samples.separable = all(_splits(levels, function) for function in functions)
        check_gradients(levels)
    levels.probed = True


def _find_calling_rules(levels: Levels) -> None:
    samples = levels.samples

    def evaluate(count: int, dtype: torch.dtype, mode: Float64 | None = None) -> None:
        span = slice(0, count)
        arguments = levels.x[span].to(samples.device, dtype), *samples.data_of(span)
        with mode or nullcontext(), samples.arithmetic(dtype):
            levels.plain_lower(*arguments)
            levels.lower.gradient(*arguments)
            levels.upper.gradient(*arguments)
            for constant in (levels.mu, levels.upper_lipschitz, levels.penalty):
                if callable(constant):
                    constant()
            if levels.term is not None:
                levels.term.weights()

    samples.separable = bool(samples.data)  # Without data, they close over the whole batch.
    if samples.separable:
        try:
            evaluate(1, samples.dtype)
        except _MISFITS:
            samples.separable = False  # They close over something with a value for each sample.
    if not samples.separable:
        evaluate(samples.count, samples.dtype)
    if not levels.use_float64 or samples.device.type == "mps":
        return
    try:
        evaluate(1 if samples.separable else samples.count, torch.float64, mode := Float64())
    except RuntimeError as error:
        if not re.search("double|float|dtype", str(error), re.IGNORECASE):
            raise
        warnings.warn(
            f"The problem does not run in float64 ({error}), so it stays in {samples.dtype}. "
            "Pass use_float64=False to silence this.",
            stacklevel=2,
        )
    else:
        samples.widest = torch.float64
        samples.widens = mode.widened or torch.float32 in {
            tensor.real.dtype for tensor in (levels.x, *samples.data)
        }


def _check_deterministic(levels: Levels) -> None:
    specimen = Specimen(levels, 1).shaken()
    calls: dict[str, Callable[[], Tensor]] = {
        "lower": lambda: specimen.call(levels.plain_lower, specimen.x),
        "upper": lambda: specimen.call(levels.upper, specimen.x),
        "penalty": lambda: levels.evaluate(levels.penalty),
    }
    for name, call in calls.items():
        state = torch.get_rng_state()
        first = call()
        draws = 1 if torch.equal(state, torch.get_rng_state()) else _DRAWS
        if not all(_alike(first, call()) for _ in range(draws)):
            raise ValueError(
                f"`{name}` is not deterministic: it gave two values at one point. Call `.eval()` "
                "on modules with dropout, and draw random numbers once, outside the function."
            )


def _splits(levels: Levels, function: Energy) -> bool:
    """Whether samples keep their values when they come in other parts and places of a batch.

    A few samples show that, unless the function was seen to take them one by one, or to use a
    tensor that could hold a value for each. Then all are compared, whatever ``chunk_size`` says.
    """
    samples = levels.samples
    few = Specimen(levels, max(2, min(_FEW, samples.chunk_size))).shaken()
    if samples.chunk_size == 1 and not _looks_at_places(few, function, 1):
        return True
    if not _same_in_parts(few, function, graph=True):
        return False
    cheap = samples.count <= samples.chunk_size and samples.shape.numel() <= _CHEAP_ENTRIES
    if len(few.x) < samples.count and (cheap or _looks_at_places(few, function, len(few.x))):
        return _same_in_parts(Specimen(levels, samples.count).shaken(), function, graph=False)
    return True


def _same_in_parts(specimen: Specimen, function: Energy, graph: bool) -> bool:
    """Compare a batch with its first sample alone and the others moved up by one place.

    With ``graph``, compare derivatives too: a parameter for each sample may start the same for all.
    """
    x, size = specimen.x, specimen.samples.chunk_size
    spans = [slice(0, 1), *(slice(i, min(i + size, len(x))) for i in range(1, len(x), size))]
    with torch.set_grad_enabled(graph):
        try:
            whole = specimen.call(function, x)
        except _MISFITS:
            return len(x) > size  # It may be written for chunks, and for nothing larger.
        try:
            parts = torch.cat([specimen.call(function, x[span], span=span) for span in spans])
        except _MISFITS:
            return False
    if not _alike(whole, parts):
        return False
    if leaves := _leaves(whole):
        weights = specimen.noise(whole)
        with suppress(RuntimeError):  # Such a graph is reported when a hypergradient needs it.
            ours, theirs = (
                torch.autograd.grad(values, leaves, weights, True, materialize_grads=True)
                for values in (whole, parts)
            )
            pairs = zip(ours, theirs, strict=True)
            return all(_alike(a.to_dense(), b.to_dense(), together=True) for a, b in pairs)
    return True


def _leaves(result: Tensor) -> list[Tensor]:
    """Return the trainable tensors that ``result`` depends on."""
    nodes: list[Any] = [result.grad_fn]
    seen = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return [leaf for node in seen if (leaf := getattr(node, "variable", None)) is not None]


def _alike(a: Tensor, b: Tensor, together: bool = False) -> bool:
    """Whether two results differ by rounding alone: entry by entry, or ``together`` in norm."""
    tolerance = max(torch.finfo(a.dtype).eps, torch.finfo(b.dtype).eps) ** 0.5
    if together:
        return not (a - b).norm() > tolerance * (a.norm() + b.norm())
    return not ((a - b).abs() > tolerance * (a.abs() + b.abs())).any()


def _looks_at_places(specimen: Specimen, function: Energy, count: int) -> bool:
    span, samples = slice(0, count), specimen.samples
    batch = specimen.x[span], *samples.data_of(span)
    with samples.arithmetic(samples.widest), _Watcher(batch, samples.count) as watcher:
        function(*batch)
    return watcher.suspicious


class _Watcher(TorchFunctionMode):
    """Notes a function that takes a batch apart, or cuts something else to the batch's length."""

    def __init__(self, batch: Sequence[Tensor], total: int) -> None:
        super().__init__()
        self._length, self._total = len(batch[0]), total
        self._derived = {id(tensor): tensor for tensor in batch}  # held, so that no id is reused
        self.suspicious = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name, result = getattr(func, "__name__", ""), func(*args, **kwargs or {})
        if name in ("tensor", "as_tensor", "new_tensor", "from_numpy"):
            self.suspicious |= self._length in result.shape
        elif args and id(args[0]) in self._derived:
            self.suspicious |= args[0].shape[:1] == (self._length,) and _picks_rows(name, args)
        elif name in ("__getitem__", "narrow", "index_select"):
            self.suspicious |= self._total in args[0].shape
        if isinstance(result, Tensor) and any(id(a) in self._derived for a in tree_leaves(args)):
            self._derived[id(result)] = result
        return result


def _picks_rows(name: str, args: Sequence[Any]) -> bool:
    if name != "__getitem__":
        return name in ("unbind", "__iter__", "split", "chunk", "select")
    index = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
    return not (index is None or index is ... or (isinstance(index, slice) and index == _ALL))
