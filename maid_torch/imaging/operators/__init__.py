"""Linear forward operators: how an image becomes a measurement."""

from maid_torch.imaging.operators.base import ForwardOperator, Identity, check_adjoint
from maid_torch.imaging.operators.blur import Blur, Convolution
from maid_torch.imaging.operators.downsampling import Downsampling
from maid_torch.imaging.operators.external import LinearOperator, Physics, as_operator
from maid_torch.imaging.operators.fourier import FourierSampling, MeasuredSampling
from maid_torch.imaging.operators.inpainting import Inpainting, Masking

__all__ = [
    "Blur",
    "Convolution",
    "Downsampling",
    "ForwardOperator",
    "FourierSampling",
    "Identity",
    "Inpainting",
    "LinearOperator",
    "Masking",
    "MeasuredSampling",
    "Physics",
    "as_operator",
    "check_adjoint",
]
