"""Runs the functions of a minibatch: eagerly, or as CUDA graphs. Only this file knows of those.

A graph keeps addresses and Python's numbers as they were when it was recorded. So a runner belongs
to one round, and its functions read and write only tensors that outlive it.
"""

import gc
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from maid_torch.lower import LowerLevel
from maid_torch.runtime import work
from maid_torch.runtime.memory import is_out_of_memory
from maid_torch.stochastic.capturable import obstacle

SWITCH = "MAID_TORCH_GRAPHS"

# Of a replay against an eager step, relative to each tensor's norm. They run the same kernels, so
# this allows only for those that add in no fixed order.
_TOLERANCE = 3e-4

_NO_MEMORY = "the device has no memory for them"

Function = Callable[[], None]


@dataclass
class GraphUse:
    """What has become of one problem's graphs, over all its rounds."""

    recorded: int = 0
    replays: int = 0
    refusal: str | None = None  # why its minibatches run eagerly, for good


_uses: "WeakKeyDictionary[LowerLevel, GraphUse]" = WeakKeyDictionary()


def graph_use(level: LowerLevel) -> GraphUse:
    return _uses.setdefault(level, GraphUse())


class _Unrecordable(Exception):
    """Its one argument says why."""


class Runner:
    """Calls functions of no arguments, and on a device that has graphs replays them instead.

    The first call of a function is an eager warm-up, after which it is recorded. The next is eager
    too, and the graph must give the same result. That is at another θ, minibatch and step count,
    since even a graph with all of those baked in agrees where it was recorded. Only then is it
    replayed. If anything stands in the way, all goes on eagerly, with one warning.
    """

    # A capture that CUDA has given up leaves its allocator and its generator in an unknown state.
    broken: ClassVar[bool] = False

    def __init__(self, device: torch.device, parameters: Sequence[Tensor], use: GraphUse) -> None:
        self._device, self._parameters, self._use = device, parameters, use
        self._cuda: Any = torch.get_device_module(device)
        self._graphs: dict[Hashable, Any] = {}
        self._trusted: set[Hashable] = set()
        self._tried: set[Hashable] = set()
        # A cache may drop a tensor whose address a graph holds, as when a callback runs the model.
        self._read: dict[int, object] = {}
        self._recording = graphs_are_on(device) and use.refusal is None
        if self._recording:
            self._stream, self._pool = self._cuda.Stream(device), self._cuda.graph_pool_handle()

    def run(
        self,
        name: str,
        variant: Hashable,
        function: Function,
        written: Sequence[Tensor],
        within_memory: Callable[[Function], None] = lambda function: function(),
    ) -> None:
        """Have the effect of one call of ``function``.

        Args:
            name: Which function it is.
            variant: Whatever else decides its operators. Each variant has a graph.
            function: It must do the same whenever it is given with this name and variant.
            written: The tensors that it writes to.
            within_memory: Makes an eager call, and tries to cope if memory runs out.
        """
        if (key := (name, variant)) in self._trusted:
            self._replay(key)
            return
        if self._recording:
            before: list[Tensor] = []
            with self._or_give_up(), self._own_stream():
                before = _copies(written)
                if self._graphs:  # If memory runs out, it is they that must give way.
                    function()
                else:
                    within_memory(function)
                after = _copies(written)
                if key in self._graphs:
                    _restore(written, before)
                    self._check(key, written, after)
                else:
                    if name not in self._tried:
                        _restore(written, before)
                        self._try(name, function)
                    self._record(key, function)
                _restore(written, after)
                return
            _restore(written, before)
        within_memory(function)

    def prepare(self, name: str, variant: Hashable, function: Function) -> None:
        """Record a variant that the next step will call, which then needs no warm-up.

        The variants of a function repeat the same operators, so one warm-up serves them all.
        """
        if self._recording and name in self._tried and (name, variant) not in self._graphs:
            with self._or_give_up(), self._own_stream():
                self._record((name, variant), function)

    def forget_warm_up(self) -> None:
        """Other code has run, and may have emptied caches that a recording must find filled."""
        self._tried.clear()

    def close(self) -> None:
        """Drop the graphs, and all at once: each frees cuBLAS's workspace for the others."""
        self._recording = False
        self._trusted.clear()
        while self._graphs:
            self._graphs.popitem()[1].reset()
        self._read.clear()

    @contextmanager
    def _or_give_up(self) -> Iterator[None]:
        """End the block, and graphs for this problem, if they cannot be had."""
        try:
            yield
        except (_Unrecordable, RuntimeError) as error:
            if not (isinstance(error, _Unrecordable) or is_out_of_memory(error)):
                raise
            self.close()
            self._use.refusal = _NO_MEMORY if is_out_of_memory(error) else str(error)
            message = (
                f"Minibatches run without CUDA graphs, and so more slowly: {self._use.refusal}."
            )
            warnings.warn(message, stacklevel=2)

    def _try(self, name: str, function: Function) -> None:
        """Refuse what cannot be captured before CUDA does, which is less forgiving."""
        if Runner.broken:
            raise _Unrecordable("an earlier capture in this process has failed")
        if elsewhere := [v.device for v in self._parameters if v.device != self._device]:
            raise _Unrecordable(f"a parameter is on {elsewhere[0]}. Move it to {self._device}")
        if not _joins_old_graphs() and any(map(_in_a_graph, self._parameters)):
            raise _Unrecordable(
                "a tensor that was computed from the parameters is still alive, and this PyTorch "
                "cannot capture beside its graph. Detach or delete it"
            )
        if found := obstacle(function, self._device, self._read):
            raise _Unrecordable(found)
        self._tried.add(name)

    def _record(self, key: Hashable, function: Function) -> None:
        self._cuda.empty_cache()  # The pool cannot take over cached memory during a capture.
        graph = self._graphs[key] = self._cuda.CUDAGraph()
        with _as_refusal("the capture failed"), work.unmetered(), self._capturing(graph):
            function()
        self._use.recorded += 1

    def _check(self, key: Hashable, written: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
        with _as_refusal("a replay failed"):
            self._replay(key)
        if _differ(written, expected):
            raise _Unrecordable(
                "a replay differs from the eager step, as when a function keeps state in Python"
            )
        self._trusted.add(key)

    def _replay(self, key: Hashable) -> None:
        with self._cuda.device(self._device):
            self._graphs[key].replay()
        self._use.replays += 1

    @contextmanager
    def _own_stream(self) -> Iterator[None]:
        """CUDA captures only on a side stream, and cuBLAS must have been warmed up on that one."""
        cuda, usual = self._cuda, self._cuda.current_stream(self._device)
        self._stream.wait_stream(usual)
        try:
            with cuda.device(self._device), cuda.stream(self._stream):
                yield
        finally:
            usual.wait_stream(self._stream)

    @contextmanager
    def _capturing(self, graph: Any) -> Iterator[None]:
        cuda = self._cuda
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))  # Warming up gave them.
            if _joins_old_graphs():
                switch = torch.autograd.graph.set_override_stale_capture_stream
                stack.callback(switch, torch._C._override_stale_capture_stream())
                switch(True)
            if gc.isenabled():  # A finaliser may call CUDA.
                gc.disable()
                stack.callback(gc.enable)
            # In the default mode, a call in any thread would end it, such as a DataLoader's.
            _unless_broken(graph.capture_begin, self._pool, capture_error_mode="thread_local")
            stack.callback(_unless_broken, graph.capture_end)
            # PyTorch then raises in place of most waits, and CUDA's capture survives them.
            stack.callback(cuda.set_sync_debug_mode, cuda.get_sync_debug_mode())
            cuda.set_sync_debug_mode("error")
            yield


