"""Regularisers."""

from collections.abc import Callable

from maid_torch.imaging.regularizers.adaptive import AdaptiveRidge
from maid_torch.imaging.regularizers.base import Regularizer, require_regularizer
from maid_torch.imaging.regularizers.convex_ridge import ConvexRidge
from maid_torch.imaging.regularizers.field_of_experts import FieldOfExperts
from maid_torch.imaging.regularizers.input_convex import InputConvexNetwork
from maid_torch.imaging.regularizers.total_variation import TotalVariation
from maid_torch.imaging.regularizers.weakly_convex import WeaklyConvexRidge

REGULARIZERS: dict[str, Callable[..., Regularizer]] = {
    "tv": TotalVariation,
    "foe": FieldOfExperts,
    "crr": ConvexRidge,
    "wcrr": WeaklyConvexRidge,
    "adaptive": AdaptiveRidge,
    "icnn": InputConvexNetwork,
}
"""The built-in regularisers, by the names that options and model files give them."""

__all__ = [
    "REGULARIZERS",
    "AdaptiveRidge",
    "ConvexRidge",
    "FieldOfExperts",
    "InputConvexNetwork",
    "Regularizer",
    "TotalVariation",
    "WeaklyConvexRidge",
    "require_regularizer",
]
