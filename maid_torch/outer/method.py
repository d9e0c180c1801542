"""What a method is: something that takes one step."""

from abc import ABC, abstractmethod

from maid_torch.outer.accuracy import Accuracy
from maid_torch.outer.line_search import Step
from maid_torch.outer.objective import Objective
from maid_torch.outer.settings import Settings


class Method(ABC):
    """Takes one step from ``objective.current``, or raises :class:`Finished`."""

    def __init__(self, objective: Objective, settings: Settings, accuracy: Accuracy) -> None:
        self.objective, self.settings, self.accuracy = objective, settings, accuracy
        self.state = objective.state

    @property
    def delta(self) -> float:
        return self.accuracy.delta

    @property
    def gradient_norm(self) -> float:
        return self.accuracy.gradient_norm

    @abstractmethod
    def step(self) -> Step:
        """Find a step, and leave in the state what the next one needs."""

    def hand_on(self, step: Step) -> None:
        """Note the hypergradient that led to ``step``, and relax ε."""
        state = self.state
        state.previous = self.objective.current.theta, self.objective.z
        state.steps += 1
        sizes = self.objective.z.abs()
        state.peaks = sizes if state.peaks is None else state.peaks.maximum(sizes)
        if state.first_loss is None:
            state.first_loss = self.objective.current.solution.loss
        state.steepest = max(state.steepest, self.gradient_norm)
        # Never ask for more than the new point has, so that the next step starts without a solve.
        state.eps = self.settings.accuracy_growth * max(self.accuracy.eps, step.point.solution.eps)
