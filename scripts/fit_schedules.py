"""Fit the schedules of the packaged denoisers anew, on the images that they were trained on."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It need not be installed.

import torch

from maid_torch.cli import guarded
from maid_torch.commands.shared import parse
from maid_torch.imaging import WeaklyConvexRidge, load_reconstruction, save_model
from maid_torch.imaging.model_file import PACKAGED, packaged_path
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.training import ImageConfig, load_images
from maid_torch.training.scheduling import fit_schedule

_STEPS = 10
_LEVELS = 0.02, 0.05, 0.1, 0.2


@dataclass
class Options:
    """Fit the schedules of photo-grey and photo-color, and write them into the package."""

    data: str = "kodak"
    """The folder of Kodak images. By default the download cache."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    models: tuple[str, ...] = PACKAGED[:2]
    patches: int = 192
    """Half of them are fitted to, and the others judge the result."""
    trials: int = 12


def main() -> int:
    options = parse(Options, sys.argv[1:], "fit_schedules.py")
    for name in options.models:
        model = load_reconstruction(path := packaged_path(name))
        denoiser = model.regularizer
        assert isinstance(denoiser, WeaklyConvexRidge)
        config = ImageConfig(
            data=options.data,
            download=options.download,
            color=denoiser.channels == 3,
            patches=options.patches,
            patch_size=48,
            device="cpu",
        )
        # A patch at another noise level is one with more or less contrast at the model's own.
        levels = torch.tensor(_LEVELS).repeat_interleave(options.patches // len(_LEVELS))
        order = torch.randperm(options.patches, generator=torch.Generator().manual_seed(0))
        clean = load_images(config).clean[order[: len(levels)]]
        clean = clean * (denoiser.sigma / levels).view(-1, 1, 1, 1)
        smoothings, ones = torch.logspace(2, 0.7, _STEPS), torch.ones(_STEPS)
        steps = torch.stack([1.5 * smoothings / (smoothings + 50), smoothings, ones / 2, ones], 1)
        steps = denoiser.schedule.steps if denoiser.schedule else steps
        loss = fit_schedule(
            denoiser,
            clean,
            gaussian_noise(denoiser.sigma, 0)(clean),
            steps,
            options.trials,
            len(_LEVELS),
            -math.inf,
        )
        print(f"{name}: {loss:.3f} dB lost, {'saved' if denoiser.schedule else 'too much to save'}")
        if denoiser.schedule:
            save_model(model, path)
    return 0


if __name__ == "__main__":
    sys.exit(guarded(main))
