"""``model.pt``: a learned model as plain values and tensors."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from maid_torch.imaging import operators, own
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.regularizers import REGULARIZERS, Regularizer, WeaklyConvexRidge
from maid_torch.imaging.regularizers.base import require_regularizer
from maid_torch.imaging.regularizers.schedule import Schedule, flat_weights
from maid_torch.runtime.files import load_archive, save_archive
from maid_torch.runtime.modules import converted

# These names are part of the format.
OPERATORS: dict[str, type[operators.ForwardOperator]] = {
    "identity": operators.Identity,
    "blur": operators.Blur,
    "downsampling": operators.Downsampling,
    "inpainting": operators.Inpainting,
    "fourier": operators.FourierSampling,
    "convolution": operators.Convolution,
    "masking": operators.Masking,
    "measured-fourier": operators.MeasuredSampling,
    "framed-convolution": operators.FramedConvolution,
    "parallel-beam": operators.SimulatedScan,
}
PACKAGED = ("photo-grey", "photo-color", "photo-grey-adaptive")
_ATTRIBUTES = "channels", "sigma", "concavity"  # of a user's regulariser

Model = Regularizer | Reconstruction | str | os.PathLike[str]


def save_model(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save a regulariser, a :class:`Reconstruction`, or the weights of any other module.

    It returns nothing. The file is replaced only once the new one is whole.

    Example:
        >>> from maid_torch.imaging import TotalVariation
        >>> save_model(TotalVariation(sigma=0.05), "model.pt")
        >>> load_model("model.pt").sigma
        0.05
    """
    if isinstance(model, Regularizer):
        model = as_reconstruction(model)
    content: dict[str, Any] = {
        "weights": tree_map_only(Tensor, Tensor.cpu, dict(model.state_dict()))
    }
    content |= dict.fromkeys(("regularizer", "operator", "fidelity"))
    content |= dict.fromkeys(("damping", "calibration", "schedule"))
    if isinstance(model, Reconstruction):
        built_in = _describe(model.regularizer, REGULARIZERS)
        content["regularizer"] = built_in or own.describe(model.regularizer, _ATTRIBUTES)
        content["operator"] = _describe(model.operator, OPERATORS)
        if not type(model.operator).__module__.startswith("maid_torch."):
            content["operator"] = own.describe(model.operator)
        if model.fidelity is not None:
            content["fidelity"] = own.describe_fidelity(model.fidelity)
        content["damping"] = model.damping
        content["calibration"] = model.calibration
        if isinstance(denoiser := model.regularizer, WeaklyConvexRidge) and denoiser.scheduled:
            content["schedule"] = denoiser.schedule and denoiser.schedule.steps
    save_archive(Path(path), "model", content)


def load_model(path: str | os.PathLike[str], code: own.Code = None) -> Regularizer:
    """Return the regulariser in a ``model.pt`` or its run folder, on the CPU.

    Args:
        path: ``"photo-grey"``, ``"photo-grey-adaptive"`` and ``"photo-color"`` name the trained
            denoisers in the package.
        code: For a regulariser, data term or operator of your own: its class, an instance, a list
            of those, or the Python file that defines them. No other code is run, whatever the model
            file says.

    Example:
        >>> load_model("photo-grey").sigma
        0.1
    """
    content, definitions = _read(path := Path(path)), own.Definitions(path, code)
    model, fidelity = _regularizer(content, definitions), _fidelity(content, definitions)
    denoised = (content["operator"] or {}).get("kind") == "identity"
    weight = _log_weight(path, content) if denoised else None
    if fidelity is not None or weight is not None:
        model._trained_with = fidelity, content["damping"], weight
    return model


def load_reconstruction(path: str | os.PathLike[str], code: own.Code = None) -> Reconstruction:
    """Return what :func:`load_model` does, together with the operator that it was trained for.

    Example:
        >>> round(load_reconstruction("photo-grey").mu, 2)
        0.01
    """
    content, definitions = _read(path := Path(path)), own.Definitions(path, code)
    regularizer = _regularizer(content, definitions)
    if "class" in (description := content["operator"] or {}):
        weights = _weights(path, content, "operator")
        operator = definitions.built(operators.ForwardOperator, "operator", description, weights)  # type: ignore[type-abstract]
    else:
        operator = _rebuild(path, content, "operator", OPERATORS)
    others = _fidelity(content, definitions), content["damping"], _log_weight(path, content)
    model = _assembled(regularizer, operator, *others)
    model.calibration = content["calibration"]
    return model


def packaged_path(name: str) -> Path:
    return Path(__file__).with_name("weights") / f"{name}.pt"


def as_regularizer(model: Model) -> Regularizer:
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    require_regularizer(found := model.regularizer if isinstance(model, Reconstruction) else model)
    return found


