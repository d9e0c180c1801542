"""Regularisers, forward operators and image files."""

from maid_torch.imaging.contract import check_regularizer
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.mnist import load_mnist
from maid_torch.imaging.files.reading import read_image
from maid_torch.imaging.model_file import load_reconstruction, save_model
from maid_torch.imaging.operators import (
    Blur,
    Downsampling,
    ForwardOperator,
    FourierSampling,
    Inpainting,
    LinearOperator,
    SimulatedScan,
)
from maid_torch.imaging.regularizers import (
    AdaptiveRidge,
    ConvexRidge,
    FieldOfExperts,
    InputConvexNetwork,
    Regularizer,
    TotalVariation,
    WeaklyConvexRidge,
)

__all__ = [
    "AdaptiveRidge",
    "Blur",
    "ConvexRidge",
    "Downsampling",
    "FieldOfExperts",
    "ForwardOperator",
    "FourierSampling",
    "Inpainting",
    "InputConvexNetwork",
    "LinearOperator",
    "Reconstruction",
    "Regularizer",
    "SimulatedScan",
    "TotalVariation",
    "WeaklyConvexRidge",
    "check_regularizer",
    "load_mnist",
    "load_reconstruction",
    "read_image",
    "save_model",
]
