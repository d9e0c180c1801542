"""The lower level as a differentiable layer."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from maid_torch.lower import ANY_ACCURACY, LowerLevel, Solution
from maid_torch.lower.spec import Constant
from maid_torch.problem import BilevelProblem, Tried
from maid_torch.runtime.autograd import saving_plainly
from maid_torch.runtime.precision import HALVES, without_half
from maid_torch.runtime.prepared import steady

Data = Tensor | Sequence[Tensor | Sequence[Any]]

_ROUNDINGS = 4  # A result within so many of the minimiser is as good as its type holds.
_MOST_KINDS = 64  # of call, that a layer remembers having tried


def argmin(
    lower: Callable[..., Tensor],
    x0: Any,
    data: Data = (),
    *,
    eps: float | None = None,
    mu: Constant | None = None,
    l1: Any = None,
    x_bounds: tuple[Any, Any] | None = None,
    nonsmooth: Any = None,
    convex: bool = True,
    max_iterations: int = 10_000,
    chunk_size: int | None = None,
    iterations: int | None = None,
) -> Any:
    """Return the minimiser of ``lower``, in the layout and the type of ``x0``.

    It has a graph to ``data``, to the terms and to all that ``lower`` closes over, so any loss of
    it can be trained with any optimizer. A smooth problem also has second derivatives. Nothing is
    proved, and a solve that falls short raises. Each call first tries ``lower``, so in a training
    loop :class:`Argmin` is much quicker.

    Args:
        lower: The energy. It and the other arguments are those of :class:`BilevelProblem`.
        x0: The first guess. The last result is a good one.
        data: What differs between the samples.
        eps: How near each sample must be to its minimiser. By default as near as its type allows.
        mu: The strong convexity constant, which saves the work of estimating the error.
        l1: The weights of an ℓ₁ term.
        x_bounds: ``(low, high)``.
        nonsmooth: A term that is added to ``lower``, or a dict of them.
        convex: False to follow the local minimum that ``x0`` is near.
        max_iterations: The most iterations of any one call of an inner solver.
        chunk_size: How many samples to solve at once.
        iterations: Take exactly so many gradients, and a third as many products in the backward
            pass. ``lower`` may then have kinks. Nothing is checked, and no accuracy is promised.

    Example:
        >>> y = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> x = argmin(lambda x: (x - y).square().sum() + x.square().sum(), torch.zeros(2))
        >>> x.sum().backward()
        >>> y.grad
        tensor([0.5000, 0.5000])
    """
    options = {"eps": eps, "mu": mu, "l1": l1, "x_bounds": x_bounds, "nonsmooth": nonsmooth}
    options |= {"convex": convex, "max_iterations": max_iterations, "chunk_size": chunk_size}
    options["iterations"] = iterations
    return _call(lower, x0, data, options, {})


class Argmin(nn.Module):
    """:func:`argmin` as a module, called as ``layer(x0, data=())``, which returns the minimiser.

    It tries ``lower`` once for each kind of call, and again if shapes or types change. It owns
    ``lower`` and any option that is a module, a parameter or a tensor.

    Args:
        lower: The energy.
        **options: The keyword arguments of :func:`argmin`.

    Example:
        >>> layer = Argmin(lambda x, y: ((x - y).square() + x.square()).sum(1))
        >>> layer(torch.zeros(1, 2), torch.tensor([[1.0, 2.0]]))
        tensor([[0.5000, 1.0000]])
    """

    def __init__(self, lower: Callable[..., Tensor], **options: Any) -> None:
        super().__init__()
        try:
            inspect.signature(argmin).bind(lower, None, (), **options)
        except TypeError as error:
            raise TypeError(f"`Argmin` takes the options of `argmin`, but {error}.") from None
        self.lower, self._names, self._tried = lower, tuple(options), dict[Hashable, Tried]()
        for name, value in options.items():
            if isinstance(value, Tensor) and not value.requires_grad and type(value) is Tensor:
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def forward(self, x0: Any, data: Data = ()) -> Any:
        options = {name: getattr(self, name) for name in self._names}
        return _call(self.lower, x0, data, options, self._tried)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._tried = {}  # The weights may now have another type or device.
        return super()._apply(*args, **kwargs)

    def train(self, mode: bool = True) -> "Argmin":
        self._tried = self._tried if mode == self.training else {}  # Dropout may have come on.
        return super().train(mode)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_tried": {}}


def _call(*arguments: Any) -> Any:
    """Keep a compiler out. If it has not been imported there is none, and that takes seconds."""
    compiling = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
    return (_uncompiled if compiling else _minimiser)(*arguments)


def _minimiser(
    lower: Callable[..., Tensor],
    x0: Any,
    data: Data,
    options: dict[str, Any],
    tried: dict[Hashable, Tried],
) -> Any:
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        raise RuntimeError(
            "`argmin` does not run under `torch.func` or in forward mode. Differentiate it with "
            "`backward` or `torch.autograd.grad`, and give a batch as the first axis of `x0`."
        )
    if not ((eps := options.pop("eps", None)) is None or eps >= 0):
        raise ValueError(f"`eps` must be a number that is not negative, not {eps}.")
    if (iterations := options.pop("iterations", None)) is not None:
        _check_fixed(iterations, options | {"eps": eps})
    given = (x0, (data,) if isinstance(data, Tensor) else tuple(data))
    flat = isinstance(x0, Tensor) and all(isinstance(item, Tensor) for item in given[1])
    leaves, tree = ([x0, *given[1]], None) if flat else pytree.tree_flatten(given)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    autocast = bool(tensors) and torch._C._is_any_autocast_enabled()
    kind = tree, autocast, *((v.shape, v.dtype, v.device, v.requires_grad) for v in tensors)
    if halves := any(tensor.dtype in HALVES for tensor in tensors):
        x0, data = pytree.tree_map_only(Tensor, without_half, given)
    with saving_plainly(), steady():
        problem = BilevelProblem(lower, lower, x0, data, **options)
        level = problem.as_layer(tried.get(kind))
        x = level.minimiser(eps) if iterations is None else level.approximate(iterations)
        if x is None:
            solution = _solve(level, eps)
            x = level.differentiable(solution) if torch.is_grad_enabled() else solution.best
    if len(tried) >= _MOST_KINDS:
        tried.clear()
    tried[kind] = problem.tried
    found = level.spec.to_user_layout(x.to(problem.samples.dtype))
    if halves and all(leaf.dtype in HALVES for leaf in pytree.tree_leaves(given[0])):
        return pytree.tree_map(lambda leaf: leaf.to(tensors[0].dtype), found)
    return found


_uncompiled = torch._disable_dynamo(_minimiser)


def _check_fixed(iterations: Any, options: dict[str, Any]) -> None:
    if not isinstance(iterations, Integral) or iterations < 1:
        raise ValueError(f"`iterations` must be a positive whole number, not {iterations!r}.")
    for name in ("eps", "l1", "x_bounds", "nonsmooth", "chunk_size"):
        if options.get(name) is not None:
            raise ValueError(
                f"`iterations` takes plain gradient steps on all samples, so it cannot honour "
                f"`{name}`. Leave one of them out."
            )


def _solve(level: LowerLevel, eps: float | None) -> Solution:
    solution = level.solve(ANY_ACCURACY if eps is None else eps)
    while eps is None and solution.converged and solution.eps > 0:
        # The type's resolution depends on the size of the minimiser, which a rough solve shows.
        wanted = torch.finfo(level.spec.samples.dtype).eps * solution.size
        if solution.eps <= wanted:
            break
        solution = level.solve(wanted or solution.eps / 100)
    worst = f"sample {int(solution.errors.nan_to_num(math.inf).argmax())}"
    if solution.fault:
        raise FloatingPointError(f"`argmin` has no result in {worst}: {solution.fault}.")
    if solution.converged:
        return solution
    rounding = _ROUNDINGS * torch.finfo(level.spec.samples.dtype).eps * solution.size
    if solution.eps > rounding and (reason := level.shortfall(solution, only_faults=True)):
        raise RuntimeError(f"`argmin` fell short of its accuracy in {worst}. {reason}")
    if eps:
        message = f"`eps` is below what rounding allows, so `argmin` ended at {solution.eps:.1e}."
        warnings.warn(message, stacklevel=5)
    return solution