def graphs_are_on(device: torch.device) -> bool:
    return os.environ.get(SWITCH) != "0" and hasattr(torch.get_device_module(device), "CUDAGraph")


def _joins_old_graphs() -> bool:
    """Whether this PyTorch can move a parameter's autograd node to the stream being captured.

    The node keeps the stream on which it was made, for as long as any graph of the user's holds it.
    """
    return hasattr(torch._C, "_override_stale_capture_stream")


def _in_a_graph(parameter: Tensor) -> bool:
    """Whether something keeps its node alive, and with it a mark that is left there."""

    def marks() -> Any:
        return torch.autograd.graph.get_gradient_edge(parameter).node.metadata

    marks()[__name__] = True
    return __name__ in marks()


def _unless_broken(call: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    try:
        call(*args, **kwargs)
    except RuntimeError:
        Runner.broken = True
        raise


@contextmanager
def _as_refusal(what: str) -> Iterator[None]:
    """The function has just run eagerly, so an error in this block is the graph's."""
    try:
        yield
    except Exception as error:
        first = error
        while isinstance(first.__context__, Exception) and not is_out_of_memory(first):
            first = first.__context__  # Ending a capture that has failed fails too.
        if is_out_of_memory(first):
            raise _Unrecordable(_NO_MEMORY) from None
        said = (str(first).strip() or type(first).__name__).splitlines()[0].rstrip(".")
        raise _Unrecordable(f"{what} ({said})") from None


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.clone() for tensor in tensors]


def _restore(tensors: Sequence[Tensor], copies: Sequence[Tensor]) -> None:
    for tensor, copy in zip(tensors, copies, strict=False):  # Memory may have run out for them.
        tensor.copy_(copy)


def _differ(found: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
    """A minibatch that is not finite loses its round, and says nothing against the graph."""
    found, expected = (
        [v if v.is_floating_point() else v.float() for v in t] for t in (found, expected)
    )
    errors = torch.stack(torch._foreach_norm(torch._foreach_sub(found, expected)))
    sizes = torch.stack(torch._foreach_norm(expected))
    return bool((sizes.isfinite() & ~(errors <= _TOLERANCE * sizes)).any())
