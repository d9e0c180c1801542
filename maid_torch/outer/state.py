"""All that an optimizer carries from step to step, and the methods that take the steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from maid_torch.outer.line_search import Outcome
from maid_torch.outer.methods import paper
from maid_torch.outer.methods.directions import Memory
from maid_torch.outer.methods.quasi_newton import QuasiNewton, QuasiNewtonState
from maid_torch.outer.methods.rounds import Rounds, RoundState
from maid_torch.outer.objective import Bookmark, Calibration, Objective, Pause
from maid_torch.outer.parameters import Parameters
from maid_torch.outer.progress import Finished, Progress, Status
from maid_torch.outer.settings import Settings
from maid_torch.runtime.work import announce


@dataclass(frozen=True, eq=False)
class State:
    """The shared values and each method's own. A step that fails leaves the old ones in place."""

    progress: Progress
    layout: tuple[int, ...] = ()  # which parameters the vectors describe
    calibration: Calibration = Calibration()
    full_batch: QuasiNewtonState = QuasiNewtonState()
    minibatch: RoundState = RoundState()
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


Method = Callable[[Objective, Settings, State], tuple[Outcome, State]]
"""Takes one step from ``objective.current``, or says why there is none."""


@dataclass(frozen=True)
class DefaultMethod:
    """Minibatch rounds for as long as they pay, and then quasi-Newton steps."""

    rounds: Rounds = Rounds()
    quasi_newton: QuasiNewton = QuasiNewton()

    def __call__(
        self, objective: Objective, settings: Settings, state: State
    ) -> tuple[Outcome, State]:
        units, full_batch = objective.parameters.units, state.full_batch
        outcome: Outcome | None
        outcome, progress, minibatch = self.rounds.step(
            objective, settings, state.progress, state.minibatch
        )
        if outcome is not None:
            full_batch = replace(full_batch, memory=Memory())
        elif objective.current.level.spec.stream:
            outcome = Finished(
                Status.SETTLED,
                "Rounds on the stream no longer lower the loss on the samples that prove them. "
                "More of those may show a further gain.",
            )
        else:
            announce("searching along the gradient of all samples")
            if (factors := objective.parameters.units / units).ne(1).any():  # by a failed round
                progress, full_batch = progress.rescaled(factors), full_batch.rescaled(factors)
            outcome, progress, full_batch = self.quasi_newton.step(
                objective, settings, progress, full_batch
            )
        return outcome, replace(
            state, progress=progress, full_batch=full_batch, minibatch=minibatch
        )


@dataclass(frozen=True)
class PlainMethod:
    """A method whose whole state is the shared :class:`Progress`."""

    step: Callable[[Objective, Settings, Progress], tuple[Outcome, Progress]]

    def __call__(
        self, objective: Objective, settings: Settings, state: State
    ) -> tuple[Outcome, State]:
        outcome, progress = self.step(objective, settings, state.progress)
        return outcome, replace(state, progress=progress)


METHODS: dict[str, Method] = {"lbfgs": DefaultMethod(), "gradient": PlainMethod(paper.step)}
"""By the name that the optimizer takes as ``direction``."""
