"""The one object of the lower level that has state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.bounds import certificate, diagnosis
from maid_torch.lower.composite import Composite, kind_for
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.gradient import adjoint, direct, error_bound, fixed_work, implicit
from maid_torch.lower.probing.consistency import (
    Snapshot,
    check_current,
    check_independent,
    check_unmoved,
    check_widening,
    fingerprint,
    same_values,
    snapshot,
)
from maid_torch.lower.probing.derivative_checks import (
    check_hessian,
    check_second_derivatives,
    check_solution,
)
from maid_torch.lower.probing.probe import probe
from maid_torch.lower.solution import BoundEstimates, PausedMinibatches, Solution, WarmStart
from maid_torch.lower.spec import Capabilities, Hyperparameters, ProblemSpec
from maid_torch.runtime.prepared import steady
from maid_torch.runtime.work import Meter


class LowerLevel:
    """A problem's spec with its latest warm start. This is all that ``outer`` may ask.

    The methods pass values to the functions that do the work, and keep the start that comes back.
    One that takes a solution needs the parameters at the values at which it was found.
    """

    def __init__(self, spec: ProblemSpec, start: WarmStart) -> None:
        self.spec, self.start, self.meter = spec, start, Meter()
        self.capabilities: Capabilities | None = None
        self.sound = False  # whether a layer's Hessian and solutions have passed their checks
        self._solves = 0
        self._checked: frozenset[int] = frozenset()  # the parameters whose derivatives have been

    @property
    def composite(self) -> type[Composite]:
        """Its kind, which says what the solvers can do with it."""
        return kind_for(self.spec.terms, self.spec.solver)

    @property
    def has_built_preconditioner(self) -> bool:
        """Whether slow solves have led to one. It does not count in the middle of a round."""
        built = any(each and each.sketch for each in self.start.preconditioning.values())
        return built and self.start.minibatches is None

    @property
    def paused_minibatches(self) -> PausedMinibatches | None:
        return self.start.minibatches

    def evaluator(self, uncertified: bool = False, spec: ProblemSpec | None = None) -> Evaluator:
        """Return a way to call the functions, which are tried first if they are new.

        A ``spec`` of the same functions gives them other samples.
        """
        spec, start = spec or self.spec, self.start
        self.capabilities = self.capabilities or probe(self.spec, start, self.meter)
        return Evaluator(spec, self.capabilities, start.chunk_size, self.meter, uncertified)

    # Solving.

    def solve(self, eps: float, join: bool = False) -> Solution:
        check_current(self.spec)
        with steady(join):
            return self._kept(certificate.solve(self.evaluator(), self.start, eps))

    def certify(self, x: Tensor) -> Solution:
        check_current(self.spec)
        with steady():
            return self._kept(certificate.certify(self.evaluator(), self.start, x))

    def solve_uncertified(self, accuracies: Tensor) -> Solution:
        """Bring each sample to its own accuracy, in a wider type only if that takes one.

        Nothing is checked, so the interval is only a forecast of what :meth:`solve` will prove.
        """
        # All ranks widen or none does, so the work is the same on any number of them.
        for uncertified in (True, False):
            solution = certificate.solve(self.evaluator(uncertified), self.start, accuracies)
            self.start = solution.after
            if solution.converged or solution.fault:
                break
        return solution

    def _kept(self, solution: Solution) -> Solution:
        """Check a solution as far as that is cheap, and keep its warm start."""
        evaluator, number = self.evaluator(), self._solves + 1
        # A phase is entered by all ranks or by none, and their capabilities may differ.
        due = number == 1 or evaluator.capabilities.widens or evaluator.samples.ranks.size > 1
        if due and not self.sound:
            with evaluator.phase("lower"):
                if number == 1 and not torch.equal(solution.x, self.start.x):
                    check_solution(evaluator, solution)
                # A difference may show only once θ has moved. Calls with x come ever more rarely.
                check_widening(evaluator, solution.x if number.bit_count() == 1 else None)
        self._solves, self.start = number, solution.after
        return solution

    # Where the next solve starts.

    def start_at(self, solution: Solution) -> None:
        """Go on from ``solution``, to refine it."""
        self.start = replace(
            self.start, x=solution.x, better=solution.after.better, minibatches=None
        )

    def start_near(self, solution: Solution) -> None:
        """For other parameters, start at the best point of ``solution``."""
        self.start = replace(self.start, x=solution.best.to(self.spec.samples.dtype), better=None)

    def start_after(
        self, before: Solution, minibatches: PausedMinibatches, chunk_size: int
    ) -> None:
        """Start from the latest solutions of a round's minibatches. No other may follow.

        If those were of other samples, start from the solution ``before`` the round.
        """
        x = before.best.to(self.spec.samples.dtype) if minibatches.pool else minibatches.x
        adjoint = None if minibatches.pool else minibatches.adjoint
        start = replace(self.start, x=x, adjoint=adjoint, better=None, minibatches=None)
        self.start = start.chunked(chunk_size)

    def start_again(self, start: WarmStart) -> None:
        """Go back to an earlier start."""
        self.start = start.chunked(self.start.chunk_size)

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Let the solves of this block leave no trace on the warm start or on the work."""
        start, spent = self.start, self.meter.spent
        try:
            yield
        finally:
            self.start, self.meter.spent = start, spent

    def paused(self, solution: Solution, minibatches: PausedMinibatches) -> WarmStart:
        """Return the start from which a round that began at ``solution`` can go on."""
        better = solution.after.better
        return replace(self.start, x=solution.x, better=better, minibatches=minibatches)

    # Hypergradients.

    def hypergradient(
        self, solution: Solution, parameters: Hyperparameters, delta: float
    ) -> adjoint.Hypergradient:
        """Return z, from adjoints with residuals of at most ``delta``."""
        evaluator = self.evaluator()
        if not self._checked.issuperset(tensors := frozenset(map(id, parameters.tensors))):
            with evaluator.phase("adjoint"):
                check_second_derivatives(evaluator, self.start.x, parameters)
            self._checked = tensors
        gradient, self.start = adjoint.hypergradient(
            evaluator, self.start, solution, parameters, delta
        )
        return gradient

    def error_bound(
        self,
        solution: Solution,
        gradient: adjoint.Hypergradient,
        parameters: Hyperparameters,
        estimates: BoundEstimates,
        renew: bool = True,
    ) -> tuple[float, BoundEstimates]:
        """Return ω for ``gradient``, and the estimates for the next ω to go on from."""
        if error_bound.theorem_applies(evaluator := self.evaluator()):
            return error_bound.omega(evaluator, solution, gradient, parameters, estimates, renew)
        omega, self.start = error_bound.measured_omega(
            evaluator, self.start, solution, gradient, parameters
        )
        return omega, estimates

    def running_error_bound(
        self, solution: Solution, gradient: adjoint.Hypergradient, parameters: Hyperparameters
    ) -> float:
        """Return ω to a caller that keeps no estimates. They stay with the warm start."""
        key = (*map(id, parameters.tensors), len(parameters.units))
        earlier = self.start.estimates.get(key, BoundEstimates())
        omega, estimates = self.error_bound(solution, gradient, parameters, earlier)
        self.start = replace(self.start, estimates={key: estimates})
        return omega

    def minimiser(self, eps: float | None) -> Tensor | None:
        """Return a layer's result by Newton steps, or ``None`` if they do not suit it."""
        check_current(self.spec)
        x = direct.minimiser(evaluator := self.evaluator(), self.start.x, eps)
        if x is not None:
            self._check_layer(evaluator, x.detach())
        return x

    def approximate(self, iterations: int) -> Tensor:
        """Return a layer's result after so many gradients. Nothing is tried or checked."""
        self.capabilities = Capabilities(self.spec.samples.dtype)
        return fixed_work.approximate(self.evaluator(), self.start.x, iterations)

    def differentiable(self, solution: Solution) -> Tensor:
        """Return x with a graph to all that it depends on."""
        self._check_layer(evaluator := self.evaluator(), solution.x)
        return implicit.with_graph(evaluator, solution)

    def _check_layer(self, evaluator: Evaluator, x: Tensor) -> None:
        if not self.sound and self.spec.mu is not None:  # Else the probe has.
            with evaluator.phase("adjoint"):
                check_hessian(evaluator, x)
        self.sound = True

    # What may be wrong with a solution.

    def check(self, solution: Solution) -> None:
        """Raise if the interval rests on something that is not true of the user's functions."""
        evaluator = self.evaluator()
        with evaluator.phase("lower"):
            check_solution(evaluator, solution)
            check_widening(evaluator, solution.x)
            check_independent(evaluator, solution.x)

    def fingerprint(self, x: Tensor, whole: bool, wide: bool = False) -> Tensor:
        """Return numbers that differ if the functions or their data do, in a sample or in all."""
        evaluator = self.evaluator()
        with evaluator.phase("lower"):
            return fingerprint(evaluator, x, whole, wide or whole)

    def snapshot(self, solution: Solution, expected: Snapshot | None = None) -> Snapshot:
        """Return the values of the parameters. Raise if they are not the ``expected`` ones."""
        evaluator = self.evaluator()
        with evaluator.phase("lower"):
            now = snapshot(evaluator, solution.x)
            if expected is not None:
                check_unmoved(expected, now)
        return now

    def matches(self, solution: Solution, whole: bool, expected: Tensor) -> bool:
        """Whether this problem has the ``expected`` fingerprint, on every rank."""
        samples = self.spec.samples
        if samples.ranks.max(solution.x.shape != samples.shape)[0]:
            return False
        found = self.fingerprint(solution.x, whole)
        return not samples.ranks.max(not same_values(found, expected, found.dtype))[0]

    def search_curvature(self, solution: Solution) -> None:
        """Raise :class:`CurvatureError` if a search finds less curvature than ``mu``."""
        self.start = diagnosis.search_curvature(self.evaluator(), self.start, solution)

    def zeroing(self, solution: Solution) -> float | None:
        """If the ℓ₁ term holds all its entries at zero, return the factor on it that frees one."""
        return diagnosis.zeroing(self.evaluator(), solution)

    def shortfall(self, solution: Solution, only_faults: bool = False) -> str | None:
        """Say what keeps a solve from a finer accuracy, unless it is only float64's rounding.

        With ``only_faults``, the rounding of a narrower type does not count either.
        """
        return diagnosis.shortfall(self.evaluator(), solution, only_faults)
