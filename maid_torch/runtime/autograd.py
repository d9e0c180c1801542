"""Running a user's functions so that autograd can differentiate them twice."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from maid_torch.runtime.switches import holding

Map = Callable[[Tensor], Tensor]


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Leave inference mode, and switch off ``torch.compile`` and the fused attention kernels."""
    # Unless the compiler has been imported nothing is compiled, and its import takes seconds.
    changes = [_plain_attention, *[_eager] * ("torch._dynamo" in sys.modules)]
    inference = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with inference, holding(*changes):
        yield


def _eager(undo: ExitStack) -> None:
    undo.enter_context(torch.compiler.set_stance("force_eager"))


def _plain_attention(undo: ExitStack) -> None:
    undo.enter_context(sdpa_kernel(SDPBackend.MATH))


def saving_plainly() -> AbstractContextManager[object]:
    """Set aside the hooks of activation checkpointing, which would run the caller again."""
    if torch._C._autograd._top_saved_tensors_default_hooks(False) is None:
        return nullcontext()

    def unpack(saved: tuple[Tensor, int]) -> Tensor:
        if saved[0]._version != saved[1]:  # With hooks, autograd no longer checks this itself.
            raise RuntimeError("A tensor that `lower` uses was modified by an inplace operation.")
        return saved[0]

    return torch.autograd.graph.saved_tensors_hooks(lambda v: (v.detach(), v._version), unpack)


def recordable(tensor: Tensor) -> Tensor:
    """Return a tensor that autograd may save, which one made in inference mode is not."""
    return tensor.clone() if tensor.is_inference() else tensor


class Converting(TorchFunctionMode):
    """Runs unchanged code with ``convert`` applied to every tensor that an operation takes."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._convert = convert

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, self._convert, (args, kwargs or {}))
        return func(*args, **kwargs)


def weighted(output: Tensor, weight: Tensor) -> Tensor:
    """Return a scalar whose gradient in ``output`` is ``weight``. Its value means nothing.

    Given the weight itself, autograd imports SymPy, which takes long. A product with it would cost
    two more passes, and could not be mapped over many weights.
    """
    with torch.inference_mode(False), torch.enable_grad(), torch._C.DisableTorchFunction():
        alias = output.view_as(output)
        alias.register_hook(lambda ones: weight.detach().expand_as(ones).to(ones.dtype))
        return alias.sum().real


def linear(v: Tensor, function: Map, adjoint: Map) -> Tensor:
    """Apply a constant linear map that autograd cannot see into, with a graph of any order."""
    return with_backward(v, function, lambda w: linear(w, adjoint, function))


def with_backward(v: Tensor, function: Map, backward: Map) -> Tensor:
    """Return ``function(v)``, whose gradient is taken to ``v`` by ``backward``."""
    result: Tensor = _Custom.apply(v, function, backward)
    return result


class _Custom(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, function: Map, backward: Map) -> Tensor:
        ctx.pull_back = backward
        return function(v)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(gradient), None, None


def leaves_of(result: Tensor) -> list[Tensor]:
    """Return the trainable tensors that ``result`` depends on."""
    nodes: list[Any] = [result.grad_fn]
    seen = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return [leaf for node in seen if (leaf := getattr(node, "variable", None)) is not None]
