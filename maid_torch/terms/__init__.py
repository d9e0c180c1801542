"""Terms of the lower level that are not smooth, each known by its proximal map."""

from maid_torch.terms.base import Term
from maid_torch.terms.composed import Composed
from maid_torch.terms.norms import L1, L21, GroupL2, Hinge, NuclearNorm
from maid_torch.terms.sets import Affine, Box, Simplex

__all__ = [
    "L1",
    "L21",
    "Affine",
    "Box",
    "Composed",
    "GroupL2",
    "Hinge",
    "NuclearNorm",
    "Simplex",
    "Term",
]
