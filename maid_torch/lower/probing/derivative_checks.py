"""Checks that the derivatives of a user's functions are those of their values.

Autograd takes a graph that is cut for a derivative of zero, and a certificate would then be false.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from maid_torch.lower.composite import kind_of
from maid_torch.lower.energy import Energy
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch
from maid_torch.lower.probing.finite_differences import disagrees
from maid_torch.lower.solution import Solution
from maid_torch.lower.spec import Hyperparameters
from maid_torch.runtime.ranks import Ranks

_HARMLESS = 1e-4  # A minimiser that is off by this part of its norm is not worth an error.

_CUT = (
    "Autograd's graph is probably cut: by `detach`, `.data`, `.item()`, NumPy, `torch.no_grad()` "
    "or `torch.tensor(...)`"
)
_CUT_IN_X = (
    f"{_CUT}, or by copying x into a module, as `vector_to_parameters` does. To use x as a "
    "module's weights, call `torch.func.functional_call`."
)
_CUT_IN_THETA = f"{_CUT}. Or a value was derived from the parameters outside it: compute it inside."
_ONCE_DIFFERENTIABLE = (
    "It must be twice differentiable by autograd. A custom `Function` needs a `backward` made of "
    "differentiable operations, without `once_differentiable`, and some operators have no second "
    "derivative."
)


def check_gradients(evaluator: Evaluator, x: Tensor) -> None:
    """Test the gradients in x of both functions, near the first guess."""
    batch = ProbeBatch.near(evaluator, x)
    _check_gradient(batch, evaluator.spec.lower, "lower")
    _check_gradient(batch, evaluator.spec.upper, "upper")


def check_solution(evaluator: Evaluator, solution: Solution) -> None:
    """Test the gradient of ``lower`` at a solution, where even a small missing term stands out."""
    batch = ProbeBatch.at(evaluator, solution.x)
    harmless = solution.mu * max(solution.eps, _HARMLESS * batch.x.norm().item())
    _check_gradient(batch, evaluator.spec.lower, "lower", harmless)


def _check_gradient(batch: ProbeBatch, energy: Energy, name: str, negligible: float = 0.0) -> None:
    def function(x: Tensor) -> tuple[float, Tensor]:
        return batch.call(energy, x).sum().item(), batch.call(energy.gradient, x)

    x, direction = batch.x, batch.direction()
    if disagrees(function, x, direction, x.dtype, negligible=negligible):
        cause = _own(energy, "gradient") or _CUT_IN_X
        raise ValueError(f"The gradient of `{name}` in x does not match its values. {cause}")


def check_hessian(evaluator: Evaluator, x: Tensor) -> None:
    """Test the Hessian of ``lower`` against its gradient, near ``x``."""
    batch, lower = ProbeBatch.near(evaluator, x), evaluator.spec.lower
    w = batch.noise(batch.x)

    def bend(x: Tensor) -> tuple[float, Tensor]:
        slope = (batch.call(lower.gradient, x) * w).sum().item()
        return slope, batch.call(lambda x, *data: lower.hessian(x, *data)(w), x)

    with _second_derivative():
        if disagrees(bend, batch.x, batch.direction(), batch.x.dtype):
            cause = _own(lower, "hessian") or _ONCE_DIFFERENTIABLE
            raise ValueError(f"The Hessian of `lower` in x does not match its gradient. {cause}")


def check_second_derivatives(evaluator: Evaluator, x: Tensor, parameters: Hyperparameters) -> None:
    """Test all that a hypergradient uses beyond the gradients in x."""
    _check_not_replicated(evaluator.samples.ranks, parameters)
    if (spec := evaluator.spec).mu is not None:  # Else the probe has.
        check_hessian(evaluator, x)
    batch, lower = ProbeBatch.near(evaluator, x), spec.lower
    x, w = batch.x, batch.noise(batch.x)

    def slope(x: Tensor) -> float:
        return (batch.call(lower.gradient, x) * w).sum().item()

    with _second_derivative():
        if _wrong_in_theta(batch, parameters, lambda: batch.call(lower.slope, x, w), slope):
            cause = _own(lower, "slope") or f"{_CUT_IN_THETA} {_ONCE_DIFFERENTIABLE}"
            raise ValueError(
                f"The derivative of `lower` in the parameters does not match its gradient. {cause}"
            )
    scalars = {"upper": lambda: batch.call(spec.upper, x).sum()}
    if spec.penalty is not None:
        scalars["penalty"] = lambda: evaluator.constant(spec.penalty)

    def weighted(values: Callable[[], Tensor]) -> Callable[[], Tensor]:
        return lambda: batch.call(lambda *_: values()[batch.span] * w.reshape(len(w), -1)).sum()

    of_terms = kind_of(evaluator).term_values(evaluator)
    scalars |= {name: weighted(values) for name, values in of_terms.items()}
    for name, scalar in scalars.items():
        if _wrong_in_theta(batch, parameters, scalar):
            raise ValueError(
                f"The derivative of `{name}` in the parameters does not match its values. "
                f"{_CUT_IN_THETA}"
            )


def _wrong_in_theta(
    batch: ProbeBatch,
    parameters: Hyperparameters,
    scalar: Callable[[], Tensor],
    value: Callable[[Tensor], float] | None = None,
) -> bool:
    """Test the derivative of ``scalar`` against its own values, or against ``value(x)``."""

    def function(theta: Tensor) -> tuple[float, Tensor]:
        parameters.write(theta)
        with torch.enable_grad():
            gradient = parameters.gradient(result := scalar())
        number = result.item() if value is None else value(batch.x)
        return number, torch.zeros_like(theta) if gradient is None else gradient

    theta = parameters.read()
    direction = batch.noise(theta) * theta.abs().where(theta != 0, 1.0)
    blocked = parameters.project(theta + direction / 4) == theta
    direction = torch.where(blocked, -direction, direction)
    try:
        function(theta)  # A graph that was built outside the function fails at its second use.
        return disagrees(function, theta, direction, batch.x.dtype, project=parameters.project)
    finally:
        parameters.write(theta)


def _own(energy: Energy, method: str) -> str | None:
    """Blame a closed form, if the energy has one."""
    if getattr(type(energy), method) is getattr(Energy, method):
        return None
    return f"Check `{type(energy).__name__}.{method}`. `closed_form=False` uses autograd's."


@contextmanager
def _second_derivative() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not any(text in str(error) for text in ("not implemented", "twice", "double back")):
            raise
        raise ValueError(
            f"`lower` has no second derivative ({error}). {_ONCE_DIFFERENTIABLE}"
        ) from error


def _check_not_replicated(ranks: Ranks, parameters: Hyperparameters) -> None:
    """DistributedDataParallel averages what ``backward`` leaves in ``.grad``. We use neither."""
    several = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    if not several or ranks.group is not None:
        return
    ours = set(map(id, parameters.tensors))
    for item in gc.get_objects():  # The functions may call the wrapped module, and not the wrapper.
        if (
            issubclass(type(item), torch.nn.parallel.DistributedDataParallel)
            and not ours.isdisjoint(map(id, item.parameters()))
            and dist.get_world_size(item.process_group) > 1
        ):
            raise ValueError(
                "The parameters belong to a module in DistributedDataParallel, but the problem "
                "has no `process_group`, so each rank would learn its own weights. Pass "
                "`process_group=torch.distributed.group.WORLD` to BilevelProblem."
            )
