"""A stand-in accelerator: real values on the CPU, behind a device of its own.

It refuses mixed devices as CUDA does, and what CUDA would have to compile. It counts launches and
waits, and records and replays graphs. A replay counts as one launch, and recording as none.
Registering it changes all of PyTorch, so only a process of its own imports this.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from functools import cache
from typing import ClassVar
from unittest.mock import patch

import torch
from standin_graphs import Module, unwritten
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

backend_registration._setup_privateuseone_for_python_backend(
    "standin", type("Module", (Module, backend_registration._DummyBackendModule), {})()
)
DEVICE = torch.device("standin", 0)
aten = torch.ops.aten

_WAITS = {"_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select"}
_WAITS |= {"bincount", "_unique", "_unique2", "unique_dim", "unique_consecutive", "linalg_lstsq"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"}
_SEQUENCES, _NUMBERS = (list, tuple), {int, float, bool, type(None), torch.dtype}
_RESOLVED = {
    aten._conj.default: aten._conj_physical.default,
    aten._neg_view.default: aten.neg.default,
}
_COPIES = {aten._to_copy, aten.copy_, aten._foreach_copy_}
_INDEXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        if values.is_complex() or values.is_neg():
            values = values.resolve_conj().resolve_neg()
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.values_on_host = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Accelerator().__torch_dispatch__(func, types, args, kwargs)

    def new_tensor(self, numbers):
        return torch.tensor(numbers, dtype=self.dtype).to(DEVICE)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Remote({self.values_on_host})"


def _mapped(function, kind, value):
    """PyTorch's pytree functions do this too, in several times the operator's own time."""
    if isinstance(value, _SEQUENCES):
        return type(value)(
            [v if type(v) in _NUMBERS else _mapped(function, kind, v) for v in value]
        )
    return function(value) if isinstance(value, kind) else value


def _on_host(value):
    return _mapped(lambda v: v.values_on_host, Remote, value)


def _waits(func, args, kwargs, tensors, lands):
    """Whether CUDA's host would wait for the device."""
    name = func.overloadpacket
    if name in _COPIES and any(isinstance(v, Remote) != lands for v in tensors):
        later = kwargs.get("non_blocking") or (name is not aten._to_copy and args[2:] == (True,))
        return not (later and (lands or name is aten._to_copy))
    if name in _INDEXING:  # Indices must be sent, and those of a mask must be counted.
        indices = [v for v in args[1] if v is not None]
        fills = name is not aten.index and len(indices) == 1 and not isinstance(args[2], Remote)
        return any(
            not isinstance(v, Remote) or (v.dtype == torch.bool and not fills) for v in indices
        )
    counted = func is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
    return counted or name.__name__ in _WAITS


@cache
def _plain(func):
    """Say what kind of operator this is, unless it may wait, move data or change a shape."""
    name, schema = func.overloadpacket, func._schema
    special = name in _COPIES | _INDEXING | {aten.bmm, aten.repeat_interleave}
    if special or name.__name__ in _WAITS or torch.Tag.inplace_view in func.tags:
        return None
    if schema.is_mutable:
        return "in place" if torch.Tag.pointwise in func.tags else None
    return "view" if func.is_view else "new"


class Accelerator(TorchDispatchMode):
    """Runs the operators. With a ``capacity``, a larger result is out of memory."""

    compiled: ClassVar = []  # where CUDA would have needed a C compiler, for a Triton kernel
    arriving: ClassVar = []  # copies to the host, which are there only after the next wait

    def __init__(self, capacity=None):
        super().__init__()
        self.counts, self.capacity = Counter(), capacity

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled, and hiding from the compiler costs for each operator.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        """Most operators take only numbers and the device's tensors, and need no check."""
        if kwargs or Module.capturing or self.capacity or (kind := _plain(func)) is None:
            return self._checked(func, args, kwargs)
        remote, values = False, []
        for value in args:
            if (given := type(value)) is Remote:
                remote, value = True, value.values_on_host
            elif given not in _NUMBERS and (
                given is not list or not _NUMBERS.issuperset(map(type, value))
            ):
                return self._checked(func, args, kwargs)
            values.append(value)
        if not remote:
            return self._checked(func, args, kwargs)
        if kind != "view":
            Module.launch()
        result = func(*values)
        return args[0] if kind == "in place" else _mapped(Remote, torch.Tensor, result)

    def _checked(self, func, args, kwargs):
        kwargs, name = dict(kwargs or {}), func.overloadpacket
        tensors = []
        _mapped(tensors.append, torch.Tensor, [*args, *kwargs.values()])
        remote = any(isinstance(v, Remote) for v in tensors)
        target = kwargs.get("device")
        lands = remote if target is None else torch.device(target).type == DEVICE.type
        if not (remote or lands):
            return func(*args, **kwargs)
        if name in (aten.copy_, aten._foreach_copy_):
            lands = isinstance(tensors[0], Remote)
        elif remote:
            operands = (
                [args[0], *args[2:]] if name in _INDEXING else tensors
            )  # Indices may be here.
            strays = [v for v in operands if type(v) is torch.Tensor and v.ndim]
            first = kwargs.get("out", tensors[0])
            written = func._schema.is_mutable and not isinstance(first, Remote)
            if strays or written:
                raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        if name is aten._foreach_copy_ and len({v.dtype for v in args[0]}) > 1:
            raise RuntimeError("Some releases corrupt tensors of mixed types, in _foreach_copy_")
        if name is aten.bmm and args[0].shape[2] == 1 and not args[0].is_complex():
            self.compiled.append(traceback.extract_stack())  # Raising in a backward pass aborts.
        waits, graph = _waits(func, args, kwargs, tensors, lands), Module.capturing
        options = {key: _on_host(value) for key, value in kwargs.items()}
        options |= {"device": "cpu"} if target else {}
        if graph:
            if waits or (name in _COPIES and not all(isinstance(v, Remote) for v in tensors)):
                graph.refuse(func)
            # A kernel's argument keeps the value that a tensor on the host has now.
            given = _mapped(
                lambda v: v if isinstance(v, Remote) else graph.keep(v), torch.Tensor, args
            )
            result = graph.record(_RESOLVED.get(func, func), _on_host(given), options)
        else:
            if not func.is_view:
                Module.launch()
            self.counts["waits"] += waits
            while waits and self.arriving:
                torch.Tensor.copy_(*self.arriving.pop())
            result = func(*_on_host(args), **options)
            if not (lands or waits):
                result = unwritten(torch.empty_like(values := result))
                self.arriving.append((result, values.clone()))
        if not lands or result is None:
            return result
        if self.capacity and not func.is_view and getattr(result, "nbytes", 0) > self.capacity:
            raise torch.OutOfMemoryError("The stand-in is out of memory.")
        result = _mapped(Remote, torch.Tensor, result)
        if name is aten.copy_ or not func._schema.is_mutable:
            return args[0] if name is aten.copy_ else result
        return return_and_correct_aliasing(func, args, kwargs, result)


def _moved(name):
    """Patch a constructor, which would move Python's numbers where no dispatch mode sees."""
    construct = getattr(torch, name)

    def moved(*args, **kwargs):
        if str(kwargs.get("device")).startswith(DEVICE.type):
            return construct(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return construct(*args, **kwargs)

    return patch.object(torch, name, moved)


@contextmanager
def accelerator(capacity=None):
    with (
        torch.autograd.set_multithreading_enabled(False),
        _moved("tensor"),
        _moved("as_tensor"),
        Accelerator(capacity) as mode,
    ):
        before, Module.counts = Module.counts, mode.counts
        try:
            yield mode
        finally:
            Module.counts = before
