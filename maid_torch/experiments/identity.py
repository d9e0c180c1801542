"""What must be the same for an earlier run to count: its code, its data and its options."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maid_torch.outer.parameters import Parameters
from maid_torch.runtime.version import __version__
from maid_torch.training.task import Task

_NUDGE = 0.01  # A first guess and first parameters often make some term vanish.


def digest(*parts: object) -> str:
    return hashlib.sha256(repr((__version__, parts)).encode()).hexdigest()[:12]


def of_code(path: Path, methods: bool) -> str:
    """Identify a file that has been run, and its neighbours that were imported.

    Without ``methods``, leave out ``METHODS`` and the functions that nothing else uses. Work on a
    method then does not make its rivals run again.
    """
    statements = ast.parse(path.read_bytes()).body
    kept = statements if methods else _without_methods(statements)
    return digest(*map(ast.dump, kept), *(file.read_bytes() for file in _neighbours(path)))


def of_data(task: Task, options: Mapping[str, Any], out: Path) -> str:
    """Identify the samples, the start, the files that the options name, and the functions.

    The functions' values near the start show the data that they close over.
    """
    parameters, x = Parameters(task.parameter_groups()), task.problem.state_dict()["x"]
    theta, generator = parameters.read(), torch.Generator().manual_seed(0)

    def nudged(values: Tensor) -> Tensor:
        noise = torch.rand(values.shape, generator=generator, device="cpu").to(values)
        return values + _NUDGE * noise * (values.abs().mean().item() or 1.0)

    values = [task.problem.values_at(x)]
    with parameters.set_to(parameters.project(nudged(theta))):
        values += [task.problem.values_at(point) for point in (x, nudged(x[:1]).expand_as(x))]
    tensors = theta, parameters.low, parameters.high, x, *task.problem.samples.data, *task.data
    # Ten digits do not depend on the order of a sum.
    rounded = [f"{value:.10g}" for value in torch.cat(values).tolist()]
    return digest(*map(_of_tensor, tensors), rounded, list(_files(options.values(), out)))


def _of_tensor(tensor: Tensor) -> str:
    values = tensor.detach().to_dense().cpu().resolve_conj().flatten().contiguous()
    return hashlib.sha256(values.view(torch.uint8).numpy().data).hexdigest()


def _files(values: Iterable[Any], out: Path) -> Iterator[tuple[str, int, int]]:
    """They may hold more than the problem shows, such as the test images."""
    named = (Path(value) for value in values if isinstance(value, str | Path) and value)
    for root in named:
        for path in sorted([root, *root.rglob("*")]) if root.exists() else ():
            if path.is_file() and out.resolve() not in path.resolve().parents:
                yield path.name, path.stat().st_size, path.stat().st_mtime_ns


def _without_methods(statements: list[ast.stmt]) -> list[ast.stmt]:
    def names(nodes: Iterable[ast.AST]) -> set[str]:
        return {n.id for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)}

    def is_used(statement: ast.stmt) -> bool:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            return statement.name in used or bool(statement.decorator_list)
        return not isinstance(statement, ast.Assign) or names(statement.targets) != {"METHODS"}

    used = {"build", "Config"}
    while not (found := names(s for s in statements if is_used(s))) <= used:
        used |= found
    return list(filter(is_used, statements))


def _neighbours(path: Path) -> list[Path]:
    folder, found = path.resolve().parent, []
    for name, module in list(sys.modules.items()):
        package, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        if file and package != "maid_torch":
            inside = Path(file).is_relative_to(folder / package)
            found += [Path(file)] * (inside or Path(file) == folder / f"{package}.py")
    return sorted(found)
