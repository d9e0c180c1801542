"""Terms of the lower level that are not smooth, each known by its proximal map."""

from maid_torch.terms.base import Term
from maid_torch.terms.norms import L1, GroupL2, NuclearNorm
from maid_torch.terms.sets import Affine, Box, Simplex

__all__ = ["L1", "Affine", "Box", "GroupL2", "NuclearNorm", "Simplex", "Term"]
