"""Learning to reconstruct images: the task that such problems share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.contract import check_fidelity, check_loss
from maid_torch.imaging.energy import LOCAL, Reconstruction
from maid_torch.imaging.footprint import bytes_per_pixel
from maid_torch.imaging.losses import Loss, make_loss
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.imaging.operators import ForwardOperator, check_adjoint
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.memory import check_fits, host_memory
from maid_torch.runtime.modules import converted
from maid_torch.runtime.ranks import sharing_ranks
from maid_torch.training.devices import device_of
from maid_torch.training.fresh import Batch, FreshPatches
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import Images, measured_pairs
from maid_torch.training.image_report import report, validation
from maid_torch.training.remeasured import Noise, Remeasured, follows_parameters, with_noise_apart
from maid_torch.training.scheduling import scheduled
from maid_torch.training.task import Task

_USUAL, _MOST = 1.5, 3  # A solve's peak, over what autograd keeps of one evaluation.
# Without convexity. Longer solves move pixels that no measurement sees.
_LOCAL_SOLVES: dict[str, Any] = {"convex": False, "use_float64": False, "max_iterations": 40}
_TRIED = 3  # the images on which a data term or a loss is tried
_GUESSES = 256  # that go to the device at once


def image_task(
    config: ImageConfig,
    images: Images,
    model: Reconstruction,
    *,
    penalty: Callable[[], Tensor] | None = None,
    start: Regularizer | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    loss_lipschitz: float | None = None,
) -> Task:
    """Return the task of learning ``model`` so that it restores ``images``.

    ``penalty`` is a function of no arguments, whose value is added to the loss. ``start`` is a
    regulariser that the report compares the result with. ``loss(restored, clean)`` gives a value
    for each image, in place of the configured one. Steps are then proved only with
    ``loss_lipschitz``, the Lipschitz constant of its gradient.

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
    converted(model, clean.dtype, clean.device)
    model.calibration = images.calibration
    device = device_of(config)
    chunk = _chunk_within_memory(config, images, model) if device.type == "cpu" else None
    check_adjoint(operator, clean[:1])
    own = (clean,) if images.noisy is None else (clean, images.noisy)
    noise = gaussian_noise(images.sigma, config.seed, images.first or 0)
    anew = images.noisy is None and follows_parameters(operator, clean[:1])

    def measure(patches: Batch, noise: Noise) -> Batch:
        if anew:
            return with_noise_apart(operator, patches[0], noise)
        return measured_pairs(operator, patches, noise)

    observed, clean, *_ = data = measure(own, noise)
    with torch.no_grad():
        x0: Any = operator.first_guess(observed)
    if model.fidelity is not None:
        check_fidelity(model, x0[:_TRIED], own[0][:_TRIED], observed[:_TRIED])
    upper = _loss(config, loss, loss_lipschitz, operator.visible(x0[:_TRIED]), clean)
    model.to(device)  # The patches may stay on the host.
    if stream := _stream(config, images, own, operator, measure):
        x0 = partial(_first_guess, operator, device)
    moving = anew or model.fidelity is not None  # Their floors may follow the parameters.
    problem = BilevelProblem(
        Remeasured(model) if anew else model,
        lambda x, observed, clean, *_: upper.function(operator.visible(x), clean),
        x0,
        data,
        mu=(lambda: model.mu) if moving and model.mu else model.mu or None,
        upper_lipschitz=upper.lipschitz and ranks.max(upper.lipschitz)[0],
        upper_convex=upper.convex,
        penalty=penalty,
        closed_form=config.closed_form,
        process_group=ranks.group,
        device=device,
        stream=stream,
        **({} if model.mu else _LOCAL_SOLVES),
    )
    if problem.spec.stream:
        problem.restate(stream=problem.spec.stream.for_all_ranks())
    if chunk and chunk < problem.samples.default_chunk_size():
        problem.use_chunks(chunk)
    notes = [images.note]
    if model.regularizer._built_with is None:
        notes.append(
            "model.pt cannot hold the arguments of this regulariser, so loading it will need an "
            "instance as `code`, or one at the top level of the --code file."
        )
    if not model.mu:
        notes.append(f"{LOCAL} The steps are marked as unproved.")
    if not upper.proven:
        problem.restate(trusted=False)
        what = f"The {config.loss} loss" if loss is None else "This loss"
        notes.append(f"{what} has no proven Lipschitz constant: its interval is an estimate.")
    name = Path(folder).name if (folder := config.data or config.noisy) else "scikit-image"
    judge = partial(report, model, images, config.seed, config.noise, start)
    finish = partial(scheduled, model, clean, observed)
    task = Task(model, problem, data_name=name, notes=notes, report=judge, finish=finish)
    # A penalty or another loss is meant to cost PSNR, so a model with more is not the better one.
    chooses = penalty is None and loss is None
    task.validation = validation(config, images, model, problem.samples, chooses)
    return task


