"""Linear forward operators: how an image becomes a measurement."""

from maid_torch.imaging.operators.base import ForwardOperator, Identity, check_adjoint
from maid_torch.imaging.operators.external import LinearOperator, Physics, as_operator
from maid_torch.imaging.operators.fourier import FourierSampling
from maid_torch.imaging.operators.spatial import Blur, Downsampling, Inpainting

__all__ = [
    "Blur",
    "Downsampling",
    "ForwardOperator",
    "FourierSampling",
    "Identity",
    "Inpainting",
    "LinearOperator",
    "Physics",
    "as_operator",
    "check_adjoint",
]
