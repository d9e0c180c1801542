"""Control of the arithmetic that the guarantee rests on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from maid_torch.runtime.switches import holding

HALVES = torch.float16, torch.bfloat16

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_LARGE = 2**14  # A smaller tensor is widened sooner than it is looked up.
_CONVOLUTIONS = {"conv1d", "conv2d", "conv3d"}
_UNFOLDED = 2**19  # numbers, which is 4 MB
_widening = ContextVar("widening", default=False)
_READERS = {"__get__", "__getitem__", "__len__", "size", "dim", "numel", "data_ptr", "is_set_to"}
_WRITERS = {"__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}


def widening() -> bool:
    """Whether the code that asks is running under :class:`Float64`."""
    return _widening.get()


class Copies:
    """Widens a large constant once, for as long as it lives and neither it nor its copy changes.

    A write through NumPy or ``.data`` leaves no trace, so the next computation widens it again.
    It does so into the same memory, since fresh memory takes several times as long to fill.
    """

    def __init__(self, memory: WeakIdKeyDictionary | None = None) -> None:
        self._memory = WeakIdKeyDictionary() if memory is None else memory
        self._current = WeakIdKeyDictionary()

    def renewed(self) -> "Copies":
        """Return the copies for another computation."""
        return Copies(self._memory)

    def of(self, tensor: Tensor, dtype: torch.dtype) -> Tensor:
        if tensor.requires_grad or tensor.numel() < _LARGE or tensor.is_inference():
            return tensor.to(dtype)
        copy, versions = self._memory.get(tensor, (tensor, None))
        usable = (copy.shape, copy.device, copy.layout) == (
            tensor.shape,
            tensor.device,
            torch.strided,
        )
        if not usable or versions != (tensor._version, copy._version):
            copy = tensor.to(dtype)
            self._memory[tensor] = copy, (tensor._version, copy._version)
        elif tensor not in self._current:
            copy.data.copy_(tensor)
        self._current[tensor] = True
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return Copies, ()  # A copy of a problem has other tensors.


class Float64(TorchFunctionMode):
    """Runs unchanged code in float64, by widening every float32 tensor as it is used.

    That reaches tensors which a function closes over, such as hyperparameters and module weights,
    and gradients flow back to them. Tensors that are written in place keep their type.

    A question about a tensor goes to the tensor itself and not to its copy. Only its type is
    always said to be float64, so that code which matches one type to another stays in float64.
    """

    def __init__(self, copies: Copies | None = None) -> None:
        super().__init__()
        self.widened, self._copies = False, copies or Copies()

    def __enter__(self) -> "Float64":
        self._token = _widening.set(True)
        super().__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        _widening.reset(self._token)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is torch.autograd.grad or (kwargs and "out" in kwargs):
            return func(*args, **kwargs or {})
        kwargs = {key: self._widen(value) for key, value in kwargs.items()} if kwargs else {}
        name = getattr(func, "__name__", "")
        if _writes(name):
            return func(*args[:1], *map(self._widen, args[1:]), **kwargs)
        if name in _READERS and not transposes(func):
            return self._widen(func(*args, **kwargs))
        if name == "float":
            return args[0].double()
        if name in _CONVOLUTIONS and len(args) > 1:
            return _in_slices(func, *map(self._widen, args), **kwargs)
        return self._widen(func(*map(self._widen, args), **kwargs))

    def _widen(self, value: Any) -> Any:
        if isinstance(value, torch.dtype):
            self.widened |= value in _WIDER
            return _WIDER.get(value, value)
        if isinstance(value, Tensor):
            if (wider := _WIDER.get(value.dtype)) is None:
                return value
            self.widened = True
            return self._copies.of(value, wider)
        return type(value)(map(self._widen, value)) if type(value) in (list, tuple) else value


def _in_slices(
    convolve: Callable[..., Tensor], x: Tensor, weight: Tensor, *args: Any, **kwargs: Any
) -> Tensor:
    """Convolve a few samples at a time, which on a CPU is up to five times as fast in float64.

    PyTorch has no direct kernel for that type, and its unfolded batch outgrows the cache.
    """
    size = max(1, _UNFOLDED // (x.shape[1:].numel() * weight.shape[2:].numel() or 1))
    if not x.is_cpu or x.ndim != weight.ndim or len(x) <= size:
        return convolve(x, weight, *args, **kwargs)
    return torch.cat([convolve(part, weight, *args, **kwargs) for part in x.split(size)])


def without_half(tensor: Tensor) -> Tensor:
    """Return a tensor of half precision, as autocast leaves it, in float32."""
    return tensor.to(torch.float32) if tensor.dtype in HALVES else tensor


def transposes(func: Any) -> bool:
    """Whether ``func`` gives a matrix's transpose, which is best taken of a copy that is kept."""
    return getattr(getattr(func, "__self__", func), "__name__", "") in ("T", "mT", "t")


@cache
def _writes(name: str) -> bool:
    return name in _WRITERS or (name.endswith("_") and not name.endswith("__"))


@contextmanager
def full_precision(device: torch.device, cudnn_flags: bool = False) -> Iterator[None]:
    """Switch off autocast, TF32 and bfloat16 products, then restore the caller's settings.

    A switch that was never set inherits from the one above it, and cannot be made to again. So they
    are taken from the top down, and one is written only if it does not follow. For the same
    reason cuDNN's older switch, which ``cudnn.flags`` reads, is matched only on request.
    """
    kind, changes = device.type, [*[_older_cudnn] * cudnn_flags, _ieee]
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if casts else nullcontext(), holding(*changes):
        yield


def _older_cudnn(undo: ExitStack) -> None:
    cudnn: Any = torch.backends.cudnn
    undo.callback(setattr, cudnn, "fp32_precision", cudnn.fp32_precision)
    undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
    cudnn.allow_tf32 = False


def _ieee(undo: ExitStack) -> None:
    backends: Any = torch.backends
    cuda = backends.cudnn, backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul
    for switch in (backends, *cuda, backends.mkldnn.conv, backends.mkldnn.matmul):
        if (before := switch.fp32_precision) == "ieee":
            continue
        undo.callback(setattr, switch, "fp32_precision", before)
        if switch is backends.cuda.matmul:
            _match_older_switch(undo)
        switch.fp32_precision = "ieee"


def _match_older_switch(stack: ExitStack) -> None:
    """PyTorch refuses to read its older switch for products while that disagrees with the new."""
    with suppress(RuntimeError):
        if (older := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")


def to_host(values: Tensor) -> Tensor:
    """Return ``values`` as float64 on the CPU, where all sums and decisions are made."""
    return values.detach().cpu().double()


def rounding_error(dtype: torch.dtype) -> float:
    """Return the relative error allowed for in a computed point or loss."""
    return 4 * torch.finfo(dtype).eps
