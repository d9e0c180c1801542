"""An optimizer's stored state. Only this file knows its keys, so the values may change freely."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import torch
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

VERSION = 5

# What earlier versions lack, with values that mean what they did.
_SINCE_2: dict[str, Any] = dict.fromkeys(("units", "peaks", "straight", "first_loss", "adam"))
_SINCE_2 |= {"steps": 0, "surveyed": 0, "crawl": 0, "rounds_over": False, "wary": False}
_SINCE_3: dict[str, Any] = {"way": None, "pause": None}
_PLAN = "rate", "length", "drawn", "strikes", "decrease", "gradients", "proof", "fall"  # of Plan
_RATES = "layers", "follows", "small", "limits", "factors"  # the fields of LearningRates


def saved(state: State) -> dict[str, Any]:
    """Return ``state`` as one flat mapping."""
    progress, calibration, trajectory = (
        state.progress,
        state.calibration,
        state.minibatch.trajectory,
    )
    memory, gradients, plan = (
        state.full_batch.memory,
        state.full_batch.gradients,
        state.minibatch.plan,
    )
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
    """Rebuild a state of any version, wherever loading has put its tensors."""
    s = _on_cpu(_SINCE_2 | _SINCE_3 | dict(stored))
    minibatch = rounds.RoundState(over=s["rounds_over"])
    if adam := s["adam"]:
        plan = Plan(
            **{
                name: adam[key]
                for key, name in zip(_PLAN, Plan.__annotations__, strict=True)
                if key in adam
            }
        )
        trajectory = s["way"] and _trajectory(s["way"], plan, s["pause"]["numbers"]["loss"])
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
    mean, square, steps = stored["mean"], stored["square"], stored["steps"]
    if "paces" in stored:
        rates = stored["paces"] and LearningRates(*(stored["paces"][key] for key in _RATES))
        return Moments(mean, square, steps, rates)
    if mean is None:
        return Moments()
    # Before version 4 the means started from zero, and had these β.
    return Moments(mean / (1 - 0.5**steps), square / (1 - 0.95**steps), steps)


def _saved_trajectory(trajectory: Trajectory) -> dict[str, Any]:
    stored, lag = dict(vars(trajectory)), trajectory.lag
    stored["kept"], stored["unread"] = stored.pop("averaged"), ()
    stored["lag"] = None if lag is None else torch.tensor(lag, dtype=torch.float64, device="cpu")
    return dict(_on_cpu(stored | {"moments": _saved_moments(trajectory.moments)}))


def _trajectory(stored: dict[str, Any], plan: Plan, first_loss: float) -> Trajectory:
    done = stored["done"]
    if "sums" not in stored:
        # A round of a fixed length held its means, each divided by the count it would reach.
        whole, kept = plan.length - plan.length // 2, max(0, done - plan.length // 2)
        stored = stored | {
            "sums": torch.stack([whole * stored["average"], stored["z_sum"], stored["travelled"]]),
            "length": plan.length,
            "kept": kept,
            "losses": (stored["loss"] * whole / (kept or 1),) * kept,
        }
    losses = *stored["losses"], *map(float, stored.get("unread", ()))
    return Trajectory(
        stored["theta"],
        _moments(stored["moments"]),
        stored["halfway"],
        stored["sums"],
        done,
        stored["length"],
        stored["kept"],
        (first_loss,) * (done - len(losses)) + losses,  # Those that were not kept gained nothing.
        None if stored.get("lag") is None else float(stored["lag"]),
        stored.get("gradients", 0),
        stored.get("work", 0.0),
    )


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _on_cpu(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_on_cpu, value))
    return value.cpu() if isinstance(value, Tensor) else value
