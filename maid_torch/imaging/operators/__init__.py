"""Linear forward operators: how an image becomes a measurement."""

from maid_torch.imaging.operators.base import ForwardOperator, Identity, check_adjoint
from maid_torch.imaging.operators.blur import Blur, Convolution, FramedConvolution
from maid_torch.imaging.operators.coils import CoilSampling
from maid_torch.imaging.operators.downsampling import Downsampling
from maid_torch.imaging.operators.external import LinearOperator, Physics, as_operator
from maid_torch.imaging.operators.fourier import FourierSampling, MeasuredSampling
from maid_torch.imaging.operators.inpainting import Inpainting, Masking
from maid_torch.imaging.operators.tomography import ParallelBeam, SimulatedScan

__all__ = [
    "Blur",
    "CoilSampling",
    "Convolution",
    "Downsampling",
    "ForwardOperator",
    "FourierSampling",
    "FramedConvolution",
    "Identity",
    "Inpainting",
    "LinearOperator",
    "Masking",
    "MeasuredSampling",
    "ParallelBeam",
    "Physics",
    "SimulatedScan",
    "as_operator",
    "check_adjoint",
]
