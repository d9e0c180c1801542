"""Watching what a function does with its tensors, without changing any of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from torch.overrides import TorchFunctionMode


class Watcher(TorchFunctionMode, ABC):
    """Runs each of PyTorch's operations as it is, and then shows it to :meth:`see`."""

    @abstractmethod
    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None: ...

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **kwargs or {})
        self.see(getattr(func, "__name__", ""), args, kwargs or {}, result)
        return result
