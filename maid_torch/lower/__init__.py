"""All that knows the lower variable x.

The outer iteration, the baselines and the experiments use only the names exported here. They get a
:class:`LowerSolution` from a closure, and ask it for the rest.
"""

from maid_torch.lower.adjoint import Hypergradient
from maid_torch.lower.chunk import CurvatureError
from maid_torch.lower.hyperparameters import Hyperparameters
from maid_torch.lower.minibatches import Minibatches
from maid_torch.lower.omega import ErrorBound
from maid_torch.lower.solution import LowerSolution

__all__ = [
    "CurvatureError",
    "ErrorBound",
    "Hypergradient",
    "Hyperparameters",
    "LowerSolution",
    "Minibatches",
]
