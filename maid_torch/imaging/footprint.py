"""How much memory a regulariser needs, found on a small image before any large one is made."""

from contextlib import suppress

import torch
from torch import Tensor

from maid_torch.imaging.regularizers import Regularizer

_SIDE = 96


def bytes_per_pixel(regularizer: Regularizer, like: Tensor) -> float:
    """Return what autograd keeps of the regulariser for each pixel of images ``like`` these.

    A solve's peak is one to three times that. What does not grow with the image is left out.
    """
    kept: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.data_ptr()] = tensor.detach()
        return tensor.detach()

    x = like[:1, :, :_SIDE, :_SIDE].detach().clone().requires_grad_()
    weights = {weight.data_ptr() for weight in regularizer.parameters()}
    hooks = torch.autograd.graph.saved_tensors_hooks(keep, lambda v: v)
    with suppress(Exception), torch.enable_grad(), hooks:  # The problem's checks name any fault.
        regularizer(x, *regularizer.prepare(x.detach()))
    return sum(v.nbytes for place, v in kept.items() if place not in weights) / x[0, 0].numel()
