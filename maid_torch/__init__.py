"""Bilevel learning of hyperparameters by the Method of Adaptive Inexact Descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from maid_torch.bounds import ErrorConstants
from maid_torch.derivatives import Energy
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.problem import BilevelProblem
from maid_torch.solution import LowerSolution
from maid_torch.state import Status

if TYPE_CHECKING:
    from maid_torch.imaging import load_model, restore

__all__ = [
    "BilevelProblem",
    "Energy",
    "ErrorConstants",
    "LowerSolution",
    "MAIDOptimizer",
    "Status",
    "load_model",
    "restore",
]


def __getattr__(name: str) -> Any:
    """Import the imaging code, and the libraries it needs, only when it is first used."""
    if name in ("imaging", "load_model", "restore"):
        imaging = import_module("maid_torch.imaging")
        return imaging if name == "imaging" else getattr(imaging, name)
    raise AttributeError(f"module 'maid_torch' has no attribute {name!r}")