def as_reconstruction(model: Model) -> Reconstruction:
    if isinstance(model, str | os.PathLike):
        return load_reconstruction(model)
    if isinstance(model, Reconstruction):
        return model
    require_regularizer(model)
    if model._trained_with is None:
        return Reconstruction(model)
    whole, like = _assembled(model, None, *model._trained_with), next(model.parameters(), None)
    return whole if like is None else converted(whole, like.real.dtype, like.device)


def as_plain_prior(model: Model) -> Regularizer:
    """Return the regulariser for a use that brings its own data term."""
    if isinstance(model, Reconstruction):
        fidelity = model.fidelity
    else:
        fidelity, *_ = (model := as_regularizer(model))._trained_with or (None,)
    if fidelity is not None:
        raise ValueError(
            f"This model was trained with the data term {own.name_of(fidelity)}, but as a prior it "
            "would get squares. Train it for the operator and use `restore`, or take its "
            "regulariser alone, as load_reconstruction(path, code).regularizer."
        )
    return as_regularizer(model)


def on_device(model: Reconstruction, device: torch.device) -> Reconstruction:
    """Move a model that was loaded, in place. MPS has no float64."""
    return (model.float() if device.type == "mps" else model).to(device)


def _assembled(
    regularizer: Regularizer,
    operator: Any,
    fidelity: Any,
    damping: float,
    log_weight: Tensor | None,
) -> Reconstruction:
    weight = None if log_weight is None else 1.0
    model = Reconstruction(regularizer, operator, damping, weight=weight, fidelity=fidelity)
    model.log_weight = None if log_weight is None else nn.Parameter(log_weight)
    return model


def _log_weight(path: Path, content: dict[str, Any]) -> Tensor | None:
    weight: Tensor | None = content["weights"].get("log_weight")
    if weight is not None and (weight.shape or not weight.isfinite()):
        raise ValueError(f"{path} has a `log_weight` that is not one finite number.")
    return weight


def _fidelity(content: dict[str, Any], definitions: own.Definitions) -> Any:
    description, path = content["fidelity"], definitions.path
    return description and definitions.fidelity(description, _weights(path, content, "fidelity"))


def _regularizer(content: dict[str, Any], definitions: own.Definitions) -> Regularizer:
    path = definitions.path
    if isinstance(description := content["regularizer"], dict) and "class" in description:
        weights = _weights(path, content, "regularizer")
        model = definitions.built(Regularizer, "regulariser", description, weights)
    else:
        model = _rebuild(path, content, "regularizer", REGULARIZERS)
    if (steps := content["schedule"]) is not None and isinstance(model, WeaklyConvexRidge):
        table = isinstance(steps, torch.Tensor) and steps.ndim == 2 and steps.shape[1] == 4
        if not (table and len(steps) and steps.isfinite().all() and (steps[:, :2] > 0).all()):
            raise ValueError(f"{path} has a schedule that is not four finite numbers a step.")
        model.schedule = Schedule(steps, flat_weights(model))
    return model


def _read(path: Path) -> dict[str, Any]:
    if not path.exists():
        if str(path) not in PACKAGED:
            raise FileNotFoundError(
                f"There is no model file {path}. Name a run folder, its model.pt, or one of "
                f"{PACKAGED[2]}, {' and '.join(PACKAGED[:2])}."
            )
        path = packaged_path(str(path))
    return load_archive(path / "model.pt" if path.is_dir() else path, "model")


def _describe(part: Any, kinds: dict[str, Any]) -> dict[str, Any] | None:
    kind = next((name for name, cls in kinds.items() if type(part) is cls), None)
    return None if kind is None else {"kind": kind, "arguments": part.arguments()}


def _rebuild(path: Path, content: dict[str, Any], key: str, kinds: dict[str, Any]) -> Any:
    if (description := content[key]) is None:
        raise ValueError(
            f"{path} has no built-in {key}. Build your own module, and give it the state dict in "
            "torch.load(path, weights_only=True)['weights']."
        )
    try:
        # On the meta device, sizes from the file cost no memory until its weights match them.
        with torch.device("meta"):
            part = kinds[description["kind"]](**description["arguments"])
        part.load_state_dict(_weights(path, content, key), assign=True)
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} has a {key} that this release cannot build: {error}") from error
    return part


def _weights(path: Path, content: dict[str, Any], key: str) -> dict[str, torch.Tensor]:
    weights = {
        name.removeprefix(f"{key}."): value
        for name, value in content["weights"].items()
        if name.startswith(f"{key}.")
    }
    theirs = "class" in content[key]  # A user's buffer may hold an infinite bound.
    tensors = (value for value in weights.values() if isinstance(value, Tensor))
    if any((value.isnan() if theirs else ~value.isfinite()).any() for value in tensors):
        raise ValueError(f"{path} has weights that are not finite.")
    return weights