def _loss(
    config: ImageConfig,
    function: Callable[[Tensor, Tensor], Tensor] | None,
    lipschitz: float | None,
    guess: Tensor,
    clean: Tensor,
) -> Loss:
    """Return the user's loss once it has been tried, or else the configured one."""
    if function is None:
        if lipschitz is not None:
            raise ValueError("`loss_lipschitz` is the constant of a `loss`, but none is given.")
        return make_loss(config.loss, clean)
    config.require("loss", config.loss == "squared", "unset, as this problem has its own")
    if config.noisy and not config.data:
        raise ValueError("Without clean images, only the squared loss finds the clean image.")
    device = device_of(config)
    if isinstance(function, nn.Module):
        converted(function, clean.dtype, device)
    check_loss(function, lipschitz, guess.to(device), clean[: len(guess)].to(device))
    return Loss(function, lipschitz, proven=lipschitz is not None)


def _first_guess(
    operator: ForwardOperator, device: torch.device, observed: Tensor, *others: Tensor
) -> Tensor:
    parts = (operator.first_guess(part.to(device)) for part in observed.split(_GUESSES))
    return torch.cat([part.to(observed.device) for part in parts])


def _stream(
    config: ImageConfig,
    images: Images,
    own: Batch,
    operator: ForwardOperator,
    measure: Callable[[Batch, Noise], Batch],
) -> FreshPatches | None:
    """Return batches like the problem's data, if the run has fresh patches."""
    fresh, device = images.fresh, device_of(config)
    if fresh is None and not config.fresh:
        return None
    if fresh is None or list(map(id, fresh.origin)) != list(map(id, own)):
        raise ValueError(
            "--fresh cannot draw patches like these, since they are not as `load_images` gave "
            "them. Change them with `images.transformed(function)`, or pass --no-fresh."
        )

    def observe(patches: Batch, first: int) -> Batch:
        noise = gaussian_noise(images.sigma, [config.seed, 9, first])
        return measure(tuple(v.to(device, non_blocking=True) for v in patches), noise)

    # A real measurement that is turned no longer fits its operator.
    return fresh.then(observe, turns=images.noisy is None or operator.denoises)


def _chunk_within_memory(config: ImageConfig, images: Images, model: Reconstruction) -> int:
    """Return how many patches the host can solve at once. Raise if it cannot do what it must.

    A GPU that runs out says so, and the chunks are then halved. The host would kill the process.
    """
    each, patch = bytes_per_pixel(model.regularizer, images.clean), images.clean[0, 0].numel()
    batch = config.batch_size or 0
    if not images.fresh:  # As many samples as there are, or more, mean no minibatches.
        batch = min(batch, len(images.clean)) if batch < config._patch_count else 0
    count = max(batch, min(config.chunk_size or 1, len(images.clean)))
    pixels = max(
        [count * patch, *(v.shape[-2:].numel() for v in images.held_out + images.unpaired)]
    )
    fewer = "--batch-size, --chunk-size, " * (count > 1)
    remedy = f"Lower {fewer}--patch-size, or the model's --experts or --width."
    check_fits(_USUAL * each * pixels, f"solves of {pixels:,} pixels with this model", remedy)
    room = min(host_memory()[0] / 2 / (_MOST * max(each, 1) * patch), len(images.clean) * 2**20)
    return max(1, int(room))
