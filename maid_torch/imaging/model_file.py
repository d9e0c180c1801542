"""``model.pt``: a learned model as plain values and tensors."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from maid_torch.imaging import operators
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.regularizers import REGULARIZERS, Regularizer, WeaklyConvexRidge, own
from maid_torch.imaging.regularizers.base import require_regularizer
from maid_torch.imaging.regularizers.schedule import Schedule, flat_weights
from maid_torch.runtime.files import load_archive, save_archive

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
        model = Reconstruction(model, weight=1.0 if model.concavity >= 1 else None)
    content: dict[str, Any] = {"weights": {k: v.cpu() for k, v in model.state_dict().items()}}
    content |= dict.fromkeys(("regularizer", "operator", "damping", "calibration", "schedule"))
    if isinstance(model, Reconstruction):
        built_in = _describe(model.regularizer, REGULARIZERS)
        content["regularizer"] = built_in or own.describe(model.regularizer)
        content["operator"] = _describe(model.operator, OPERATORS)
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
        code: For a regulariser of your own: its class, an instance, or the Python file that defines
            it. No other code is run, whatever the model file says.

    Example:
        >>> load_model("photo-grey").sigma
        0.1
    """
    path = Path(path)
    return _regularizer(path, _read(path), code)


def load_reconstruction(path: str | os.PathLike[str], code: own.Code = None) -> Reconstruction:
    """Return what :func:`load_model` does, together with the operator that it was trained for.

    Example:
        >>> round(load_reconstruction("photo-grey").mu, 2)
        0.01
    """
    path = Path(path)
    content = _read(path)
    model = Reconstruction(
        _regularizer(path, content, code),
        _rebuild(path, content, "operator", OPERATORS),
        content["damping"],
        weight=None if (weight := content["weights"].get("log_weight")) is None else 1.0,
    )
    if weight is not None:
        if weight.shape or not weight.isfinite():
            raise ValueError(f"{path} has a `log_weight` that is not one finite number.")
        model.log_weight = nn.Parameter(weight)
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
    return model if isinstance(model, Reconstruction) else Reconstruction(model)


def on_device(model: Reconstruction, device: torch.device) -> Reconstruction:
    """Move a model that was loaded, in place. MPS has no float64."""
    return (model.float() if device.type == "mps" else model).to(device)


def _regularizer(path: Path, content: dict[str, Any], code: own.Code) -> Regularizer:
    if isinstance(description := content["regularizer"], dict) and "class" in description:
        model = own.build(path, description, code)
        weights = _weights(path, content, "regularizer")
        model.to(next((v.dtype for v in weights.values() if v.is_floating_point()), None))
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(
                f"The weights in {path} do not fit {type(model).__name__} as `code` defines it: "
                + " ".join(str(error).partition(":")[2].split())
            ) from error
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
    if not all(value.isfinite().all() for value in weights.values()):
        raise ValueError(f"{path} has weights that are not finite.")
    return weights
