"""Methods to compare MAID with. They take the same problems and count the same work."""

from maid_torch.baselines.dfols import minimize_dfols
from maid_torch.baselines.fixed import FixedAccuracyOptimizer
from maid_torch.baselines.hoag import HOAGOptimizer

__all__ = ["FixedAccuracyOptimizer", "HOAGOptimizer", "minimize_dfols"]
