"""Gradients, Hessian-vector products and mixed products of per-sample energies, by autograd."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from maid_torch.runtime.autograd import Converting, recordable, twice_differentiable, weighted
from maid_torch.runtime.precision import to_host
from maid_torch.solvers.rows import Operator

MISFITS = RuntimeError, ValueError, IndexError, AssertionError  # what a wrong batch size raises

Prepare = Callable[..., tuple[Tensor, ...]]
Method = TypeVar("Method", bound=Callable[..., Any])


def default(method: Method) -> Method:
    """Mark a method that does nothing unless it is overridden, so that callers may skip it."""
    method.is_default = True  # type: ignore[attr-defined]
    return method


def whole_call(energy: Any) -> Callable[..., Tensor]:
    """Return ``energy`` as a plain function of x and the data, which prepares in every call."""
    function: Callable[..., Tensor] = energy
    if not overrides(energy, "prepare"):
        return function
    return lambda x, *data: energy(x, *prepared_for(None, energy.prepare, *data))


def overrides(energy: object, name: str) -> bool:
    """Whether ``energy`` is an :class:`Energy` that has a method of its own for a default one."""
    return isinstance(energy, Energy) and not hasattr(getattr(energy, name), "is_default")


class Energy(ABC):
    """A function with one value a sample, and its derivatives.

    Only ``__call__`` is required: autograd supplies the rest, and forms no matrix. Override a
    method where a closed form is faster.

    Calling one returns a tensor of shape ``(B,)``, for an ``x`` with B samples.

    Example:
        >>> class Quartic(Energy):
        ...     def __call__(self, x):
        ...         return x.pow(4).sum(1)
        >>> Quartic().gradient(torch.tensor([[1.0, 2.0]]))
        tensor([[ 4., 32.]])
    """

    @abstractmethod
    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        """Return the energies, shape ``(B,)``."""

    @default
    def prepare(self, *data: Any) -> tuple[Tensor, ...]:
        """Return what depends on the hyperparameters and the data, but not on x.

        The other methods get these tensors in place of ``data``. Each has the samples' axis first.
        It runs once for each chunk in a solve, and the hypergradient flows through it.
        """
        return data

    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        """Return the energies for a solver, which will not differentiate them. This is internal."""
        return self(x, *data)

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        """Return the gradient in ``x``."""
        if torch.is_inference_mode_enabled():  # Autograd would record nothing, and give zero.
            with twice_differentiable(), Converting(recordable):
                return Energy.gradient(self, recordable(x), *data)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            energies = self(x, *data)
            gradient = differentiate(energies.sum(), x)
        # Outside its domain an energy can be NaN while its gradient is not, as with log(-1).
        return gradient.add(per_sample(energies.detach().to(x.dtype), x), alpha=0)

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        """Return the map from ``v`` to the Hessian at ``x`` times ``v``."""
        if torch.is_inference_mode_enabled():
            with twice_differentiable(), Converting(recordable):
                return Energy.hessian(self, recordable(x), *data)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            gradient = differentiate(self(x, *data).sum(), x, create_graph=True)
        return lambda v: differentiate(gradient, x, v, retain_graph=True)

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        """Return ``⟨gradient(x), v⟩``, summed over samples, with a graph to the hyperparameters.

        Only its derivative in the hyperparameters is used: that is the mixed product.
        """
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return (differentiate(self(x, *data).sum(), x, create_graph=True) * v).sum()

    @default
    def preconditioner(self, x: Tensor, *data: Tensor) -> Operator | None:
        """Return a cheap positive definite approximation of the inverse Hessian near ``x``."""
        return None


class AutogradEnergy(Energy):
    """Any function as an :class:`Energy`, with its output checked."""

    def __init__(
        self, function: Callable[..., Tensor], name: str, prepare: Prepare | None = None
    ) -> None:
        self._function, self._name = function, name
        if prepare is not None:
            self.prepare = prepare  # type: ignore[method-assign]

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        values = self._function(x, *data)
        if not isinstance(values, Tensor):
            raise TypeError(f"`{self._name}` must return a tensor, not {type(values).__name__}.")
        if values.shape != x.shape[:1]:
            raise ValueError(
                f"`{self._name}` must return one value a sample, shape ({len(x)},), but returned "
                f"shape {tuple(values.shape)}. Sum over every axis but the first."
            )
        return values


def prepared_for(count: int | None, prepare: Prepare, *data: Any) -> tuple[Tensor, ...]:
    """Return ``prepare(*data)``, and raise unless each of its tensors has ``count`` samples."""
    results: Any = prepare(*data)
    results = tuple(results) if isinstance(results, tuple | list) else (results,)
    for index, item in enumerate(results):
        if not isinstance(item, Tensor) or (count and item.shape[:1] != (count,)):
            found = f"shape {tuple(item.shape)}" if isinstance(item, Tensor) else repr(type(item))
            raise ValueError(
                f"`{getattr(prepare, '__qualname__', 'prepare')}` must return tensors whose first "
                f"axis counts the samples, here {count or 1}, but its result {index} has {found}. "
                "Expand what all samples share along a new first axis, or give it to `derived`."
            )
    return results


def differentiate(
    output: Tensor,
    x: Tensor,
    weight: Tensor | None = None,
    *,
    create_graph: bool = False,
    retain_graph: bool | None = None,
) -> Tensor:
    """Return a vector-Jacobian product, which is zero where ``output`` ignores ``x``."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    if weight is not None:  # A copy, since an identity would return the weight itself.
        output = weighted(output, weight.clone())
    (result,) = torch.autograd.grad(output, x, None, retain_graph, create_graph, allow_unused=True)
    return torch.zeros_like(x) if result is None else result


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """View one value a sample so that it broadcasts against ``like``."""
    return values.view(-1, *[1] * (like.ndim - 1))


def sample_norms(x: Tensor) -> Tensor:
    """Return each sample's Euclidean norm, as float64 on the CPU."""
    rows = x.detach().reshape(len(x), -1)
    return to_host(torch.linalg.vector_norm(rows, dim=1, dtype=None if x.is_mps else torch.float64))
