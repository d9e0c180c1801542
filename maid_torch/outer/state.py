"""All that an optimizer carries from step to step, and which method takes the next."""

from dataclasses import dataclass, field, replace

import torch

from maid_torch.outer.line_search import Outcome
from maid_torch.outer.methods import paper, quasi_newton, rounds
from maid_torch.outer.methods.directions import Memory
from maid_torch.outer.objective import Bookmark, Calibration, Objective, Pause
from maid_torch.outer.parameters import Parameters
from maid_torch.outer.progress import Progress
from maid_torch.outer.settings import Settings
from maid_torch.runtime.work import announce


@dataclass(frozen=True, eq=False)
class State:
    """The shared values and each method's own. A step that fails leaves the old ones in place."""

    progress: Progress
    layout: tuple[int, ...] = ()  # which parameters the vectors describe
    calibration: Calibration = field(default_factory=Calibration)
    full_batch: quasi_newton.QuasiNewtonState = field(default_factory=quasi_newton.QuasiNewtonState)
    minibatch: rounds.RoundState = field(default_factory=rounds.RoundState)
    pause: Pause | None = None  # of a round that was stopped

    def fitted(self, parameters: Parameters) -> "State":
        """Return it without what no longer fits the trainable parameters."""
        if parameters.layout != self.layout:
            return State(
                Progress(self.progress.accuracy, self.progress.step_size), parameters.layout
            )
        if self.pause and not torch.equal(self.pause.theta, parameters.read()):
            return self.unpaused()
        return self

    def unpaused(self) -> "State":
        return replace(self, minibatch=replace(self.minibatch, trajectory=None), pause=None)

    def paused(self, bookmark: Bookmark) -> "State":
        """Return the state from which a round that was stopped goes on."""
        return replace(
            self, calibration=bookmark.calibration, minibatch=bookmark.state, pause=bookmark.pause
        )


def step(objective: Objective, settings: Settings, state: State) -> tuple[Outcome, State]:
    """Take the paper's step, or by default a round and once rounds are over a quasi-Newton step."""
    if settings.direction == "gradient":
        outcome, progress = paper.step(objective, settings, state.progress)
        return outcome, replace(state, progress=progress)
    units = objective.parameters.units
    taken, progress, minibatch = rounds.step(objective, settings, state.progress, state.minibatch)
    if taken is not None:
        full_batch = replace(state.full_batch, memory=Memory())
        return taken, replace(state, progress=progress, full_batch=full_batch, minibatch=minibatch)
    announce("searching along the gradient of all samples")
    full_batch = state.full_batch
    if (factors := objective.parameters.units / units).ne(1).any():  # A round that failed set them.
        progress, full_batch = progress.rescaled(factors), full_batch.rescaled(factors)
    outcome, progress, full_batch = quasi_newton.QuasiNewton().step(
        objective, settings, progress, full_batch
    )
    return outcome, replace(state, progress=progress, full_batch=full_batch, minibatch=minibatch)
