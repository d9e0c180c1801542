"""All that knows the lower variable x.

The outer iteration, the baselines and the experiments use only the names exported here. A closure
gives them a :class:`LowerSolution`, which :func:`unwrap` turns into the :class:`Solution` itself
and the :class:`LowerLevel` that can say more about it.
"""

from maid_torch.lower.composite.faults import CurvatureError, InvalidProblem
from maid_torch.lower.gradient.adjoint import Hypergradient
from maid_torch.lower.level import LowerLevel
from maid_torch.lower.result import LowerSolution, unwrap
from maid_torch.lower.solution import (
    ANY_ACCURACY,
    BoundEstimates,
    PausedMinibatches,
    Solution,
    WarmStart,
)

__all__ = [
    "ANY_ACCURACY",
    "BoundEstimates",
    "CurvatureError",
    "Hypergradient",
    "InvalidProblem",
    "LowerLevel",
    "LowerSolution",
    "PausedMinibatches",
    "Solution",
    "WarmStart",
    "unwrap",
]
