"""Checks that the functions which a proof evaluates are those that the user means."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from maid_torch.lower.composite import kind_of
from maid_torch.lower.energy import Energy, whole_call
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch, Watcher, alike
from maid_torch.lower.spec import ProblemSpec
from maid_torch.runtime import prepared
from maid_torch.runtime.autograd import leaves_of

_ROUNDINGS = 100  # of float32. Values that differ by less are the same.


def widening_fault(evaluator: Evaluator, x: Tensor | None) -> str | None:
    """Say which function is another one in float64 than it is when called the plain way.

    Those of x are tried at its first sample, or not at all if it is ``None``.
    """
    spec, samples = evaluator.spec, evaluator.samples
    if not evaluator.capabilities.widens:
        return None
    calls: dict[str, tuple[Callable[..., Any], Sequence[Tensor]]] = {
        name: (function, ()) for name, function in _functions_of_theta(evaluator).items()
    }
    if x is not None:
        batch = ProbeBatch.at(evaluator, x)
        point = batch.x.to(samples.dtype), *samples.data_of(batch.span)
        calls |= {
            "lower": (whole_call(spec.plain_lower), point),
            "upper": (whole_call(spec.upper), point),
        }
    for name, (function, arguments) in calls.items():
        if _differs(evaluator, function, arguments):
            return (
                f"`{name}` computes something else in float64, as code does that asks a tensor for "
                "its type or identity, or whether a graph is being recorded"
            )
    return None


def check_widening(evaluator: Evaluator, x: Tensor | None) -> None:
    if fault := widening_fault(evaluator, x):
        raise ValueError(f"{fault}. Change that, or pass `use_float64=False`.")


def _functions_of_theta(evaluator: Evaluator) -> dict[str, Callable[[], Any]]:
    spec = evaluator.spec
    functions = {name: getattr(spec, name) for name in ("penalty", "mu", "upper_lipschitz")}
    for name, values in kind_of(evaluator).term_values(evaluator).items():
        # Solves call a map without a graph. With one, it may do more to give its derivative.
        functions[name] = torch.no_grad()(lambda values=values: values().square().sum())
    return {name: function for name, function in functions.items() if callable(function)}


def _differs(
    evaluator: Evaluator, function: Callable[..., Any], arguments: Sequence[Tensor]
) -> bool:
    """Whether the values differ, and the operations too.

    Rounding alone can part the values by any amount, and another way can lead to the same value.
    """

    def both(mode: Callable[[], AbstractContextManager[Any]]) -> list[tuple[Tensor, Any]]:
        results = []
        for wide in (False, True):
            points = [*(x.double() if wide else x for x in arguments[:1]), *arguments[1:]]
            if mode is _Trace:
                prepared.forget()  # Else what is derived from θ would not run again.
            arithmetic = evaluator.arithmetic(torch.float64 if wide else torch.float32)
            with torch.set_grad_enabled(not wide), arithmetic, mode() as seen:
                value = function(*points)
            results.append(
                (torch.as_tensor(value, dtype=torch.float64, device="cpu").detach(), seen)
            )
        return results

    (plain, _), (wide, _) = both(nullcontext)
    if same_values(plain, wide, torch.float32):
        return False
    (_, ours), (_, theirs) = both(_Trace)
    return bool(ours.calls != theirs.calls)


class _Trace(Watcher):
    """Lists the operations that give tensors, each with the plain numbers that it was given."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, ...]] = []

    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        if isinstance(result, Tensor):
            numbers = (v for v in tree_leaves((args, kwargs)) if isinstance(v, int | float))
            self.calls.append((name, *numbers))


def check_independent(evaluator: Evaluator, x: Tensor) -> None:
    """Raise if moving some rows of x changes the gradient of ``lower`` in others.

    Functions that take any part of the batch have shown that it does not.
    """
    if evaluator.capabilities.separable or len(x) == 1:
        return
    for energy in (evaluator.spec.plain_lower, *kind_of(evaluator).energies(evaluator.spec.terms)):
        _check_rows_apart(ProbeBatch.near(evaluator, x), energy, x)


