"""MRI with several receiving coils."""

import torch
from torch import Tensor

from maid_torch.imaging.operators.base import ForwardOperator


class CoilSampling(ForwardOperator):
    """The unitary Fourier transform of a complex image as each coil sees it, where it is sampled.

    An image has a real and an imaginary channel for each set of sensitivities. Measurements have
    the shape ``(B, coils, H, W, 2)``, laid out as by ``torch.fft.fft2``.

    Args:
        sensitivities: Complex, shape ``(coils, H, W)`` or ``(sets, coils, H, W)``.
        sampled: Shape ``(H, W)``.
    """

    def __init__(self, sensitivities: Tensor, sampled: Tensor) -> None:
        super().__init__()
        self.parts: Tensor  # Real parts follow a module's type, as complex numbers would not.
        self.sampled: Tensor
        self.register_buffer(
            "parts", torch.view_as_real(sensitivities.reshape(-1, *sensitivities.shape[-3:]))
        )
        self.register_buffer("sampled", sampled[..., None])

    def spectra(self, x: Tensor) -> Tensor:
        """Return each coil's whole k-space."""
        sets = torch.view_as_complex(self.parts) * torch.complex(*x.chunk(2, 1))[:, :, None]
        images = sets.sum(1) if len(self.parts) > 1 else sets[:, 0]
        return torch.view_as_real(torch.fft.fft2(images, norm="ortho"))

    def forward(self, x: Tensor) -> Tensor:
        return self.spectra(x) * self.sampled

    def adjoint(self, y: Tensor) -> Tensor:
        images = torch.fft.ifft2(torch.view_as_complex(y * self.sampled), norm="ortho")
        combined = (torch.view_as_complex(self.parts).conj() * images[:, None]).sum(2)
        return torch.cat([combined.real, combined.imag], 1)
