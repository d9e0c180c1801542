"""What the inverse problems share: a choice of regulariser, and the damping."""

import math
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from maid_torch.imaging.apply.weight import LEVEL
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.operators import ForwardOperator, FramedConvolution, Physics
from maid_torch.imaging.regularizers import REGULARIZERS, WeaklyConvexRidge
from maid_torch.training.image_config import ImageConfig, starting_model
from maid_torch.training.image_data import load_images
from maid_torch.training.image_task import image_task
from maid_torch.training.task import Task


@dataclass
class InverseConfig(ImageConfig):
    """Options of the inverse problems.

    ``validate`` returns nothing, and fills in the defaults that depend on other options.

    Example:
        >>> (config := InverseConfig(start="photo-grey")).validate()
        >>> config.regularizer, config.sigma
        ('wcrr', 0.03)
    """

    default_sigma: ClassVar[float] = 0.03

    budget: float = 3000
    sigma: float | None = None
    """The level of the simulated noise, where 1 is the distance from black to white."""
    patch_size: int = 48
    regularizer: Literal["tv", "foe", "crr", "icnn", "wcrr"] = "foe"
    """The regulariser to learn, at its default size. wcrr is not convex, so nothing is proved."""
    damping: float = 1e-3
    """The strength of a faint pull towards mid-grey, which makes the solution unique."""
    start: str | None = field(default=None, kw_only=True)
    """A wcrr model to start from, such as photo-grey. It brings its own shape."""

    def validate(self) -> None:
        if self.start:
            self.start, model = starting_model(self.start)
            self.color = self.color or model.channels == 3
            self.regularizer = "wcrr" if self.regularizer == "foe" else self.regularizer
            self.require("regularizer", self.regularizer == "wcrr", "wcrr with `start`")
        super().validate()
        if self.regularizer == "wcrr" and self.batch_size is None:
            # Local minima shift a little with any step, so only a round's large gain stands out.
            self.batch_size = max(1, min(4, self._patch_count // 8))

    @property
    def _learns_network(self) -> bool:
        return self.default_fresh or self.regularizer == "icnn"


def inverse_task(config: InverseConfig, operator: ForwardOperator | Physics) -> Task:
    """Return the task of learning the configured regulariser for ``operator``.

    Example:
        >>> from maid_torch.imaging import Blur
        >>> config = InverseConfig(regularizer="tv", patches=4, patch_size=16, device="cpu")
        >>> inverse_task(config, Blur(1.0)).model.mu
        0.001
    """
    InverseConfig.validate(config := copy(config))  # From Python, nothing has yet.
    # A patch of the scene is larger than its frame.
    border = 2 * operator.reach if isinstance(operator, FramedConvolution) else 0
    images = load_images(replace(config, patch_size=config.patch_size + border))
    shape: dict[str, Any] = {"channels": images.channels, "sigma": images.sigma}
    start = starting_model(config.start)[1] if config.start else None
    regularizer = REGULARIZERS[config.regularizer](**(start.arguments() if start else {}) | shape)
    weight = None
    if isinstance(regularizer, WeaklyConvexRidge):
        if start is not None:
            regularizer.start_from(start)
        # As in `reconstruct`: a denoiser for stronger noise, with less weight, is the better prior.
        ratio = min(1.0, images.sigma / LEVEL)
        regularizer.log_reaches.data -= math.log(ratio)
        weight = ratio**2
    model = Reconstruction(regularizer, operator, config.damping, weight=weight)
    return image_task(config, images, model)
