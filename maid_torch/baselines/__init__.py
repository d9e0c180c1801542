"""Methods to compare MAID with. They take the same problems and count the same work."""

from maid_torch.baselines.hoag import HOAGOptimizer

__all__ = ["HOAGOptimizer"]
