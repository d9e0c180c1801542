"""Learning to reconstruct images: the task that such problems share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from maid_torch.imaging.apply.weight import LOCAL_SOLVES
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.footprint import bytes_per_pixel
from maid_torch.imaging.losses import make_loss
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.imaging.operators import check_adjoint
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.regularizers.own import describe
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.memory import check_fits, host_memory
from maid_torch.runtime.ranks import sharing_ranks
from maid_torch.training.devices import device_of
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import Images
from maid_torch.training.image_report import report
from maid_torch.training.scheduling import scheduled
from maid_torch.training.task import Task

_USUAL, _MOST = 1.5, 3  # A solve's peak, over what autograd keeps of one evaluation.


def image_task(
    config: ImageConfig,
    images: Images,
    model: Reconstruction,
    *,
    penalty: Callable[[], Tensor] | None = None,
    start: Regularizer | None = None,
) -> Task:
    """Return the task of learning ``model`` so that it restores ``images``.

    ``penalty`` is a function of no arguments, whose value is added to the loss. ``start`` is a
    regulariser that the report compares the result with.

    Example:
        >>> from maid_torch.imaging import TotalVariation
        >>> from maid_torch.training import load_images
        >>> config = ImageConfig(patches=4, patch_size=16, device="cpu")
        >>> task = image_task(config, load_images(config), Reconstruction(TotalVariation()))
        >>> task.problem.solve(0.01).proved
        True
    """
    clean, operator, ranks = images.clean, model.operator, sharing_ranks()
    if config.noisy and not operator.denoises:
        config.require("data", bool(config.data), "the clean folder: only denoising can do without")
    model.to(clean)
    model.calibration = images.calibration
    device = device_of(config)
    chunk = _chunk_within_memory(config, images, model) if device.type == "cpu" else None
    check_adjoint(operator, clean[:1])
    with torch.no_grad():
        if images.noisy is None:
            noise = gaussian_noise(images.sigma, config.seed, images.first or 0)
            observed = operator.simulate(clean, noise)
        else:
            observed = operator.visible(images.noisy)
        x0, clean = operator.first_guess(observed), operator.visible(clean)
    model.to(device)  # The patches may stay on the host.
    loss = make_loss(config.loss, clean)
    problem = BilevelProblem(
        model,
        lambda x, *data: loss(operator.visible(x), *data),
        x0,
        (observed, clean),
        mu=model.mu or None,
        upper_lipschitz=ranks.max(loss.lipschitz)[0],
        upper_convex=loss.convex,
        penalty=penalty,
        closed_form=config.closed_form,
        process_group=ranks.group,
        device=device,
        **({} if model.mu else LOCAL_SOLVES),
    )
    if chunk and chunk < problem.samples.default_chunk_size():
        problem.use_chunks(chunk)
    notes = [images.note]
    if describe(model.regularizer)["arguments"] is None:
        notes.append(
            "model.pt cannot hold the arguments of this regulariser, so loading it will need an "
            "instance as `code`, or one at the top level of the --code file."
        )
    if not model.mu:
        notes.append("This energy is not convex: each solve follows a local minimum, unproved.")
    if not loss.proven:
        problem.restate(trusted=False)
        notes.append(
            f"The {config.loss} loss has no proven Lipschitz constant: its interval is an estimate."
        )
    name = Path(folder).name if (folder := config.data or config.noisy) else "scikit-image"
    judge = partial(report, model, images, config.seed, config.noise, start)
    finish = partial(scheduled, model, clean, observed)
    return Task(model, problem, data_name=name, notes=notes, report=judge, finish=finish)


def _chunk_within_memory(config: ImageConfig, images: Images, model: Reconstruction) -> int:
    """Return how many patches the host can solve at once. Raise if it cannot do what it must.

    A GPU that runs out says so, and the chunks are then halved. The host would kill the process.
    """
    each, patch = bytes_per_pixel(model.regularizer, images.clean), images.clean[0, 0].numel()
    # As many samples as there are, or more, mean no minibatches.
    batch = (config.batch_size or 0) * ((config.batch_size or 0) < config._patch_count)
    count = min(max(batch, config.chunk_size or 1), len(images.clean))
    pixels = max(
        [count * patch, *(v.shape[-2:].numel() for v in images.held_out + images.unpaired)]
    )
    fewer = "--batch-size, --chunk-size, " * (count > 1)
    remedy = f"Lower {fewer}--patch-size, or the model's --experts or --width."
    check_fits(_USUAL * each * pixels, f"solves of {pixels:,} pixels with this model", remedy)
    room = min(host_memory()[0] / 2 / (_MOST * max(each, 1) * patch), len(images.clean) * 2**20)
    return max(1, int(room))
