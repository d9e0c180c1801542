"""Convex regularisers."""

from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.imaging.regularizers.field_of_experts import FieldOfExperts
from maid_torch.imaging.regularizers.total_variation import TotalVariation

__all__ = ["FieldOfExperts", "Regularizer", "TotalVariation"]
