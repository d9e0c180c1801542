"""Batched inner solvers: tensors in, a result with its residual and status out.

Every solver takes a matrix with one sample a row and treats the rows as independent problems. It
reads a few numbers for each row from the device once an iteration, and keeps its books on the host.
"""

from maid_torch.solvers.conjugate_gradient import conjugate_gradient
from maid_torch.solvers.fista import fista
from maid_torch.solvers.lbfgs import lbfgs
from maid_torch.solvers.stopping import SolveResult, SolveStatus

__all__ = ["SolveResult", "SolveStatus", "conjugate_gradient", "fista", "lbfgs"]
