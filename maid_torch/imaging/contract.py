"""Tests of all that the toolkit relies on in a regulariser, a data term and a loss."""

import math
import tempfile
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.fidelity import Fidelity, stated_floor
from maid_torch.imaging.model_file import load_model, save_model
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.own import name_of
from maid_torch.imaging.regularizers.base import Regularizer, require_regularizer
from maid_torch.lower.energy import AutogradEnergy, Energy, prepared_for
from maid_torch.lower.probing.finite_differences import disagrees
from maid_torch.runtime.autograd import leaves_of, twice_differentiable
from maid_torch.runtime.modules import converted, copied
from maid_torch.runtime.precision import Float64, full_precision

_SHAPE = 3, 36, 40  # images, rows and columns
_CONTRASTS = 0.0, 0.1, 1.0, 10.0  # of the images that the curvature is searched at, over sigma
_KRYLOV = 30  # vectors in that search
_CLOSE = 1e-6
_EVAL = "Call `.eval()` for dropout or a spectral norm"


def check_regularizer(model: Regularizer | type[Regularizer]) -> None:
    """Raise a ``ValueError`` that names the first promise which a regulariser breaks.

    It tries a float64 copy on random images: the shapes, that images are independent, overridden
    derivatives against autograd, the stated ``concavity``, and saving and loading. A class is built
    with no arguments. It returns nothing, and passing is evidence and no proof.

    Example:
        >>> from maid_torch.imaging import TotalVariation
        >>> check_regularizer(TotalVariation())
    """
    require_regularizer(built := model() if isinstance(model, type) else model)
    with twice_differentiable(), torch.enable_grad():
        ours = converted(copied(built), torch.float64, "cpu")
        shape = _SHAPE[0], ours.channels, *_SHAPE[1:]
        x, guide, v = (ours.sigma * white_noise(shape, seed).double() for seed in range(3))
        try:
            _check_values(ours, x + 0.5, guide + 0.5)
            with Float64():  # for tensors that are neither parameters nor buffers
                _check_derivatives(ours, x + 0.5, guide + 0.5, v)
                for contrast in _CONTRASTS:
                    _check_curvature(ours, contrast * x[:1] + 0.5, guide[:1] + 0.5, v[:1])
        except _Broken as error:
            raise ValueError(f"{name_of(ours)} breaks the contract: {error}.") from None


def check_fidelity(model: Reconstruction, guess: Tensor, clean: Tensor, observed: Tensor) -> None:
    """Raise unless the data term has a finite value for each image, and keeps to its ``floor``."""
    assert model.fidelity is not None
    term, operator = AutogradEnergy(model.fidelity, "fidelity"), model.operator
    with torch.no_grad():
        y, first, true = operator.measured(observed), operator(guess), operator(clean)
    _check_pairwise(term, "fidelity", first, y)
    if (floor := stated_floor(model.fidelity)) is not None and not y.is_complex():
        for predicted in (first, true, true.flip(-1), first + 10 * (true - first)):
            least, slack = _extreme_curvature(term, predicted[:1], y[:1], 1)
            if least < floor - slack:
                raise ValueError(
                    f"`fidelity` has the curvature {least:.3g} on these data, below its `floor` of "
                    f"{floor:g}. Lower that, or leave it out to go on without a proof."
                )


def check_loss(loss: Fidelity, lipschitz: float | None, guess: Tensor, clean: Tensor) -> None:
    """Raise unless a loss has a finite value for each image, and keeps to its constant."""
    _check_pairwise(function := AutogradEnergy(loss, "loss"), "loss", guess, clean)
    if lipschitz is None:
        return
    if not 0 < lipschitz < math.inf:
        raise ValueError(f"`loss_lipschitz` must be positive and finite, not {lipschitz}.")
    for x, sign in product((guess, clean), (1, -1)):
        least, slack = _extreme_curvature(function, x[:1], clean[:1], sign)
        if -least > lipschitz + slack:
            raise ValueError(
                f"`loss` has the curvature {-least:.3g} on these images, above `loss_lipschitz` = "
                f"{lipschitz:g}. Raise that, or leave it out to go on without a proof."
            )


@torch.no_grad()
def _check_pairwise(function: Energy, name: str, x: Tensor, y: Tensor) -> None:
    with Float64():
        whole, apart = function(x, y), torch.cat(list(map(function, x.split(1), y.split(1))))
    if not whole.isfinite().all():
        raise ValueError(f"`{name}` is not finite at the first guess of the images.")
    if not _same(whole, apart):
        raise ValueError(
            f"`{name}` gives an image a value that depends on the others in its batch, or on "
            f"chance. Reduce over every axis but the first. {_EVAL}."
        )


