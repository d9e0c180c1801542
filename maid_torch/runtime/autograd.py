"""Running a user's functions so that autograd can differentiate them twice."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Leave inference mode, and switch off ``torch.compile`` and the fused attention kernels."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if "torch._dynamo" in sys.modules:  # Else nothing is compiled. Its import takes seconds.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield


def recordable(tensor: Tensor) -> Tensor:
    """Return a tensor that autograd may save, which one made in inference mode is not."""
    return tensor.clone() if tensor.is_inference() else tensor


class Recordable(TorchFunctionMode):
    """Lets unchanged code differentiate through tensors that were made in inference mode."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, recordable, (args, kwargs or {}))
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


def leaves_of(result: Tensor) -> list[Tensor]:
    """Return the trainable tensors that ``result`` depends on."""
    nodes: list[Any] = [result.grad_fn]
    seen = {None}
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return [leaf for node in seen if (leaf := getattr(node, "variable", None)) is not None]
