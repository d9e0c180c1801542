"""A bilevel problem, as its user states it."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from maid_torch.lower.composite import kind_for
from maid_torch.lower.energy import MISFITS, AutogradEnergy, Energy
from maid_torch.lower.level import LowerLevel
from maid_torch.lower.result import LowerSolution, to_user_solution, unwrap_current
from maid_torch.lower.serialization import loaded, saved
from maid_torch.lower.solution import WarmStart
from maid_torch.lower.spec import Capabilities, Constant, ErrorConstants, ProblemSpec, sources_of
from maid_torch.lower.variables.lifting import of_whole_x, pieces
from maid_torch.lower.variables.samples import Samples
from maid_torch.lower.variables.stream import WORK_UNIT, Stream, check_data, check_stream
from maid_torch.lower.variables.structure import Layout, layouts, takes_one_sample
from maid_torch.lower.variables.terms import Terms
from maid_torch.outer.parameters import Parameters, grouped
from maid_torch.runtime.prepared import interrupted, steady
from maid_torch.runtime.ranks import Ranks
from maid_torch.terms.shorthands import as_terms

_NO_LOSS = AutogradEnergy(lambda x, *_: x.new_zeros(len(x)), "upper")


class Tried(NamedTuple):
    """What trying a layer's function showed, which holds for later calls of the same kind."""

    batched: bool
    capabilities: Capabilities | None
    sound: bool