def _check_rows_apart(batch: ProbeBatch, lower: Energy, x: Tensor) -> None:
    other = x.to(batch.x)
    gradient, rows = batch.call(lower.gradient, batch.x), torch.arange(len(x), device=other.device)
    for bit in range((len(x) - 1).bit_length()):  # Any two rows differ in some bit.
        moved = (rows >> bit & 1).bool().view(-1, *[1] * (x.ndim - 1))
        after = batch.call(lower.gradient, torch.where(moved, other, batch.x))
        if not alike(gradient.masked_fill(moved, 0), after.masked_fill(moved, 0), together=True):
            raise ValueError(
                "The rows of x interact in `lower` or in a term's map, but its first axis must "
                "count independent samples. To solve them as one, let `lower` and `upper` each "
                "return one number and close over the data, or give `x0` and `data` a first axis "
                "of length 1."
            )


def fingerprint(evaluator: Evaluator, x: Tensor, whole: bool, wide: bool) -> Tensor:
    """Return the functions' values at the first sample of ``x``, and the penalty.

    They take the first sample's data, or if ``whole`` they are summed over all samples. The type is
    the problem's own, which is cheap, or if ``wide`` the widest, in which no sum's order shows.
    """
    spec, samples, batch = evaluator.spec, evaluator.samples, ProbeBatch.at(evaluator, x)
    dtype, sums = evaluator.capabilities.widest if wide else samples.dtype, [0.0, 0.0]
    for span in evaluator.spans() if whole else [batch.span]:
        point = batch.x[:1].to(dtype).expand(span.stop - span.start, *x.shape[1:]).contiguous()
        for index, energy in enumerate((spec.plain_lower, spec.upper)):
            data = evaluator.data_for(energy, span, dtype)
            with evaluator.arithmetic(dtype):
                sums[index] += energy(point, *data).sum().item()
    with evaluator.arithmetic(dtype):
        of_terms = kind_of(evaluator).term_values(evaluator).values()
        term = sum(values()[: len(x) if whole else 1].sum() for values in of_terms)
    others = [evaluator.constant(value).item() for value in (spec.penalty, term)]
    return torch.tensor(sums + others, dtype=dtype, device="cpu")


Snapshot = dict[Tensor, Tensor]
"""The trainable tensors that a problem's functions use, each with a copy of its value."""


def snapshot(evaluator: Evaluator, x: Tensor) -> Snapshot:
    """Return them as they are now. The graphs of the first sample of ``x`` lead to them."""
    spec, batch = evaluator.spec, ProbeBatch.at(evaluator, x)
    with torch.enable_grad():
        results = [
            batch.call(energy, batch.x.detach()) for energy in (spec.plain_lower, spec.upper)
        ]
        results += [evaluator.constant(spec.penalty)]
        with evaluator.arithmetic(evaluator.capabilities.widest):
            results += [values() for values in kind_of(evaluator).term_values(evaluator).values()]
    return {leaf: leaf.detach().clone() for result in results for leaf in leaves_of(result)}


def check_unmoved(before: Snapshot, now: Snapshot) -> None:
    if not all(leaf in before and torch.equal(before[leaf], now[leaf]) for leaf in now):
        raise ValueError(
            "The parameters have moved since this solution was found, so it is no solution for "
            "them. Call `solve` again after each change, and pass on what that returns."
        )


def same_values(a: Tensor, b: Tensor, dtype: torch.dtype) -> bool:
    """Whether two results differ by no more than computing them in ``dtype`` explains."""
    tolerance = min(_ROUNDINGS * torch.finfo(torch.float32).eps, torch.finfo(dtype).eps ** 0.5)
    return torch.allclose(a.double(), b.double(), tolerance, 0, equal_nan=True)


def check_current(spec: ProblemSpec) -> None:
    """Raise if a constant was computed from tensors that have changed since."""
    for name, tensor, value in spec.sources:
        if not torch.equal(tensor, value):
            raise ValueError(
                f"`{name}` was computed once from a trainable tensor, and is no longer true now "
                f"that this has moved. Give a function of no arguments: `{name}=lambda: ...`."
            )
