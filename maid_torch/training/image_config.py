"""The options of the imaging problems."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, ClassVar, get_args

import tyro

from maid_torch.imaging.losses import LossName
from maid_torch.imaging.model_file import load_model
from maid_torch.imaging.noise import NoiseName
from maid_torch.imaging.regularizers import AdaptiveRidge, WeaklyConvexRidge
from maid_torch.training.config import Config

_PROOF_PATCHES = 64  # by default, where minibatches are fresh


@dataclass
class ImageConfig(Config):
    """Options of the imaging problems.

    ``validate`` returns nothing, and fills in the defaults that depend on other options.

    Example:
        >>> (config := ImageConfig(patch_size=32)).validate()
        >>> config.sigma, config.patches
        (0.1, 25)
    """

    default_sigma: ClassVar[float] = 0.1
    default_patches: ClassVar[int] = 25
    default_fresh: ClassVar[bool] = False

    data: str | None = None
    """A folder of clean images, or kodak. By default, the photographs inside scikit-image."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    noisy: str | None = None
    """A folder of real noisy images. With --data, each has the name of its clean partner."""
    sigma: float | None = None
    """The level of the simulated noise, where 1 is the distance from black to white. With --noisy
    and no --data, it is the level in those images, which is otherwise measured."""
    color: bool = False
    """Learn a model of RGB images and not of grey ones."""
    patches: int | None = None
    """How many patches to train on, or with --fresh to prove the steps on."""
    patch_size: int = 96
    """Their side in pixels."""
    resize: bool = False
    """Shrink each whole image to one patch, as the paper does. The model then fits that scale."""
    held_out: float = 0.2
    """The share of the files, the last in name order, that is kept out of training."""
    loss: LossName = "squared"
    """How a restored patch is compared with the clean one."""
    closed_form: bool = True
    """Use the regulariser's own, faster derivatives in place of autograd's."""
    white: float | None = field(default=None, kw_only=True)
    """The value of white in the files, such as 4095. By default it is found from them."""
    noise: NoiseName = field(default="auto", kw_only=True)
    """With --noisy and no --data, the kind of noise. auto finds it for each image."""
    fresh: Annotated[bool | None, tyro.conf.DisallowNone] = field(default=None, kw_only=True)
    """Draw new crops, turns and noise for the minibatches, and read files only as they are needed.
    A unit of work is then 128 patches. It is the default where a network is learned."""
    min_scale: float = field(default=1.0, kw_only=True)
    """With --fresh, shrink half of the patches by a random factor down to this, such as 0.5."""

    def validate(self) -> None:
        super().validate()
        self.require("sigma", self.sigma is None or 0 < self.sigma <= 1, "above 0 and at most 1")
        self.require(
            "patches", self.patches is None or 1 <= self.patches <= 10**6, "from 1 to 10^6"
        )
        self.require_range("patch_size", 8, 4096)
        self.require("held_out", 0 <= self.held_out < 1, "at least 0 and below 1")
        self.require("white", self.white is None or self.white > 0, "positive")
        self.require("data", self.data != "", "a folder or kodak")
        self.require(
            "download", self.data == "kodak" or not self.download, "off without data kodak"
        )
        self.require("patches", not (self.patches and self.resize), "unset with `resize`")
        self.require(
            "fresh", not (self.fresh and self.resize), "off with `resize`, which has no crops"
        )
        minibatches = self.direction == "lbfgs"
        self.require("fresh", not self.fresh or minibatches, "off for a method without minibatches")
        self.require("min_scale", 0.1 <= self.min_scale <= 1, "from 0.1 to 1")
        if self.min_scale < 1:
            self.require("min_scale", self._draws_fresh, "1 without `fresh`")
            self.require(
                "min_scale", not self.noisy, "1 with real noise, which it would shrink too"
            )
        kinds = get_args(NoiseName)
        self.require("noise", self.noise in kinds, f"a kind of noise ({', '.join(kinds)})")
        if self.noise not in ("auto", "white"):
            self.require("noise", bool(self.noisy and not self.data), "auto without `noisy` alone")
            self.require("sigma", not self.sigma, f"unset with {self.noise} noise")
        if self.noisy and self.data:
            self.require("sigma", not self.sigma, "unset with `noisy` and `data`")
        elif self.noisy:
            self.require("loss", self.loss == "squared", "squared without clean images")
            self.require("resize", not self.resize, "off without clean images")
        if self.data not in (None, "kodak"):
            self.data = str(Path(self.data).expanduser().absolute())
        if self.noisy:
            self.noisy = str(Path(self.noisy).expanduser().absolute())
        else:
            self.sigma = self._noise_level
        if not self.resize:
            self.patches = self._patch_count

    @property
    def _learns_network(self) -> bool:
        return self.default_fresh

    @property
    def _allows_fresh(self) -> bool:
        minibatches = (self.batch_size or 0) < (self.patches or self.default_patches)
        return minibatches and self.direction == "lbfgs" and not self.resize

    @property
    def _draws_fresh(self) -> bool:
        return self._learns_network and self._allows_fresh if self.fresh is None else self.fresh

    @property
    def _could_draw_fresh(self) -> bool:
        """Whether that is left open, and only the model can show that it learns a network."""
        return self.fresh is None and self._allows_fresh and not self._learns_network

    @property
    def _noise_level(self) -> float:
        return self.sigma or self.default_sigma

    @property
    def _patch_count(self) -> int:
        most = _PROOF_PATCHES if self._draws_fresh else self.default_patches
        return self.patches or min(self.default_patches, most)


def starting_model(name: str) -> tuple[str, WeaklyConvexRidge]:
    """Return the name as it holds in any folder, and the model."""
    if not isinstance(model := load_model(name), WeaklyConvexRidge):
        raise ValueError(f"The model to start from is a {type(model).__name__}, not a wcrr.")
    if isinstance(model, AdaptiveRidge):
        raise ValueError(
            "The model to start from is an AdaptiveRidge, not a plain wcrr such as photo-grey."
        )
    return str(Path(name).absolute()) if Path(name).exists() else name, model
