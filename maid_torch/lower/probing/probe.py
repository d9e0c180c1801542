"""Trying the user's functions once, to see how they may be called."""

import math
import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.composite import kind_of
from maid_torch.lower.energy import MISFITS, overrides, prepared_for
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch, alike
from maid_torch.lower.probing.consistency import check_independent, widening_fault
from maid_torch.lower.probing.cost import with_costs
from maid_torch.lower.probing.derivative_checks import check_gradients, check_hessian
from maid_torch.lower.probing.separability import splits
from maid_torch.lower.probing.terms import check_prox
from maid_torch.lower.solution import WarmStart
from maid_torch.lower.spec import Capabilities, ProblemSpec
from maid_torch.runtime import prepared
from maid_torch.runtime.precision import Float64
from maid_torch.runtime.work import Meter

_DRAWS = 30  # Two draws of a mild dropout can be the same.


def probe(spec: ProblemSpec, start: WarmStart, meter: Meter) -> Capabilities:
    """Learn how the functions may be called, and check them."""
    capabilities = Capabilities(spec.samples.dtype)
    while True:
        try:
            return _tried(spec, capabilities, start, meter)
        except RuntimeError as error:
            if "requires grad" in str(error):
                raise ValueError(
                    f"`lower` and `upper` must be differentiable by autograd, in PyTorch: {error} "
                    "That would cut the graph, so write the step with tensors."
                ) from error
            if "nference tensor" in str(error) and not capabilities.inference:
                capabilities = replace(capabilities, inference=True)
            elif re.search("BFloat16|Half", str(error)) and not capabilities.halves:
                capabilities = replace(capabilities, halves=True)
            elif "allow_tf32" in str(error) and not capabilities.cudnn_flags:
                capabilities = replace(capabilities, cudnn_flags=True)
            else:
                raise


def _tried(
    spec: ProblemSpec, capabilities: Capabilities, start: WarmStart, meter: Meter
) -> Capabilities:
    inference, x = torch.is_inference_mode_enabled(), start.x

    def following(capabilities: Capabilities) -> Evaluator:
        capabilities = replace(capabilities, inference=capabilities.inference or inference)
        return Evaluator(spec, capabilities, start.chunk_size, meter)

    with following(capabilities).phase("lower"):
        capabilities = _calling_rules(following(capabilities), capabilities, x)
        _check_deterministic(evaluator := following(capabilities), x)
        if fault := widening_fault(evaluator, ProbeBatch.near(evaluator, x).x):
            _warn_narrow(fault, spec.samples.dtype)
            capabilities = replace(capabilities, widest=spec.samples.dtype, widens=False)
        if capabilities.separable and len(x) > 1:
            functions = spec.plain_lower, spec.upper, *kind_of(evaluator).energies(spec.terms)
            separable = all(splits(following(capabilities), x, function) for function in functions)
            capabilities = replace(capabilities, separable=separable)
        _warn_of_unused(following(capabilities))
        capabilities = with_costs(following(capabilities), capabilities, x)
        check_independent(following(capabilities), x)
        check_gradients(following(capabilities), x)
        check_prox(following(capabilities), x)
        if spec.mu is None:  # Then even a solve needs the Hessian.
            check_hessian(following(capabilities), x)
        prepared.forget()  # It was computed by rules that may have changed since.
    return capabilities


def _warn_of_unused(evaluator: Evaluator) -> None:
    spec = evaluator.spec
    if (spec.chunk_size or math.inf) < spec.samples.count and not evaluator.capabilities.separable:
        warnings.warn(
            "`chunk_size` has no effect, since the functions need all samples at once. Give each "
            "one's own as `data`.",
            stacklevel=2,
        )
    if spec.lower_lipschitz is not None and not kind_of(evaluator).uses_fista(spec.convex):
        warnings.warn("`lower_lipschitz` has no effect, since FISTA is not used.", stacklevel=2)


def _warn_narrow(reason: str, dtype: torch.dtype) -> None:
    warnings.warn(
        f"The problem does not run in float64 ({reason}), so it stays in {dtype}. Pass "
        "use_float64=False to silence this.",
        stacklevel=2,
    )


def _calling_rules(evaluator: Evaluator, capabilities: Capabilities, x: Tensor) -> Capabilities:
    """Add to ``capabilities`` whether the functions run on one sample, and in float64."""
    spec, samples = evaluator.spec, evaluator.samples

    def evaluate(count: int, dtype: torch.dtype, mode: Float64 | None = None) -> None:
        span = slice(0, count)
        point, data = x[span].to(samples.device, dtype), samples.data_of(span)
        with mode or nullcontext(), evaluator.arithmetic(dtype):
            ours, theirs = (
                prepared_for(count, energy.prepare, *data) if overrides(energy, "prepare") else data
                for energy in (spec.lower, spec.upper)
            )
            spec.plain_lower(point, *ours)
            spec.lower.gradient(point, *ours)
            spec.upper.gradient(point, *theirs)
            for energy in kind_of(evaluator).energies(spec.terms):
                energy(point, *data)
            for constant in (spec.mu, spec.upper_lipschitz, spec.penalty):
                if callable(constant):
                    constant()
            for values in kind_of(evaluator).term_values(evaluator).values():
                values()

    separable = bool(samples.data)  # Without data, they close over the whole batch.
    if separable:
        try:
            evaluate(1, samples.dtype)
        except MISFITS:
            separable = False  # They close over something with a value for each sample.
    if not separable:
        evaluate(samples.count, samples.dtype)
    capabilities = replace(capabilities, separable=separable)
    if not spec.use_float64 or samples.device.type == "mps":
        return capabilities
    try:
        evaluate(1 if separable else samples.count, torch.float64, mode := Float64())
    except RuntimeError as error:
        if not re.search("double|float|dtype", str(error), re.IGNORECASE):
            raise
        _warn_narrow(str(error), samples.dtype)
        return capabilities
    narrow = torch.float32 in {tensor.real.dtype for tensor in (x, *samples.data)}
    return replace(capabilities, widest=torch.float64, widens=mode.widened or narrow)


def _random_state(device: torch.device) -> Tensor:
    states = [torch.get_rng_state()]
    if device.type in ("cuda", "mps"):
        states.append(getattr(torch, device.type).get_rng_state(device))
    return torch.cat(states)


def _check_deterministic(evaluator: Evaluator, x: Tensor) -> None:
    spec, batch = evaluator.spec, ProbeBatch.near(evaluator, x)
    calls: dict[str, Callable[[], Tensor]] = {
        "lower": lambda: batch.call(spec.plain_lower, batch.x),
        "upper": lambda: batch.call(spec.upper, batch.x),
        "penalty": lambda: evaluator.constant(spec.penalty),
    }

    def afresh(call: Callable[[], Tensor]) -> Tensor:
        prepared.forget()  # What is kept would hide its random numbers.
        return call()

    for name, call in calls.items():
        state = _random_state(batch.x.device)
        first = afresh(call)
        draws = 1 if torch.equal(state, _random_state(batch.x.device)) else _DRAWS
        if not all(alike(first, afresh(call)) for _ in range(draws)):
            raise ValueError(
                f"`{name}` is not deterministic: it gave two values at one point. Call `.eval()` "
                "on modules with dropout, and draw random numbers once, outside the function."
            )
