"""A problem's ``state_dict``. Only this file knows its keys, so the values may change freely."""

from collections.abc import Mapping
from typing import Any

from maid_torch.lower.start import LeastCurvature, Preconditioning, WarmStart
from maid_torch.lower.variables.samples import Samples
from maid_torch.runtime.files import check_version
from maid_torch.solvers.sketches import Sketch

VERSION = 2


def saved(start: WarmStart, work: float) -> dict[str, Any]:
    """Return a warm start in types that ``weights_only=True`` loads."""
    return {
        "version": VERSION,
        "x": start.x,
        "adjoint": start.adjoint,
        "work": work,
        "weakest": start.curvature and list(start.curvature),
        "paces": {
            first: [known.sketch and [v.cpu() for v in vars(known.sketch).values()], *known[1:]]
            for first, known in start.preconditioning.items()
            if known
        },
        "chunk_size": start.chunk_size,
    }


def restored(
    state: Mapping[str, Any], samples: Samples, chunk_size: int
) -> tuple[WarmStart, float]:
    """Return the warm start and the work in a state of any version."""
    check_version("problem", state.get("version"), VERSION)
    samples.check_shape(state["x"], "The saved solution")
    adjoint, least = state["adjoint"], state.get("weakest")
    # Version 1 has no preconditioners, and other chunks cannot use these. They are built anew.
    chunks = (state["paces"] or {}) if state.get("chunk_size") == chunk_size else {}
    start = WarmStart(
        x=samples.kept(state["x"]),
        chunk_size=chunk_size,
        adjoint=None if adjoint is None else samples.kept(adjoint),
        curvature=LeastCurvature(least[0], samples.kept(least[1])) if least else None,
        preconditioning={
            first: Preconditioning(parts and Sketch(*(v.to(samples.device) for v in parts)), *rest)
            for first, (parts, *rest) in chunks.items()
        },
    )
    return start, state["work"]
