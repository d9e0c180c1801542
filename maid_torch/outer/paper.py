"""Algorithms 1 and 2 of the paper."""

from torch import Tensor

from maid_torch.outer.line_search import Step, backtrack, longest
from maid_torch.outer.method import Method
from maid_torch.outer.state import Finished, Status
from maid_torch.outer.stopping import MAX_ROUNDS, last_search, limit, nearby_slope, tolerance

# After this many failed searches, or rounds of Algorithm 2, ν̲ is raised to a growing power, so that
# a hopeless case reaches the precision limit promptly.
_PLAIN_SEARCHES = 2
_PLAIN_ROUNDS = 9


class PaperMethod(Method):
    """Inexact gradient descent, with the step size and the accuracies found by backtracking."""

    def step(self) -> Step:
        self.objective.refine(self.accuracy.eps)
        step = self.gradient_step(self.state.step_size)
        self.hand_on(step)
        self.state.delta = self.settings.accuracy_growth * self.accuracy.delta
        return step

    def gradient_step(self, first_size: float | None) -> Step:
        """Algorithm 1: search along −z, and raise the accuracy until a search succeeds."""
        objective, settings, state = self.objective, self.settings, self.state
        for failures in range(MAX_ROUNDS):
            z, omega = self.inexact_gradient()
            size = first_size or longest(z, objective, settings)
            trials = settings.max_backtracks + failures
            step = backtrack(objective, settings, z, z, size, trials, self.accuracy.eps)
            if step is None and objective.current.exhausted:
                step = last_search(objective, settings, z, omega)
            if step is not None:
                state.step_size = settings.step_growth * step.size
                return step
            state.steepest = state.steepest or nearby_slope(objective, settings, z)
            self.accuracy.tighten(settings.accuracy_shrink ** max(1, failures - _PLAIN_SEARCHES))
        raise limit(objective)

    def inexact_gradient(self) -> tuple[Tensor, float]:
        """Algorithm 2: raise the accuracy until the error bound ω shows that −z leads downhill."""
        objective, settings, accuracy = self.objective, self.settings, self.accuracy
        for rounds in range(MAX_ROUNDS):
            objective.refine(accuracy.eps)
            here = objective.current
            if here.exhausted:
                finest = here.solution.adjoint_accuracy(here.solution.eps, loose=False)
                accuracy.delta = min(accuracy.delta, finest)
            z, omega = accuracy.gradient(), objective.error_bound()
            if self.gradient_norm + omega <= tolerance(objective, settings):
                raise Finished(Status.CONVERGED)
            if omega <= (1 - settings.descent_margin) * self.gradient_norm or here.exhausted:
                break
            shrink = accuracy.useful_shrink(settings.accuracy_shrink, omega)
            accuracy.tighten(shrink ** max(1, rounds - _PLAIN_ROUNDS))
        return z, omega
