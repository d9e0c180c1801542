"""Streams and graphs for the stand-in accelerator, under the names that `torch.cuda` has.

As on a GPU, a recording changes nothing, and keeps operators, Python's numbers and addresses. What
it makes is NaN until the first replay, and a replay runs none of the recorded code's Python.
"""

import weakref
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._pytree import tree_leaves, tree_map_only


class Stream:
    def __init__(self, device):
        self.device = device

    def wait_stream(self, stream):
        if Module.ready is stream:
            Module.ready = self


class CUDAGraph:
    def __init__(self):
        self._steps, self._pool, self._outside, self.fault = [], {}, [], None

    def capture_begin(self, pool=None, capture_error_mode="global"):
        if Module.current is Module.default:
            raise RuntimeError("CUDA graphs must be captured on a non-default stream.")
        Module.capturing = self

    def capture_end(self):
        Module.capturing = None
        if self.fault:
            raise RuntimeError(f"The capture failed, due to an earlier error: {self.fault}")

    def refuse(self, func):
        """A wait ends the capture, unless PyTorch is told to refuse it before CUDA sees it."""
        backward = torch._C._current_graph_task_id() != -1  # Raising there aborts.
        if backward or Module.sync_debug_mode not in ("error", 2):
            self.fault = f"{func} is not permitted while a stream is capturing"
        if not backward:
            raise RuntimeError(self.fault or "called a synchronizing CUDA operation")

    def record(self, func, args, kwargs):
        """Note an operator on the values behind the device's tensors, and return its results."""
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        mutable = func._schema.is_mutable
        trial = (
            tree_map_only(torch.Tensor, torch.clone, (args, kwargs)) if mutable else (args, kwargs)
        )
        result = func(*trial[0], **trial[1])
        given, copies = _tensors((args, kwargs)), _tensors(trial)
        stored = {_address(v) for v in copies}
        made = [v if _address(v) not in stored else None for v in _tensors(result)]
        self._pool |= {_address(v): v.untyped_storage() for v in made if v is not None}
        for tensor in made:
            if tensor is not None:
                unwritten(tensor)
        if mutable or any(v is not None for v in made):
            self._steps.append(
                (func, *tree_map_only(torch.Tensor, self._pointer, (args, kwargs, made)))
            )
        originals = dict(zip(map(id, copies), given, strict=True))
        return tree_map_only(torch.Tensor, lambda v: originals.get(id(v), v), result)

    def keep(self, tensor):
        tensor = tensor.clone()
        self._pool[_address(tensor)] = tensor.untyped_storage()
        return tensor

    def _pointer(self, tensor):
        """Return a tensor on the same memory, which it does not keep alive."""
        storage = tensor.untyped_storage()
        if _address(tensor) not in self._pool:
            self._outside.append(weakref.ref(storage))
        borrowed = torch._C._construct_storage_from_data_pointer(
            storage.data_ptr(), storage.device, storage.nbytes()
        )
        place = tensor.storage_offset(), tensor.shape, tensor.stride()
        return tensor.new_empty(0).set_(borrowed, *place)

    def replay(self):
        if any(storage() is None for storage in self._outside):
            raise RuntimeError("An illegal memory access: the graph uses a tensor that has died.")
        Module.launch()
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction(), torch.no_grad():
            for func, args, kwargs, made in self._steps:
                for place, values in zip(made, _tensors(func(*args, **kwargs)), strict=True):
                    if place is not None:
                        place.copy_(values)

    def reset(self):
        self.__init__()


class Module:
    """What PyTorch finds as `torch.standin`."""

    Stream, CUDAGraph = Stream, CUDAGraph
    default = current = ready = Stream(None)  # `ready` has waited for all that was launched.
    capturing, counts, sync_debug_mode = None, None, 0

    @staticmethod
    def launch():
        if Module.current is not Module.ready:
            raise RuntimeError("A race: this stream has not waited for the other.")
        if Module.counts is not None:
            Module.counts["launches"] += 1

    @staticmethod
    @contextmanager
    def stream(stream):
        before, Module.current = Module.current, stream
        try:
            yield
        finally:
            Module.current = before

    @staticmethod
    def set_sync_debug_mode(debug_mode):
        Module.sync_debug_mode = debug_mode

    get_sync_debug_mode = staticmethod(lambda: Module.sync_debug_mode)
    current_stream = staticmethod(lambda device: Module.current)
    device = staticmethod(lambda device: nullcontext())
    graph_pool_handle = staticmethod(lambda: (0, 1))
    empty_cache = staticmethod(lambda: None)


def unwritten(tensor):
    """Make it plain that nothing has been written to this memory."""
    return tensor.fill_(torch.nan if tensor.is_floating_point() or tensor.is_complex() else 0)


def _tensors(tree):
    if isinstance(tree, torch.Tensor):
        return [tree]
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _address(tensor):
    return tensor.untyped_storage()._cdata
