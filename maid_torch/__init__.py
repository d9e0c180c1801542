"""Bilevel learning of hyperparameters by the Method of Adaptive Inexact Descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from maid_torch.layer import Argmin, argmin
from maid_torch.lower.energy import Energy
from maid_torch.lower.level import LowerSolution
from maid_torch.lower.statement import ErrorConstants
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.progress import Status
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.prepared import derived

if TYPE_CHECKING:
    from maid_torch.imaging.apply.api import reconstruct, restore
    from maid_torch.imaging.model_file import load_model

__all__ = [
    "Argmin",
    "BilevelProblem",
    "Energy",
    "ErrorConstants",
    "LowerSolution",
    "MAIDOptimizer",
    "Status",
    "argmin",
    "derived",
    "load_model",
    "reconstruct",
    "restore",
]


def __getattr__(name: str) -> Any:
    """Import the imaging code, and the libraries it needs, only when it is first used."""
    if name in ("estimators", "imaging"):
        return import_module(f"maid_torch.{name}")
    homes = {"load_model": "model_file", "reconstruct": "apply.api", "restore": "apply.api"}
    if module := homes.get(name):
        return getattr(import_module(f"maid_torch.imaging.{module}"), name)
    raise AttributeError(f"module 'maid_torch' has no attribute {name!r}")
