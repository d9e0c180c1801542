"""Trying the user's functions once, to see how they may be called."""

import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.energy import overrides, prepared_for
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.findings import Findings
from maid_torch.lower.probing.batch import ProbeBatch, alike
from maid_torch.lower.probing.consistency import check_independent, widening_fault
from maid_torch.lower.probing.cost import with_costs
from maid_torch.lower.probing.derivative_checks import check_gradients, check_hessian
from maid_torch.lower.probing.separability import MISFITS, splits
from maid_torch.lower.probing.terms import check_prox
from maid_torch.lower.start import WarmStart
from maid_torch.lower.statement import Statement
from maid_torch.runtime import prepared
from maid_torch.runtime.precision import Float64
from maid_torch.runtime.work import Meter

_DRAWS = 30  # Two draws of a mild dropout can be the same.


def probe(statement: Statement, start: WarmStart, meter: Meter) -> Findings:
    """Learn how the functions may be called, and check them."""
    findings = Findings(statement.samples.dtype)
    while True:
        try:
            return _tried(statement, findings, start, meter)
        except RuntimeError as error:
            if "requires grad" in str(error):
                raise ValueError(
                    f"`lower` and `upper` must be differentiable by autograd, in PyTorch: {error} "
                    "That would cut the graph, so write the step with tensors."
                ) from error
            if "nference tensor" in str(error) and not findings.inference:
                findings = replace(findings, inference=True)
            elif re.search("BFloat16|Half", str(error)) and not findings.halves:
                findings = replace(findings, halves=True)
            elif "allow_tf32" in str(error) and not findings.cudnn_flags:
                findings = replace(findings, cudnn_flags=True)
            else:
                raise


def _tried(statement: Statement, findings: Findings, start: WarmStart, meter: Meter) -> Findings:
    inference, x = torch.is_inference_mode_enabled(), start.x

    def following(findings: Findings) -> Evaluator:
        findings = replace(findings, inference=findings.inference or inference)
        return Evaluator(statement, findings, start.chunk_size, meter)

    with following(findings).phase("lower"):
        findings = _calling_rules(following(findings), findings, x)
        _check_deterministic(evaluator := following(findings), x)
        if fault := widening_fault(evaluator, ProbeBatch.near(evaluator, x).x):
            _warn_narrow(fault, statement.samples.dtype)
            findings = replace(findings, widest=statement.samples.dtype, widens=False)
        if findings.separable and len(x) > 1:
            functions = statement.plain_lower, statement.upper
            separable = all(splits(following(findings), x, function) for function in functions)
            findings = replace(findings, separable=separable)
        findings = with_costs(following(findings), findings, x)
        check_independent(following(findings), x)
        check_gradients(following(findings), x)
        check_prox(following(findings), x)
        if statement.mu is None:  # Then even a solve needs the Hessian.
            check_hessian(following(findings), x)
        prepared.forget()  # It was computed by rules that may have changed since.
    return findings


def _warn_narrow(reason: str, dtype: torch.dtype) -> None:
    warnings.warn(
        f"The problem does not run in float64 ({reason}), so it stays in {dtype}. Pass "
        "use_float64=False to silence this.",
        stacklevel=2,
    )


def _calling_rules(evaluator: Evaluator, findings: Findings, x: Tensor) -> Findings:
    """Add to ``findings`` whether the functions run on one sample, and in float64."""
    statement, samples = evaluator.statement, evaluator.samples

    def evaluate(count: int, dtype: torch.dtype, mode: Float64 | None = None) -> None:
        span = slice(0, count)
        point, data = x[span].to(samples.device, dtype), samples.data_of(span)
        with mode or nullcontext(), evaluator.arithmetic(dtype):
            ours, theirs = (
                prepared_for(count, energy.prepare, *data) if overrides(energy, "prepare") else data
                for energy in (statement.lower, statement.upper)
            )
            statement.plain_lower(point, *ours)
            statement.lower.gradient(point, *ours)
            statement.upper.gradient(point, *theirs)
            for constant in (statement.mu, statement.upper_lipschitz, statement.penalty):
                if callable(constant):
                    constant()
            if statement.term is not None:
                statement.term.numbers()

    separable = bool(samples.data)  # Without data, they close over the whole batch.
    if separable:
        try:
            evaluate(1, samples.dtype)
        except MISFITS:
            separable = False  # They close over something with a value for each sample.
    if not separable:
        evaluate(samples.count, samples.dtype)
    findings = replace(findings, separable=separable)
    if not statement.use_float64 or samples.device.type == "mps":
        return findings
    try:
        evaluate(1 if separable else samples.count, torch.float64, mode := Float64())
    except RuntimeError as error:
        if not re.search("double|float|dtype", str(error), re.IGNORECASE):
            raise
        _warn_narrow(str(error), samples.dtype)
        return findings
    narrow = torch.float32 in {tensor.real.dtype for tensor in (x, *samples.data)}
    return replace(findings, widest=torch.float64, widens=mode.widened or narrow)


def _random_state(device: torch.device) -> Tensor:
    states = [torch.get_rng_state()]
    if device.type in ("cuda", "mps"):
        states.append(getattr(torch, device.type).get_rng_state(device))
    return torch.cat(states)


def _check_deterministic(evaluator: Evaluator, x: Tensor) -> None:
    statement, batch = evaluator.statement, ProbeBatch.near(evaluator, x)
    calls: dict[str, Callable[[], Tensor]] = {
        "lower": lambda: batch.call(statement.plain_lower, batch.x),
        "upper": lambda: batch.call(statement.upper, batch.x),
        "penalty": lambda: evaluator.constant(statement.penalty),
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
