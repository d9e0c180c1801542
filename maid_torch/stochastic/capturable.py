"""Whether a function can be recorded as a graph, found by watching its operators as it runs."""

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten

_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# These wait to see whether they have failed. `solve`, `inv` and `cholesky` call the first.
_CHECKED = {"_linalg_check_errors", "_linalg_eigh", "_linalg_eigvals", "_linalg_svd", "linalg_eig"}
_CHECKED |= {"cholesky_inverse", "linalg_lstsq", "linalg_matrix_exp", "linalg_pinv"}
_ASSIGNING = {aten.index_put, aten.index_put_, aten._index_put_impl_}
_BETTER_KNOWN = {"_local_scalar_dense": "item", "_to_copy": "to", "lift_fresh": "torch.tensor"}
_LIBRARIES = str(Path(torch.__file__).parent), __file__


def obstacle(
    function: Callable[[], None], device: torch.device, read: dict[int, object] | None = None
) -> str | None:
    """Run ``function``, and say what in it a graph on ``device`` could not repeat, if anything.

    ``read`` is given the tensors that it used and did not make, by their storages' addresses.
    """
    with _Watcher(device, {} if read is None else read) as watcher:
        function()
    return watcher.found


class _Watcher(TorchDispatchMode):
    def __init__(self, device: torch.device, read: dict[int, object]) -> None:
        super().__init__()
        self._device, self._read, self._made = device, read, set[int]()
        self.found: str | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing is compiled here, and importing the compiler takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        self._read |= {k: v for k, v in _by_storage((args, kwargs)).items() if k not in self._made}
        self._made |= _by_storage(result).keys()
        if self.found is None and (fault := self._fault(func, args, kwargs, result)):
            name = func.overloadpacket.__name__
            self.found = f"`{_BETTER_KNOWN.get(name, name)}` {fault}, at {_caller()}"
        return result

    def _fault(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> str | None:
        inputs, outputs = (_tensors(tree) for tree in ((args, kwargs), result))
        if all(tensor.is_cpu for tensor in (*inputs, *outputs)):
            return None
        if _waits(func, args, kwargs):
            return "waits for the device"
        # A kernel takes a single number from the host as an argument, but a copy reads its memory.
        copies = func.overloadpacket in (aten._to_copy, aten.copy_, aten._foreach_copy_)
        others = [v for v in inputs if copies or v.ndim or not v.is_cpu] + outputs
        # `lift_fresh` is all that shows of `torch.tensor(numbers, device=...)`.
        if func.overloadpacket is aten.lift_fresh or any(v.device != self._device for v in others):
            return "moves a tensor to or from the device"
        return None


def _caller() -> str:
    """Return the innermost line that is not PyTorch's, and not of a mode that passes a call on."""
    *_, frame = (
        frame
        for frame in traceback.extract_stack()
        if not frame.filename.startswith(_LIBRARIES) and not frame.name.startswith("__torch_")
    )
    return f"{frame.filename}:{frame.lineno}"


def _waits(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether the host needs a value from the device, as for the shape of the result."""
    name = func.overloadpacket
    if name is aten.index or name in _ASSIGNING:
        indices = _tensors(args[1])
        fills = name in _ASSIGNING and len(indices) == 1 and args[2].is_cpu  # as `masked_fill_`
        return not fills and any(index.dtype in (torch.bool, torch.uint8) for index in indices)
    if kwargs.get("output_size") is not None:
        return False
    return name.__name__ in _CHECKED or not _READS_VALUES.isdisjoint(func.tags)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _by_storage(tree: Any) -> dict[int, Tensor]:
    return {v.untyped_storage()._cdata: v for v in _tensors(tree) if v.layout is torch.strided}
