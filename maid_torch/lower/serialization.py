"""A problem's ``state_dict``. Its keys are fixed, so the values' own names may change freely."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from maid_torch.lower.solution import PausedMinibatches, PausedPool, Preconditioning, WarmStart
from maid_torch.lower.variables.samples import Samples
from maid_torch.lower.variables.stream import Position
from maid_torch.runtime.migrations import migrated, version
from maid_torch.runtime.ranks import Ranks
from maid_torch.solvers.banded import Banded
from maid_torch.solvers.dense import Factored
from maid_torch.solvers.sketches import Sketch

_PER_SAMPLE = "x", "adjoint", "better"
_MINIBATCHES = "x", "adjoint", "slope", "tolerance", "gradients", "scale"  # of PausedMinibatches
_PER_RANK = "weakest", "paces"


def saved(start: WarmStart, work: float, position: Position | None) -> dict[str, Any]:
    """Return a warm start and a stream's position, in types that ``weights_only=True`` loads."""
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
        "stream": position and tuple(position),
    }


def _saved_minibatches(paused: PausedMinibatches) -> dict[str, Any]:
    step_size = None if paused.step_size is None else paused.step_size.cpu()
    *own, pool = paused._replace(step_size=step_size)
    stored = dict(zip(_MINIBATCHES, own, strict=True))
    return stored | {"pool": pool and pool._asdict() | {"position": tuple(pool.position)}}


def loaded(
    state: Mapping[str, Any], samples: Samples, chunk_size: int
) -> tuple[WarmStart, float, Position]:
    """Return the warm start, the work and the stream's position in a stored state."""
    state = migrated("problem", state)
    samples.check_shape(state["x"], "The saved solution")
    adjoint, better, least = state["adjoint"], state["better"], state["weakest"]
    # Chunks of another size cannot use the preconditioners, which are then built anew.
    chunks = (state["paces"] or {}) if state["chunk_size"] == chunk_size else {}
    if paused := state["minibatches"]:
        x, q, *numbers = (paused[key] for key in _MINIBATCHES)
        if pool := paused["pool"]:
            pool = PausedPool(**pool | {"position": Position(*pool["position"])})
        paused = PausedMinibatches(samples.kept(x), samples.kept(q), *numbers)._replace(pool=pool)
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
    return start, state["work"], Position(*state["stream"] or ())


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
    whole["stream"] = ranks.exchange(state["stream"])
    if paused := state["minibatches"]:
        if pool := paused["pool"]:
            data = [ranks.gather(item) for item in pool["data"]]
            pool = pool | {"data": data, "position": ranks.exchange(pool["position"])}
        gradients = ranks.count(paused["gradients"])
        whole["minibatches"] = gathered(paused) | {"gradients": gradients, "pool": pool}
    return whole


def share(whole: Mapping[str, Any], samples: Samples) -> dict[str, Any]:
    """Return this rank's part of what :func:`joined` gave, on any number of ranks."""
    ranks, span = samples.ranks, slice(samples.first, samples.first + samples.count)

    def own(positions: list[Any] | None) -> Any:
        return positions and positions[ranks.rank % len(positions)]

    def cut(part: Mapping[str, Any], span: slice) -> dict[str, Any]:
        return {
            **part,
            **{key: part[key][span] for key in _PER_SAMPLE if part.get(key) is not None},
        }

    state = cut(whole, span) | {"stream": own(whole["stream"])}
    for key in _PER_RANK:  # These are of no use to other shares.
        each = whole[key]
        state[key] = each[ranks.rank] if len(each) == ranks.size else None
    if paused := whole["minibatches"]:
        if pool := paused["pool"]:
            span = ranks.share(len(paused["x"]))
            data = [item[span] for item in pool["data"]]
            pool = pool | {"data": data, "position": own(pool["position"])}
        gradients = 0 if ranks.rank else paused["gradients"]
        state["minibatches"] = cut(paused, span) | {"gradients": gradients, "pool": pool}
    return state
