"""The steps that take stored data from each version of its format to the next.

All other code knows today's formats alone. To change one, add a step to its list in ``_STEPS``,
which raises its version, and add a folder to ``tests/data``. A step returns a new dict, and must
use nothing else of the package, which may change under it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

Stored = dict[str, Any]

RETIRED_OPTIONS = frozenset({"format_1"})
"""Keys that a stored ``config.yaml`` may have, and that mean nothing now. It has no version."""


def migrated_options(options: Stored) -> Stored:
    """Return those of an imaging run's stored ``config.yaml`` as they are meant today."""
    if "fresh" in options:
        return options
    # That model's network was narrower then. A checkpoint has all weights, and needs only a shape.
    narrower = options.get("start") == "photo-grey-adaptive"
    return options | {"fresh": False} | ({"start": "photo-grey"} if narrower else {})


def version(kind: str) -> int:
    """Return the version in which a model, checkpoint, optimizer or problem is written."""
    return len(_STEPS[kind]) + 1


def migrated(kind: str, stored: Mapping[str, Any], name: object = None) -> Stored:
    """Return ``stored`` in today's format. Errors call it by ``name``."""
    found, name = stored.get("version"), name or f"The {kind}'s state"
    if type(found) is not int or not 1 <= found <= version(kind):
        raise ValueError(
            f"{name} has format version {found}, but this release reads versions 1 to "
            f"{version(kind)}." + " It needs a newer maid-torch." * (type(found) is int)
        )
    content = dict(stored)
    try:
        for step in _STEPS[kind][found - 1 :]:
            content = step(content)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{name} is damaged: it lacks {error}.") from error
    return content | {"version": version(kind)}


# model.pt


def _model_from_1(model: Stored) -> Stored:
    """Version 1 left out what did not apply, and gained keys over time."""
    weights, described = model["weights"], model.get("regularizer")
    normalized = described and "kind" in described and described["arguments"].get("normalize")
    if described is None and "regularizer" in model:  # A user's class, whose name was not stored.
        described = {"class": None, "arguments": ((), {}), "attributes": {}}
        normalized = "calibration" not in model  # Later files have an emphasis if they need one.
    if normalized:
        weights = weights | _identity_emphasis(weights)
    absent = {"operator": None, "damping": 0.0, "calibration": 1.0, "schedule": None}
    return absent | model | {"weights": weights, "regularizer": described}


def _model_from_2(model: Stored) -> Stored:
    """Version 3 may have a data term."""
    return model | {"fidelity": None}


