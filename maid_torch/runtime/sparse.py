"""Products with constant sparse matrices, whose derivatives PyTorch would transpose each time."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from maid_torch.runtime.autograd import Map, linear
from maid_torch.runtime.precision import transposes

T = TypeVar("T")

_PRODUCTS = {"matmul", "__matmul__", "mv", "mm", "_sparse_mm", "linear"}


def stored_values(tensor: Tensor) -> Tensor:
    if tensor.layout == torch.strided:
        return tensor
    return tensor._values() if tensor.is_sparse else tensor.values()


class Matrices:
    """Keeps what was made of each sparse matrix, for as long as that lives and stays the same."""

    def __init__(self) -> None:
        self._made = WeakIdKeyDictionary()

    def by_rows(self, matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return the matrix and its transpose in the layout that multiplies fastest."""

        def converted() -> tuple[Tensor, Tensor]:
            entries = matrix.to_sparse_coo()
            return _by_rows(entries), _by_rows(entries.t())

        first, second = self._once(matrix, "rows", converted)
        return self._once(matrix, dtype, lambda: (first.to(dtype), second.to(dtype)))

    def transposed(self, matrix: Tensor) -> Tensor:
        return self._once(matrix, "T", lambda: matrix.t().clone())

    def _once(self, matrix: Tensor, key: Hashable, make: Callable[[], T]) -> T:
        version, made = self._made.get(matrix, (None, {}))
        if version != (now := (matrix._version, stored_values(matrix)._version)):
            self._made[matrix] = now, (made := {})
        if key not in made:
            made[key] = make()
        result: T = made[key]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrices, ()  # A copy's matrices are other objects.


def _by_rows(entries: Tensor) -> Tensor:
    """MKL takes indices of 32 bits, and would be given a copy of wider ones for each product."""
    rows = entries.coalesce().to_sparse_csr()
    indices = rows.crow_indices(), rows.col_indices()
    if max(len(rows.values()), *rows.shape) < 2**31:
        indices = indices[0].int(), indices[1].int()
    return torch.sparse_csr_tensor(
        *indices, rows.values().clone(), rows.shape, device=rows.device, check_invariants=False
    )


class Sparse(TorchFunctionMode):
    """Runs unchanged code with those products. They are in float64 if ``wide``."""

    def __init__(self, matrices: Matrices, wide: bool) -> None:
        super().__init__()
        self._matrices, self._wide = matrices, wide

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _PRODUCTS and not kwargs:
            with torch._C.DisableTorchFunction():
                if (result := self._product(name, *args)) is not None:
                    return result
        elif transposes(func) and args[0].layout != torch.strided and not args[0].requires_grad:
            with torch._C.DisableTorchFunction():
                return self._matrices.transposed(args[0])
        return func(*args, **kwargs or {})

    def _product(self, name: str, left: Tensor, right: Tensor, *bias: Any) -> Tensor | None:
        on_left = left.layout != torch.strided
        matrix, dense = (left, right) if on_left else (right, left)
        plain = matrix.layout != dense.layout == torch.strided and dense.is_floating_point()
        if not (plain and matrix.ndim == 2 and 0 < dense.ndim <= 2) or matrix.requires_grad:
            return None
        if name == "linear":
            if not on_left:
                return None
            dense = dense.t()
        elif bias:
            return None
        dense = dense.double() if self._wide else dense
        forward, backward = self._matrices.by_rows(matrix, dense.dtype)
        if on_left:
            result = linear(dense, _times(forward), _times(backward))
        else:
            result = linear(dense.t(), _times(backward), _times(forward)).t()
        return result + bias[0] if bias and bias[0] is not None else result


def _times(matrix: Tensor) -> Map:
    return lambda dense: matrix @ dense.contiguous()
