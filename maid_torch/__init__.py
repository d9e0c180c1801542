"""Bilevel learning of hyperparameters by the Method of Adaptive Inexact Descent."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from maid_torch.layer import Argmin, argmin
from maid_torch.lower.energy import Energy
from maid_torch.lower.result import LowerSolution
from maid_torch.lower.spec import ErrorConstants
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.progress import Status
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.prepared import derived
from maid_torch.runtime.version import __version__ as __version__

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


# These are imported when they are first used, with the libraries that they need.
_MODULES = "baselines", "deepinv", "estimators", "imaging", "terms", "training"
_HOMES = {"load_model": "model_file", "reconstruct": "apply.api", "restore": "apply.api"}
# Tools fetch all that `dir` lists, so it leaves out a module whose extra is not installed.
_NEEDS = {"deepinv": "deepinv", "estimators": "sklearn"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"maid_torch.{name}")
    if name in _HOMES:
        return getattr(import_module(f"maid_torch.imaging.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'maid_torch' has no attribute {name!r}")


def __dir__() -> list[str]:
    modules = (name for name in _MODULES if name not in _NEEDS or find_spec(_NEEDS[name]))
    return sorted({*__all__, *modules, *(name for name in globals() if name.startswith("__"))})
