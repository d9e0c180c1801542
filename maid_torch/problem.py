"""A bilevel problem, as its user states it."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from maid_torch.lower.certificate import certified
from maid_torch.lower.constants import Constant, ErrorConstants
from maid_torch.lower.energy import AutogradEnergy, Energy
from maid_torch.lower.faces import make_term
from maid_torch.lower.ladder import measure, minimise
from maid_torch.lower.levels import Levels, Weakest
from maid_torch.lower.pacing import Pace
from maid_torch.lower.probe import probe
from maid_torch.lower.samples import Samples
from maid_torch.lower.solution import LowerSolution
from maid_torch.lower.structure import Layout, layouts, takes_one_sample
from maid_torch.runtime.files import check_version
from maid_torch.runtime.plainly import plainly
from maid_torch.runtime.ranks import Ranks

_STATE_VERSION = 2


class BilevelProblem:
    """Minimise the mean of ``upper(x̂) + penalty()``, where each ``x̂`` minimises ``lower``.

    Both functions close over the hyperparameters, and take ``(x, *data)`` for any subset of the
    samples. The problem remembers its last solution and adjoint as warm starts.

    Args:
        lower: One energy a sample, shape ``(B,)``, twice differentiable and strongly convex in x.
        upper: One loss a sample, shape ``(B,)``.
        x0: The first guess: a tensor, or a dict or tuple of them, real or complex. Their first axis
            counts independent samples. Without such an axis, the functions take one sample at a
            time and return one number.
        data: Tensors with the same first axis, or lists with an entry for each sample. They are
            passed on to ``lower`` and ``upper``.
        mu: The strong convexity constant of ``lower``. Like the other constants, it may be a
            function of no arguments where it depends on the hyperparameters.
        upper_lipschitz: The Lipschitz constant of the gradient of ``upper`` in x. If it or ``mu``
            is left out, it is estimated at each solution, and the intervals are not proved.
        upper_convex: Whether ``upper`` is convex in x, which tightens the interval's lower end.
        penalty: A differentiable scalar function r(θ) of the hyperparameters alone.
        l1: The weights of a term ``Σ l1·|x|`` that is added to ``lower``: a number, a tensor, a
            structure of them like ``x0``, or a function of no arguments that returns one.
        x_bounds: ``(low, high)``, each ``None`` or like ``l1``, but constant.
        lower_lipschitz: The Lipschitz constant of the gradient of ``lower``, for FISTA.
        error_constants: Known constants of the hypergradient's error bound ω.
        solver: ``"lbfgs"``, which falls back on FISTA, or ``"fista"`` alone.
        closed_form: Use the closed-form derivatives of ``lower``, where it has them.
        use_float64: Check float32 solutions in float64, and go on in float64 when they stall.
        max_iterations: The most iterations of any one call of an inner solver.
        chunk_size: How many samples to solve at once. By default it follows from their size.
        process_group: The ranks that share the problem. Each passes its own samples.
        device: Where to compute, if not where ``x0`` is. ``x0``, the data and the warm starts then
            stay where they are, and travel a chunk at a time.
    """

    def __init__(
        self,
        lower: Callable[..., Tensor],
        upper: Callable[..., Tensor],
        x0: Any,
        data: Tensor | Sequence[Tensor | Sequence[Any]] = (),
        *,
        mu: Constant | None = None,
        upper_lipschitz: Constant | None = None,
        upper_convex: bool = False,
        penalty: Callable[[], Tensor] | None = None,
        l1: Any = None,
        x_bounds: tuple[Any, Any] | None = None,
        lower_lipschitz: Constant | None = None,
        error_constants: ErrorConstants | None = None,
        solver: Literal["lbfgs", "fista"] = "lbfgs",
        closed_form: bool = True,
        use_float64: bool = True,
        max_iterations: int = 10_000,
        chunk_size: int | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        device: torch.device | str | None = None,
    ) -> None:
        if solver not in ("lbfgs", "fista"):
            raise ValueError(f"`solver` must be 'lbfgs' or 'fista', not {solver!r}.")
        for name, value in (("mu", mu), ("lower_lipschitz", lower_lipschitz)):
            if not (value is None or callable(value) or 0 < value < math.inf):
                raise ValueError(f"`{name}` must be positive and finite, not {value}.")
        value = upper_lipschitz
        if not (value is None or callable(value) or 0 <= value < math.inf):
            raise ValueError(f"`upper_lipschitz` must be finite and not negative, not {value}.")
        if max_iterations < 1:
            raise ValueError(f"`max_iterations` must be at least 1, not {max_iterations}.")
        ranks = Ranks(process_group)
        with ranks.together():
            self._layouts = layouts(
                x0, items := (data,) if isinstance(data, Tensor) else tuple(data)
            )

        def build(layout: Layout) -> Levels:
            start = layout.start()
            samples = Samples(start, layout.data(), chunk_size, ranks, device)
            energy, loss = layout.wrap(lower, "lower"), layout.wrap(upper, "upper")
            plain = AutogradEnergy(layout.pinned(energy, loss) if mu is None else energy, "lower")
            return Levels(
                samples=samples,
                lower=energy if closed_form and isinstance(energy, Energy) else plain,
                plain_lower=plain,
                upper=AutogradEnergy(loss, "upper"),
                penalty=penalty,
                mu=mu,
                upper_lipschitz=upper_lipschitz,
                term=make_term(l1, x_bounds, layout, start),
                present=layout.present,
                lower_lipschitz=lower_lipschitz,
                upper_convex=upper_convex,
                error_constants=error_constants or ErrorConstants(),
                solver=solver,
                use_float64=use_float64,
                max_iterations=int(max_iterations),
                x=_copy(start, start.device),
            )

        def settle() -> None:
            if takes_one_sample(lower, x0, items):
                del self._layouts[0]
                self._built = build(self._layouts[0])

        # Shapes alone may not say whether x0 has a batch axis. The first call of `lower` will.
        self._built = build(self._layouts[0])
        self._settle = settle if len(self._layouts) > 1 else None

    @property
    def _levels(self) -> Levels:
        if (settle := self._settle) is not None:
            self._settle = None
            settle()
        return self._built

    @property
    def work(self) -> float:
        """The gradients and second-derivative products so far, in passes over all samples."""
        return self._levels.samples.work

    def solve(self, eps: float) -> LowerSolution:
        """Bring every sample within ``eps`` of its minimiser, or report how close it came."""
        if not eps >= 0:
            raise ValueError(f"`eps` must be a number that is not negative, not {eps}.")
        levels, eps = self._levels, float(eps)
        return LowerSolution.of(
            certified(levels, levels.x, partial(minimise, levels, eps=eps), eps)
        )

    def certify(self, x: Any) -> LowerSolution:
        """Make a solution from the output of your own solver, by measuring its residual."""
        levels = self._levels
        self._check_shape(x := self._layouts[0].pack(x), "`x`")
        dtype = torch.promote_types(x.dtype, levels.samples.dtype)
        x = x.detach().to(levels.samples.home, dtype)
        return LowerSolution.of(certified(levels, x, partial(measure, levels), None))

    def shard(self, process_group: "dist.ProcessGroup") -> "BilevelProblem":
        """Return this rank's part of a problem that every rank has built in full."""
        levels, ranks = self._levels, Ranks(process_group)
        with ranks.together():
            span = ranks.share(levels.samples.count)
            with plainly():
                probe(levels)
            if ranks.size > 1 and not levels.samples.separable:
                raise ValueError(
                    "The problem cannot be shared among ranks: its functions must take all that "
                    "differs between samples through `data`."
                )
        x, data = levels.x[span].clone(), [item[span].clone() for item in levels.samples.data]
        part = copy.copy(self)
        samples = Samples(x, data, levels.samples.chunk_size, ranks, levels.samples.elsewhere)
        term = levels.term and levels.term.part(span)
        part._built = replace(
            levels,
            samples=samples,
            x=x,
            term=term,
            adjoint=None,
            weakest=None,
            paces={},
            probed=False,
        )
        return part

    def state_dict(self) -> dict[str, Any]:
        """Return this rank's warm starts and preconditioners, and the work done."""
        levels = self._levels
        return {
            "version": _STATE_VERSION,
            "x": levels.x,
            "adjoint": levels.adjoint,
            "work": self.work,
            "weakest": levels.weakest and list(levels.weakest),
            "paces": {first: pace.saved() for first, pace in levels.paces.items()},
            "chunk_size": levels.samples.chunk_size,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        check_version("problem", state.get("version"), _STATE_VERSION)
        self._check_shape(state["x"], "The saved solution")
        levels, adjoint = self._levels, state["adjoint"]
        samples = levels.samples
        levels.x = _copy(state["x"], samples.home)
        levels.adjoint = None if adjoint is None else _copy(adjoint, samples.home)
        samples.work = state["work"]
        # Format 1 has no preconditioners, and other chunks cannot use these. They are built anew.
        paces = state["paces"] if state.get("chunk_size") == samples.chunk_size else {}
        levels.paces = {i: Pace.restored(pace, samples.device) for i, pace in (paces or {}).items()}
        weakest = state.get("weakest")
        levels.weakest = Weakest(weakest[0], _copy(weakest[1], samples.home)) if weakest else None

    # Internal, for the runner, the experiments and the benchmarks.

    @property
    def samples(self) -> Samples:
        return self._levels.samples

    @property
    def energy(self) -> Energy:
        """The lower level, with the derivatives that are in use."""
        return self._levels.lower

    @property
    def proved(self) -> bool:
        return self._levels.proved

    def distrust_constants(self) -> None:
        """Note that a constant which was given is itself an estimate."""
        self._levels.trusted = False

    def use_solver(self, solver: str) -> None:
        self._levels.solver = solver

    def _check_shape(self, x: Tensor, name: str) -> None:
        if x.shape != (shape := self._levels.samples.shape):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but `x0` has {tuple(shape)}.")


def _copy(x: Tensor, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return x.detach().to(device, copy=True)