def _identity_emphasis(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return what each Field of Experts lacks that is older than its high pass."""
    kernels = {
        name.removesuffix("raw_kernels"): raw
        for name, raw in weights.items()
        if name.endswith("raw_kernels")
    }
    return {
        f"{prefix}emphasis": torch.eye(raw.shape[-1] ** 2, dtype=raw.dtype, device=raw.device)
        for prefix, raw in kernels.items()
        if f"{prefix}log_smoothing" in weights and f"{prefix}emphasis" not in weights
    }


# checkpoint.pt


def _checkpoint_from_1(checkpoint: Stored) -> Stored:
    """Version 1 has no fingerprint of the functions, and some of its images were read otherwise."""
    identity, options = checkpoint["identity"], checkpoint["identity"]["options"]
    read_otherwise = "patch_size" in options and (
        options.get("format_1", True)  # It listed and scaled the files in another way,
        or options["sigma"] is None  # or told the kinds of real noise apart by other tests,
        or "operator.kernel" in identity["shapes"]  # or took a blur kernel just as it was.
    )
    options = {name: value for name, value in options.items() if name not in RETIRED_OPTIONS}
    return (
        {"idle": 0}
        | checkpoint
        | {
            "identity": identity | {"options": options, "same_reading": not read_otherwise},
            "implied": _identity_emphasis(checkpoint["model"]),
            "fingerprint": None,
        }
    )


def _checkpoint_from_2(checkpoint: Stored) -> Stored:
    """Version 3 has a held-out curve, and its images may be drawn afresh."""
    identity = checkpoint["identity"]
    fixed = {"fresh": False} if "patch_size" in identity["options"] else {}
    if fixed and identity["options"]["sigma"] is None:  # Clipped patches counted in real noise.
        identity = identity | {"same_reading": False}
    return checkpoint | {
        "identity": identity | {"options": fixed | identity["options"]},
        "validation": None,
        "problem": migrated("problem", checkpoint["problem"]),
    }


# The optimizer's state_dict, under its key "maid"


def _optimizer_from_1(ours: Stored) -> Stored:
    """Version 2 added the parameters' units, minibatch rounds, and steps that are not proved."""
    added: Stored = dict.fromkeys(("units", "peaks", "straight", "first_loss", "adam"))
    added |= {"steps": 0, "surveyed": 0, "crawl": 0, "rounds_over": False, "wary": False}
    history = [record | {"proved": True} for record in ours["history"]]
    return ours | {"state": added | ours["state"], "reason": None, "history": history}


def _optimizer_from_2(ours: Stored) -> Stored:
    """Version 3 can stop in the middle of a round."""
    return ours | {"state": {"way": None, "pause": None} | ours["state"]}


def _optimizer_from_3(ours: Stored) -> Stored:
    """Version 4 stores Adam's moments with their bias corrected, and a round's means as sums."""

    def corrected(moments: Stored) -> Stored:
        if moments["mean"] is None:
            return moments | {"paces": None}
        betas, steps = {"mean": 0.5, "square": 0.95}, moments["steps"]
        return (
            moments | {"paces": None} | {k: moments[k] / (1 - b**steps) for k, b in betas.items()}
        )

    plan, way = ours["state"]["adam"], ours["state"]["way"]
    if way:  # Each mean was already divided by the count that it would reach.
        half = plan["length"] // 2
        whole, kept = plan["length"] - half, max(0, way["done"] - half)
        way = {key: way[key] for key in ("theta", "halfway", "done")} | {
            "moments": corrected(way["moments"]),
            "sums": torch.stack([whole * way["average"], way["z_sum"], way["travelled"]]),
            "length": plan["length"],
            "kept": kept,
            "losses": (way["loss"] * whole / (kept or 1),) * kept,
        }
    return ours | {"state": ours["state"] | {"adam": plan and corrected(plan), "way": way}}


def _optimizer_from_4(ours: Stored) -> Stored:
    """Version 5 has a learning rate for every tensor, and a loss for every minibatch."""
    state = ours["state"]
    sizes = [size for size in state["layout"] if size]

    def with_rates(moments: Stored) -> Stored:
        ones = torch.ones(len(sizes), dtype=torch.float64, device="cpu")
        equal = {"layers": (False,) * len(sizes), "follows": ones == 0, "small": ones == 0}
        equal |= {"limits": ones, "factors": ones.new_ones(sum(sizes))}
        return moments | {"paces": moments["paces"] or equal}

    plan, way = state["adam"], state["way"]
    plan = plan and {"gradients": 3, "proof": 0.0, "fall": 0.0} | with_rates(plan)
    if way:
        losses = *way["losses"], *map(float, way.get("unread", ()))
        unknown = (state["pause"]["numbers"]["loss"],) * (way["done"] - len(losses))
        lag = None if way.get("lag") is None else float(way["lag"])
        changed = {"moments": with_rates(way["moments"]), "losses": unknown + losses, "lag": lag}
        way = {"gradients": 0, "work": 0.0} | {k: way[k] for k in way if k != "unread"} | changed
    return {"course": (None, ())} | ours | {"state": state | {"adam": plan, "way": way}}


def _optimizer_from_5(ours: Stored) -> Stored:
    """Version 6 has ω in its history."""
    return ours | {"history": [record | {"omega": math.nan} for record in ours["history"]]}


# The problem's state_dict


def _problem_from_1(state: Stored) -> Stored:
    """Version 2 keeps preconditioners, and the least curvature that was met."""
    return state | {"weakest": [], "paces": [], "chunk_size": None}


def _problem_from_2(state: Stored) -> Stored:
    """Version 3 can stop in the middle of a round."""
    return state | {"minibatches": None}


def _problem_from_3(state: Stored) -> Stored:
    """Version 4 always has the two keys that version 3 gained over time."""
    paused = state["minibatches"] and {"scale": None} | state["minibatches"]
    return {"better": None} | state | {"minibatches": paused}


def _problem_from_4(state: Stored) -> Stored:
    """Version 5 may have a stream, and a round that was stopped a pool of its samples."""
    paused = state["minibatches"] and state["minibatches"] | {"pool": None}
    return state | {"stream": None, "minibatches": paused}


_STEPS: dict[str, list[Callable[[Stored], Stored]]] = {
    "model": [_model_from_1, _model_from_2],
    "checkpoint": [_checkpoint_from_1, _checkpoint_from_2],
    "optimizer": [
        _optimizer_from_1,
        _optimizer_from_2,
        _optimizer_from_3,
        _optimizer_from_4,
        _optimizer_from_5,
    ],
    "problem": [_problem_from_1, _problem_from_2, _problem_from_3, _problem_from_4],
}