class BilevelProblem:
    """Minimise the mean of ``upper(x̂) + penalty()``, where each ``x̂`` minimises ``lower``.

    Both functions close over the hyperparameters, and take ``(x, *data)`` for any subset of the
    samples. The problem remembers its last solution and adjoint as warm starts.

    Its ``solve`` returns a :class:`LowerSolution`, which is what an optimizer's closure must give.

    Args:
        lower: One energy a sample, shape ``(B,)``, twice differentiable and convex in x.
        upper: One loss a sample, shape ``(B,)``.
        x0: The first guess: a tensor, or a dict or tuple of them, real or complex. Their first axis
            counts independent samples. Without such an axis, the functions take one sample at a
            time and return one number. It may be a function of ``*data`` that returns the guess,
            and with a ``stream`` it must be.
        data: Tensors with the same first axis, or lists with an entry for each sample. They are
            passed on to ``lower`` and ``upper``, on the device of x, and may be hyperparameters.
        mu: The strong convexity constant of ``lower``. Like the other constants, it may be a
            function of no arguments where it depends on the hyperparameters.
        upper_lipschitz: The Lipschitz constant of the gradient of ``upper`` in x. If it or ``mu``
            is left out, the intervals are estimated, and not proved.
        upper_convex: Whether ``upper`` is convex in x, which tightens the interval's lower end.
        penalty: A differentiable scalar function r(θ) of the hyperparameters alone.
        l1: The weights of a term ``Σ l1·|x|`` that is added to ``lower``: a number, a tensor, a
            structure of them like ``x0``, or a function of no arguments that returns one.
        x_bounds: ``(low, high)``, each ``None`` or like ``l1``.
        nonsmooth: A :class:`~maid_torch.terms.Term` that is added to ``lower``, or a dict of them
            for some keys of ``x0``. ``l1`` and ``x_bounds`` are short for ``L1`` and ``Box``.
            ``Composed`` gives a term of an affine map of x.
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
        convex: False if ``lower`` may have several local minima. Each solve then follows the one
            that its warm start is near, and nothing is proved.
        stream: An iterable of batches like ``data``, such as a ``DataLoader``. Minibatches then
            come from it, and ``data`` serves only to prove their steps. A finite one is read again
            and again. A unit of work is then 128 samples.

    Example:
        >>> y, log_weight = torch.ones(3), torch.nn.Parameter(torch.zeros(()))
        >>> problem = BilevelProblem(
        ...     lambda x: (x - y).square().sum() + log_weight.exp() * x.square().sum(),
        ...     lambda x: (x - 0.25).square().sum(),
        ...     x0=y,
        ...     mu=2.0,
        ...     upper_lipschitz=2.0,
        ... )
        >>> problem.solve(1e-6).x.float()
        tensor([0.5000, 0.5000, 0.5000])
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
        nonsmooth: Any = None,
        lower_lipschitz: Constant | None = None,
        error_constants: ErrorConstants | None = None,
        solver: Literal["lbfgs", "fista"] = "lbfgs",
        closed_form: bool = True,
        use_float64: bool = True,
        max_iterations: int = 10_000,
        chunk_size: int | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        device: torch.device | str | None = None,
        convex: bool = True,
        stream: Iterable[Any] | None = None,
    ) -> None:
        if not convex and (mu is not None or solver == "fista"):
            raise ValueError("With `convex=False` there is no `mu`, and no solver but 'lbfgs'.")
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
        if chunk_size is not None and chunk_size < 1:
            raise ValueError(f"`chunk_size` must be at least 1, not {chunk_size}.")
        if mu is None and error_constants is not None:
            message = "`error_constants` has no effect without `mu`, since ω is then measured."
            warnings.warn(message, stacklevel=2)
        ranks, sources = Ranks(process_group), sources_of(mu=mu, upper_lipschitz=upper_lipschitz)
        with ranks.together():
            check_data(data)
            items, guess = (data,) if isinstance(data, Tensor) else tuple(data), x0
            if stream is not None:
                check_stream(stream, x0, items)
            if callable(guess):
                with torch.no_grad():
                    x0 = guess(*items)
            self._layouts = layouts(x0, items)

        def build(layout: Layout) -> LowerLevel:
            whole, rest = of_whole_x(nonsmooth)
            given, lifted = as_terms(rest, l1, x_bounds, layout.by_tensor), None
            if mapped := pieces(whole, given):
                lifted = Terms.lifted(mapped, layout, device)
                layout = self._layouts[0] = layout.with_multipliers(lifted.like.shape[1])
            start = layout.start()
            unit = None if stream is None else WORK_UNIT
            samples = Samples.of(start, layout.data(), ranks, device, unit)
            terms = lifted or Terms.of(given, layout, start, samples.device)
            plain, fresh = layout.energy(lower, "lower"), None
            if stream is not None:
                _check_alike_for_all(terms, solver)
                fresh = Stream(stream, samples.data, partial(layout.first_guess, guess))
            spec = ProblemSpec(
                samples=samples,
                lower=lower
                if closed_form and layout.plain and isinstance(lower, Energy)
                else plain,
                plain_lower=plain,
                upper=layout.energy(upper, "upper"),
                penalty=penalty,
                mu=mu,
                upper_lipschitz=upper_lipschitz,
                terms=kind_for(terms, solver).checked(terms),
                to_user_layout=layout.to_user_layout,
                lower_lipschitz=lower_lipschitz,
                upper_convex=upper_convex,
                error_constants=error_constants or ErrorConstants(),
                solver=solver,
                use_float64=use_float64,
                max_iterations=int(max_iterations),
                sources=sources,
                convex=bool(convex),
                chunk_size=chunk_size,
                stream=fresh,
            )
            size = int(chunk_size or samples.default_chunk_size())
            spec = kind_for(terms, solver).stated(spec)
            return LowerLevel(spec, WarmStart(samples.kept(start), size))

        def settle(batched: bool | None = None) -> None:
            if takes_one_sample(lower, x0, items) if batched is None else not batched:
                del self._layouts[0]
                self._built = build(self._layouts[0])

        # Shapes alone may not say whether x0 has a batch axis. The first call of `lower` will.
        self._settle = settle if len(self._layouts) > 1 else None
        try:
            self._built = build(self._layouts[0])
        except MISFITS:
            if self._settle is None or not takes_one_sample(lower, x0, items):
                raise
            self._settle = None  # A term's shape did not suit the reading that was wrong.
            settle(False)

    @property
    def _level(self) -> LowerLevel:
        if (settle := self._settle) is not None:
            self._settle = None
            settle()
        return self._built

    @property
    def work(self) -> float:
        """The gradients and second-derivative products so far, in passes over all samples.

        With a stream, a pass counts as 128 samples.
        """
        return self._level.meter.spent

    def solve(self, eps: float) -> LowerSolution:
        """Bring every sample within ``eps`` of its minimiser, or report how close it came."""
        if not eps >= 0:
            raise ValueError(f"`eps` must be a number that is not negative, not {eps}.")
        level = self._level
        with steady():
            return to_user_solution(level, level.solve(float(eps), join=True))

    def certify(self, x: Any) -> LowerSolution:
        """Make a solution from the output of your own solver, by measuring its residual."""
        level, samples = self._level, self.samples
        samples.check_shape(x := self._layouts[0].pack(x), "`x`")
        x = x.detach().to(samples.home, torch.promote_types(x.dtype, samples.dtype))
        return to_user_solution(level, level.certify(x))

    def hypergradient(
        self, solution: LowerSolution, params: ParamsT, delta: float, *, bound: bool = True
    ) -> tuple[list[Tensor], float]:
        """Return the gradient of the loss in each of ``params``, and the bound ω on their error.

        ω bounds the norm of the error of all gradients together. It rests on estimates, unless
        both constants and all ``error_constants`` are given. ``.grad`` is left alone.

        Args:
            solution: What :meth:`solve` or :meth:`certify` returned for the present parameters.
            params: The hyperparameters, as an optimizer takes them. A frozen one gets zeros.
            delta: The residual to which each sample's adjoint is solved.
            bound: False saves the work of ω, which is then NaN.

        Example:
            >>> theta = torch.nn.Parameter(torch.zeros(()))
            >>> lower, upper = lambda x: (x - theta).square().sum(), lambda x: (x - 1) @ (x - 1)
            >>> problem = BilevelProblem(lower, upper, torch.ones(3), mu=2.0, upper_lipschitz=2.0)
            >>> gradients, omega = problem.hypergradient(problem.solve(1e-6), [theta], 1e-6)
            >>> gradients, omega < 1e-4
            ([tensor(-6.)], True)
        """
        if not 0 < delta < math.inf:
            raise ValueError(f"`delta` must be positive and finite, not {delta}.")
        level, parameters = self._level, Parameters(grouped(params))
        with torch.inference_mode(False), steady():
            found = unwrap_current(level, solution)
            gradient = level.hypergradient(found, parameters, float(delta))
            omega = level.running_error_bound(found, gradient, parameters) if bound else math.nan
            return parameters.per_tensor(gradient.z), omega

    def shard(self, process_group: "dist.ProcessGroup") -> "BilevelProblem":
        """Return this rank's part of a problem that every rank has built in full."""
        level, samples, ranks = self._level, self.samples, Ranks(process_group)
        with ranks.together():
            span = ranks.share(samples.count)
            if not level.evaluator().capabilities.separable and ranks.size > 1:
                raise ValueError(
                    "The problem cannot be shared among ranks: its functions must take all that "
                    "differs between samples through `data`."
                )
        with torch.enable_grad():  # Trainable data must stay views of their parameters.
            data = [v[span] if v.requires_grad else v[span].clone() for v in samples.data]
        x = level.start.x[span].clone()
        spec = replace(
            level.spec,
            samples=Samples.of(x, data, ranks, samples.elsewhere, samples.unit),
            terms=level.spec.terms.part(span),
            stream=level.spec.stream and level.spec.stream.for_all_ranks(),
        )
        part = copy.copy(self)
        part._layouts = [self._layouts[0].with_count(len(x))]
        part._built = LowerLevel(spec, WarmStart(x, level.start.chunk_size))
        return part

    def state_dict(self) -> dict[str, Any]:
        """Return this rank's warm starts and preconditioners, its work, and its stream's place."""
        stream = self.spec.stream
        return saved(self._level.start, self.work, stream.tell() if stream else None)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        level = self._level
        level.start, level.meter.spent, position = loaded(
            state, self.samples, level.start.chunk_size
        )
        if self.spec.stream:
            self.spec.stream.seek(position)

    # Internal, for the runner, the experiments and the benchmarks.

    @property
    def spec(self) -> ProblemSpec:
        return self._level.spec

    @property
    def samples(self) -> Samples:
        return self.spec.samples

    def solve_steadily(self, eps: float) -> LowerSolution:
        """Solve for a caller that runs no code of the user's, and so may keep what is derived."""
        if type(self).solve is not BilevelProblem.solve or "solve" in vars(self):
            with interrupted():
                return self.solve(eps)
        return to_user_solution(self._level, self._level.solve(float(eps), join=True), ours=True)

    def undisturbed(self) -> AbstractContextManager[None]:
        return self._level.undisturbed()

    def fingerprint(self) -> Tensor | None:
        """Return numbers that change with the functions, unless those have never been called."""
        level = self._level
        if level.capabilities is None:
            return None
        return level.fingerprint(level.start.x, whole=False, wide=True).double()

    def values_at(self, x: Tensor) -> Tensor:
        """Return numbers that change with the functions or any sample, taken at the solvers' x."""
        return self._level.fingerprint(x, whole=True)

    def as_layer(self, tried: Tried | None) -> LowerLevel:
        """Return the lower level alone, without trying what an earlier call has ``tried``."""
        if tried is not None and (settle := self._settle) is not None:
            self._settle = None
            settle(tried.batched)
        self.restate(upper=_NO_LOSS, upper_lipschitz=0.0, layer=True)
        if tried is not None:
            _, self._level.capabilities, self._level.sound = tried
        return self._level

    @property
    def tried(self) -> Tried:
        return Tried(self._layouts[0].batched, self._level.capabilities, self._level.sound)

    def restate(self, **changes: Any) -> None:
        """Change fields of the spec that probing does not depend on."""
        self._level.spec = replace(self.spec, **changes)

    def use_chunks(self, size: int) -> None:
        self.restate(chunk_size=size)
        self._level.start = self._level.start.chunked(size)


def _check_alike_for_all(terms: Terms, solver: str) -> None:
    """Raise if a term has numbers for each sample of ``data``, which a stream's would lack."""
    kind, other = kind_for(terms, solver), terms.for_count(len(terms.like) + 1)
    kind.checked(terms)
    with suppress(*MISFITS):
        if not kind.checked(other).whole:
            return
    raise ValueError(
        "With `stream`, the numbers of `l1`, `x_bounds` and `nonsmooth` must be the same for all "
        "samples."
    )
