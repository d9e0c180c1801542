"""A problem's ``state_dict``. Its keys are fixed, so the values' own names may change freely."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from maid_torch.lower.solution import PausedMinibatches, Preconditioning, WarmStart
from maid_torch.lower.variables.samples import Samples
from maid_torch.runtime.migrations import migrated, version
from maid_torch.runtime.ranks import Ranks
from maid_torch.solvers.banded import Banded
from maid_torch.solvers.dense import Factored
from maid_torch.solvers.sketches import Sketch

_PER_SAMPLE = "x", "adjoint", "better"
_MINIBATCHES = "x", "adjoint", "slope", "tolerance", "gradients", "scale"  # of PausedMinibatches
_PER_RANK = "weakest", "paces"


def saved(start: WarmStart, work: float) -> dict[str, Any]:
    """Return a warm start in types that ``weights_only=True`` loads."""
    return {
        "version": version("problem"),
        "x": start.x,
        "adjoint": start.adjoint,
        "work": work,
        "weakest": start.curvature and [start.curvature],
        "better": start.better,
        "paces": {
            first: [each.sketch and [v.cpu() for v in vars(each.sketch).values()], *each[1:]]
            for first, each in start.preconditioning.items()
            if each
        },
        "chunk_size": start.chunk_size,
        "minibatches": start.minibatches and _saved_minibatches(start.minibatches),
    }


def _saved_minibatches(paused: PausedMinibatches) -> dict[str, Any]:
    step_size = None if paused.step_size is None else paused.step_size.cpu()
    return dict(zip(_MINIBATCHES, paused._replace(step_size=step_size), strict=True))


def loaded(state: Mapping[str, Any], samples: Samples, chunk_size: int) -> tuple[WarmStart, float]:
    """Return the warm start and the work in a stored state."""
    state = migrated("problem", state)
    samples.check_shape(state["x"], "The saved solution")
    adjoint, better, least = state["adjoint"], state["better"], state["weakest"]
    # Chunks of another size cannot use the preconditioners, which are then built anew.
    chunks = (state["paces"] or {}) if state["chunk_size"] == chunk_size else {}
    if paused := state["minibatches"]:
        x, q, *numbers = (paused[key] for key in _MINIBATCHES)
        paused = PausedMinibatches(samples.kept(x), samples.kept(q), *numbers)
    start = WarmStart(
        minibatches=paused,
        x=samples.kept(state["x"]),
        chunk_size=chunk_size,
        adjoint=None if adjoint is None else samples.kept(adjoint),
        curvature=least[0] if least else None,
        better=None if better is None else samples.kept(better),
        preconditioning={
            first: Preconditioning(parts and _preconditioner(parts, samples), *rest)
            for first, (parts, *rest) in chunks.items()
        },
    )
    return start, state["work"]


def _preconditioner(parts: list[Tensor], samples: Samples) -> Sketch | Factored | Banded:
    if len(parts) == 1:
        return Banded(parts[0].cpu())
    return (Factored if len(parts) == 2 else Sketch)(*(part.to(samples.device) for part in parts))


def joined(state: Mapping[str, Any], ranks: Ranks) -> dict[str, Any]:
    """Return on rank 0 the states of all ranks as one. Every rank must call this."""

    def gathered(part: Mapping[str, Any]) -> dict[str, Any]:
        keys = (key for key in _PER_SAMPLE if part.get(key) is not None)
        return {**part, **{key: ranks.gather(part[key]) for key in keys}}

    whole = gathered(state) | {key: ranks.exchange(state[key]) for key in _PER_RANK}
    if paused := state["minibatches"]:
        whole["minibatches"] = gathered(paused) | {"gradients": ranks.count(paused["gradients"])}
    return whole


def share(whole: Mapping[str, Any], samples: Samples) -> dict[str, Any]:
    """Return this rank's part of what :func:`joined` gave, on any number of ranks."""
    ranks, span = samples.ranks, slice(samples.first, samples.first + samples.count)

    def cut(part: Mapping[str, Any]) -> dict[str, Any]:
        return {
            **part,
            **{key: part[key][span] for key in _PER_SAMPLE if part.get(key) is not None},
        }

    state = cut(whole)
    for key in _PER_RANK:  # These are of no use to other shares.
        each = whole[key]
        state[key] = each[ranks.rank] if len(each) == ranks.size else None
    if paused := whole["minibatches"]:
        state["minibatches"] = cut(paused) | {"gradients": 0 if ranks.rank else paused["gradients"]}
    return state