def _extreme_curvature(function: Energy, x: Tensor, y: Tensor, sign: int) -> tuple[float, float]:
    """Return about the least eigenvalue of ``sign`` times the Hessian, and its rounding."""
    v = white_noise(x.shape, 0).to(x)
    with twice_differentiable(), full_precision(x.device):
        hessian = function.hessian(x, y)
        if not (size := (hessian(v).norm() / v.norm()).item()) < math.inf:
            return math.inf, 0.0  # The point is ours, and may lie outside the domain.
        return _least(lambda v: sign * hessian(v), v), torch.finfo(x.dtype).eps ** 0.5 * size


class _Broken(Exception):
    pass


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise _Broken(fault)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool((a - b).norm() <= _CLOSE * (a.norm() + b.norm()))


def _prepared(model: Regularizer, guide: Tensor) -> Sequence[Tensor]:
    return prepared_for(len(guide), model.prepare, guide)


def _check_values(model: Regularizer, x: Tensor, guide: Tensor) -> None:
    def values(model: Regularizer, *window: slice) -> Tensor:
        with Float64():
            found = model(x[window], *_prepared(model, guide[window]))
        fits = isinstance(found, Tensor) and found.shape == x[window].shape[:1]
        _require(fits, "`forward` must return one value for each image, of shape (B,)")
        _require(found.isfinite().all(), "its values are not finite")
        return found

    whole, every = values(model), slice(None)
    values(model, every, every, slice(3, None), slice(7, None))
    _require(_same(whole, values(model)), f"it is not deterministic. {_EVAL}")
    apart = torch.cat([values(model, slice(i, i + 1)) for i in range(len(x))])
    _require(_same(whole, apart), "an image's value depends on the others in its batch")
    owned = set(map(id, model.parameters()))
    _require(owned.issuperset(map(id, leaves_of(whole))), "a trainable tensor is no nn.Parameter")
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, path := Path(folder) / "model.pt")
        kind = type_before_parametrizations(model)
        loaded = load_model(path, code=model if model._built_with is None else kind)
    _require(
        _same(whole, values(loaded)),
        "it has other values once it is saved and loaded. Keep its tensors as parameters or "
        "buffers, and its options as arguments of the constructor",
    )


def _check_derivatives(model: Regularizer, x: Tensor, guide: Tensor, v: Tensor) -> None:
    data, weights = _prepared(model, guide), [p for p in model.parameters() if p.requires_grad]

    def mixed(slope: Tensor) -> Tensor:
        if not (weights and slope.requires_grad):
            return slope.new_zeros(sum(p.numel() for p in weights))
        parts = torch.autograd.grad(slope, weights, None, True, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    def first(x: Tensor) -> tuple[float, Tensor]:
        return model(x, *data).sum().item(), Energy.gradient(model, x, *data)

    def second(x: Tensor) -> tuple[float, Tensor]:
        return (first(x)[1] * v).sum().item(), Energy.hessian(model, x, *data)(v)

    for function in (first, second):
        _require(not disagrees(function, x, v, x.dtype), "autograd cannot differentiate it twice")
    pairs = {
        "gradient": (model.gradient(x, *data), first(x)[1]),
        "hessian": (model.hessian(x, *data)(v), second(x)[1]),
        "slope": (mixed(model.slope(x, v, *data)), mixed(Energy.slope(model, x, v, *data))),
    }
    for name, pair in pairs.items():
        _require(_same(*pair), f"its `{name}` differs from what autograd makes of `forward`")
    if (inverse := model.preconditioner(x, *data)) is not None:
        symmetric = _same((inverse(v) * x).sum(), (inverse(x) * v).sum())
        _require(symmetric and _least(inverse, v) > 0, "`preconditioner` is not positive definite")


def _check_curvature(model: Regularizer, x: Tensor, guide: Tensor, v: Tensor) -> None:
    hessian = Energy.hessian(model, x, *_prepared(model, guide))
    _require(hessian(v).isfinite().all(), "its Hessian is not finite. Smooth any root or norm")
    least, slack = _least(hessian, v), _CLOSE * hessian(v).norm() / v.norm()
    _require(
        least >= -model.concavity - slack,
        f"it has curvature {least:.3g}, but its `concavity` is only {model.concavity:g}",
    )


def _least(multiply: Callable[[Tensor], Tensor], v: Tensor) -> float:
    """Return the least Rayleigh quotient of ``multiply`` in the Krylov space of ``v``."""
    basis, images = v.reshape(-1, 1) / v.norm(), []
    for _ in range(min(_KRYLOV, v.numel() - 1)):
        images.append(multiply(basis[:, -1].reshape(v.shape)).detach().flatten())
        following = torch.linalg.qr(torch.column_stack([basis, images[-1]])).Q[:, -1]
        basis = torch.column_stack([basis, following])
    matrix = basis[:, :-1].T @ torch.column_stack(images)
    return float(torch.linalg.eigvalsh(matrix + matrix.T)[0] / 2)
