"""A learned regulariser as the fixed prior of an image with any number of channels."""

import copy

from torch import Tensor

from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.solvers.rows import Operator


class FixedPrior(Regularizer):
    """A frozen copy of ``model`` at the level ``sigma``, summed over groups of its channels."""

    def __init__(self, model: Regularizer, channels: int, sigma: float) -> None:
        super().__init__(channels, sigma)
        if channels % model.channels:
            raise ValueError(
                f"The model has {model.channels} channels, but the image has {channels}. Use a "
                "grey model, such as photo-grey."
            )
        self.model = copy.deepcopy(model).requires_grad_(False)
        self.model.sigma, self.concavity = sigma, model.concavity

    def _apart(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.model.channels, *x.shape[2:])

    def _together(self, parts: Tensor | None, x: Tensor) -> Tensor | None:
        return None if parts is None else parts.expand_as(self._apart(x)).reshape(x.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.model(self._apart(x)).view(len(x), -1).sum(1)

    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        return self.model.without_graph(self._apart(x)).view(len(x), -1).sum(1)

    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self.model.gradient(self._apart(x)).reshape(x.shape)

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        product = self.model.hessian(self._apart(x))
        return lambda v: product(self._apart(v)).reshape(x.shape)

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        return (self.gradient(x) * v).sum()

    def colour_axes(self, like: Tensor) -> Tensor | None:
        axes = self.model.colour_axes(like)
        groups = self.channels // self.model.channels
        return None if axes is None else like.new_ones(groups).diag().kron(axes.contiguous())

    def spectrum(self, x: Tensor) -> Tensor | None:
        return self._together(self.model.spectrum(self._apart(x)), x)

    def stiffness(self, x: Tensor) -> Tensor | None:
        return self._together(self.model.stiffness(self._apart(x)), x)
