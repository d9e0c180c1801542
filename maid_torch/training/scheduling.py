"""Fitting a denoiser's schedule of steps, with its weights fixed."""

import contextlib
import math

import numpy as np
import scipy
import torch
from torch import Tensor

from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.model_file import PACKAGED, load_model, packaged_path
from maid_torch.imaging.regularizers import AdaptiveRidge, WeaklyConvexRidge
from maid_torch.imaging.regularizers.schedule import Schedule, flat_weights, stepped
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.work import permit
from maid_torch.solvers.rows import Array

TOLERATED = 0.03
"""The dB that a schedule may lose against the minimiser."""

_PIXELS, _TRIALS = 2**17, 10  # at the end of a run. A trial runs the steps once for each number.
_DIFFERENCE = 1e-3
_DIVERGED = 1e3
_SCHEDULED = WeaklyConvexRidge, AdaptiveRidge  # and no subclass, whose energy may be another


def scheduled(model: Reconstruction, clean: Tensor, noisy: Tensor) -> str | None:
    """Give a weakly convex denoiser a schedule from some of its patches, and say how that went."""
    if not (model.plainly_denoises and type(denoiser := model.regularizer) in _SCHEDULED):
        return None
    assert isinstance(denoiser, WeaklyConvexRidge)
    first = load_model(packaged_path(PACKAGED[denoiser.channels == 3]))
    assert isinstance(first, WeaklyConvexRidge)
    assert first.schedule is not None
    stride = math.ceil(clean[:, 0].numel() / _PIXELS)
    clean, noisy = (v[::stride].to(denoiser.raw_kernels) for v in (clean, noisy))
    loss = fit_schedule(denoiser, clean, noisy, first.schedule.steps, _TRIALS)
    if denoiser.schedule is None:
        return f"A schedule of steps would lose {loss:.2f} dB, so `restore` will minimise in full."
    return f"Fitted a schedule for `restore`, which loses {max(loss, 0):.3f} dB against minimising."


@torch.no_grad()
def fit_schedule(
    model: WeaklyConvexRidge,
    clean: Tensor,
    noisy: Tensor,
    steps: Tensor,
    trials: int,
    groups: int = 1,
    enough: float = 0.0,
) -> float:
    """Adapt ``steps`` to the even patches, and return the dB that they lose on the odd ones.

    The model gets the schedule unless that is more than can be tolerated. The patches come in
    equal ``groups``, and each group counts as one image does in a mean PSNR. The fit ends after so
    many ``trials``, or once it loses less than is ``enough``.
    """
    with full_precision(noisy.device):
        ridges, prepared = model.ridges(), model.prepare(noisy)
    exact = (minimise(Reconstruction(model), noisy) - clean).square().sum((1, 2, 3))
    least = exact.view(groups, -1).mean(1).repeat_interleave(len(clean) // groups).view(-1, 1, 1, 1)
    least = least.sqrt().clamp(min=torch.finfo(least.dtype).tiny)
    even, odd = slice(0, None, 2), slice(len(clean) > 1, None, 2)

    best = first = torch.cat([steps[:, :2].log(), steps[:, 2:]], 1).double().numpy().ravel()

    def decoded(numbers: Array) -> Tensor:
        table = torch.tensor(numbers, device="cpu").view(-1, 4)
        return torch.cat([table[:, :2].exp(), table[:, 2:]], 1)

    def errors(numbers: Array, part: slice = even) -> Array:
        permit(0)  # A signal may end this.
        with full_precision(noisy.device):
            given = (each[part] for each in (noisy, *prepared))
            x = stepped(ridges, decoded(numbers).tolist(), *given)
        relative = (x - clean[part]) / least[part]
        found: Array = relative.nan_to_num(_DIVERGED).clamp(-_DIVERGED, _DIVERGED).cpu().numpy()
        return found.astype(float).ravel()

    def lost(numbers: Array, part: slice) -> float:
        minimisers = (exact[part] / least[part].flatten().square()).sum().item()
        return (
            10 * math.log10(np.square(errors(numbers, part)).sum() / minimisers)
            if minimisers
            else 0.0
        )

    def jacobian(change: Array) -> Array:
        nonlocal best
        best = first + change
        if lost(best, even) < enough:
            raise StopIteration
        here, nudges = errors(best), _DIFFERENCE * np.eye(len(best))
        return np.column_stack([errors(best + nudge) - here for nudge in nudges]) / _DIFFERENCE

    with contextlib.suppress(StopIteration):
        if trials:  # From a change of zero, the first trust region has the size of `x_scale`.
            scipy.optimize.least_squares(
                lambda change: errors(first + change),
                0 * first,
                jacobian,
                x_scale=0.3,
                max_nfev=trials,
            )
    loss = lost(best, odd)
    model.schedule = (
        Schedule(decoded(best).float(), flat_weights(model)) if loss <= TOLERATED else None
    )
    return loss
