"""An optimizer's stored state. Its keys are fixed, so the values' own names may change freely."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from torch import Tensor

from maid_torch.lower import BoundEstimates
from maid_torch.outer.methods import quasi_newton, rounds
from maid_torch.outer.methods.directions import Memory
from maid_torch.outer.methods.scaling import GradientHistory
from maid_torch.outer.objective import Calibration, Pause
from maid_torch.outer.progress import Accuracy, Progress
from maid_torch.outer.state import State
from maid_torch.stochastic.learning_rates import LearningRates
from maid_torch.stochastic.plan import Plan
from maid_torch.stochastic.update import Moments, Trajectory

_PLAN = "rate", "length", "drawn", "strikes", "decrease", "gradients", "proof", "fall"  # of Plan
_RATES = "layers", "follows", "small", "limits", "factors"  # the fields of LearningRates


def saved(state: State) -> dict[str, Any]:
    """Return ``state`` as one flat mapping."""
    progress = state.progress
    calibration = state.calibration
    trajectory = state.minibatch.trajectory
    memory = state.full_batch.memory
    gradients = state.full_batch.gradients
    plan = state.minibatch.plan
    return {
        "layout": state.layout,
        "eps": progress.accuracy.eps or None,
        "delta": progress.accuracy.delta or None,
        "step_size": progress.step_size,
        "first_loss": progress.first_loss,
        "steepest": progress.steepest,
        "previous": progress.previous,
        "units": calibration.units,
        "constants": dict(calibration.estimates.constants),
        "power_vector": calibration.estimates.vector,
        "wary": calibration.low_curvature,
        "pairs": memory.pairs,
        "peaks": gradients.peaks,
        "straight": gradients.straight,
        "steps": gradients.steps,
        "surveyed": gradients.surveyed,
        "crawl": state.full_batch.kink_steps,
        "adam": plan
        and dict(zip(_PLAN, astuple(plan), strict=True)) | _saved_moments(state.minibatch.moments),
        "rounds_over": state.minibatch.over,
        "way": trajectory and _saved_trajectory(trajectory),
        "pause": state.pause and vars(state.pause),
    }


def loaded(stored: Mapping[str, Any]) -> State:
    """Rebuild a state, wherever loading has put its tensors."""
    s = _on_cpu(stored)
    minibatch = rounds.RoundState(over=s["rounds_over"])
    if adam := s["adam"]:
        plan, trajectory = Plan(*(adam[key] for key in _PLAN)), s["way"] and _trajectory(s["way"])
        minibatch = rounds.RoundState(plan, _moments(adam), trajectory=trajectory)
    accuracy = Accuracy(s["eps"] or 0.0, s["delta"] or 0.0)
    gradients = GradientHistory(s["peaks"], s["straight"], s["steps"], s["surveyed"])
    return State(
        Progress(accuracy, s["step_size"], s["first_loss"], s["steepest"], s["previous"]),
        s["layout"],
        Calibration(s["units"], BoundEstimates(s["constants"], s["power_vector"]), s["wary"]),
        quasi_newton.QuasiNewtonState(Memory(s["pairs"]), gradients, s["crawl"]),
        minibatch,
        s["pause"] and Pause(**s["pause"]),
    )


def _saved_moments(moments: Moments) -> dict[str, Any]:
    rates = moments.rates and dict(zip(_RATES, vars(moments.rates).values(), strict=True))
    stored = {"mean": moments.mean, "square": moments.square, "steps": moments.steps}
    return dict(_on_cpu(stored | {"paces": rates}))


def _moments(stored: Mapping[str, Any]) -> Moments:
    rates = LearningRates(*(stored["paces"][key] for key in _RATES))
    return Moments(stored["mean"], stored["square"], stored["steps"], rates)


def _saved_trajectory(trajectory: Trajectory) -> dict[str, Any]:
    stored = dict(vars(trajectory))
    stored["kept"] = stored.pop("averaged")
    return dict(_on_cpu(stored | {"moments": _saved_moments(trajectory.moments)}))


def _trajectory(stored: Mapping[str, Any]) -> Trajectory:
    fields = {"averaged" if key == "kept" else key: value for key, value in stored.items()}
    fields["moments"] = _moments(stored["moments"])
    return Trajectory(**fields)


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _on_cpu(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_on_cpu, value))
    return value.cpu() if isinstance(value, Tensor) else value
