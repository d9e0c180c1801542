"""Imports point one way, and the lower level keeps its state to itself."""

import ast
import re

import pytest
from known import Smoothing
from runs import ROOT

import maid_torch
from maid_torch import lower
from maid_torch.lower.composite import KINDS

# Each part may import those in later groups, and itself.
ORDER = [
    {"__main__"},
    {"cli"},
    {"experiments"},
    {"commands"},
    {"training", "estimators", "deepinv", "baselines"},
    {"imaging"},
    {"layer"},
    {"optimizer", "problem"},
    {"outer"},
    {"stochastic"},
    {"lower"},
    {"terms"},
    {"solvers", "runtime"},
]
RANK = {part: rank for rank, group in enumerate(ORDER) for part in group}
THROUGH_THE_INTERFACE = {"outer", "optimizer", "baselines", "experiments"}
PACKAGE = ROOT / "maid_torch"
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def imported(source):
    """Yield the full name of all that a source imports from the package, wherever it does so."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}".split(".") for alias in node.names)
            yield from (name for name in names if name[0] == "maid_torch")


def faults(part, source):
    found = []
    for name in imported(source):
        other = name[1] if len(name) > 1 else ""
        upwards = other != part and RANK.get(other, -1) <= RANK[part]
        if part == "estimators":  # They use the public interface, and the loop of every run.
            upwards = other not in (part, *maid_torch.__all__) and name[1:3] != ["outer", "driver"]
        inside = part in THROUGH_THE_INTERFACE and other == "lower" and name[2] not in lower.__all__
        if upwards or inside:
            found.append(".".join(name))
    if part in THROUGH_THE_INTERFACE:
        nodes = list(ast.walk(ast.parse(source)))
        methods = {node.func for node in nodes if isinstance(node, ast.Call)}  # as a thread's
        names = (getattr(node, "attr", None) for node in nodes if node not in methods)
        found += [name for name in names if name in ("_source", "_level", "start")]
    return found


@pytest.mark.slow
def test_no_module_reaches_where_it_should_not():
    found = {
        str(path): faults(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), path.read_text())
        for path in SOURCES
    }
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("part", "source"),
    [
        ("lower", "from maid_torch.outer.state import State"),
        ("solvers", "def f():\n    import maid_torch.runtime.work"),
        ("imaging", "from maid_torch import training"),
        ("lower", "from maid_torch import MAIDOptimizer"),
        ("outer", "from maid_torch.lower.solution import WarmStart"),
        ("baselines", "level.start = start"),
    ],
)
def test_the_check_sees_each_kind_of_fault(part, source):
    assert faults(part, source)


def test_the_lower_levels_folders_import_one_way():
    order = ["energy", "variables", "spec", "solution", "serialization", "evaluation", "composite"]
    order += ["solve", "probing", "bounds", "gradient", "level", "result", "__init__"]
    for path in (PACKAGE / "lower").rglob("*.py"):
        part = path.relative_to(PACKAGE / "lower").parts[0].removesuffix(".py")
        used = {name[2] for name in imported(path.read_text()) if name[1] == "lower"}
        assert used <= set(order[: order.index(part) + 1]), path


def test_only_the_composite_knows_the_kinds_of_term():
    kinds = [kind.__name__ for kind in KINDS]
    outside = [path for path in SOURCES if path.parent.name != "composite"]
    assert [
        p.name for p in outside if re.search("|".join([*kinds, r"\.summands"]), p.read_text())
    ] == []


def test_only_the_driver_loops_over_steps():
    looping = re.compile(r"^(?! *(>>>|\.\.\.)).*optimizer\.step\(", re.MULTILINE)
    assert [path.name for path in SOURCES if looping.search(path.read_text())] == ["driver.py"]


def test_what_the_levels_hand_around_is_frozen():
    decorators = [
        ast.unparse(decorator)
        for path in (*(PACKAGE / "lower").rglob("*.py"), *(PACKAGE / "outer").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
        for decorator in node.decorator_list
    ]
    assert len(decorators) > 15
    assert all("frozen=True" in decorator for decorator in decorators)


def test_a_solution_shows_only_what_the_reference_lists():
    names = {name for name in dir(Smoothing().problem().solve(1.0)) if not name.startswith("_")}
    assert names == {
        "x",
        "eps",
        "loss",
        "loss_lower",
        "loss_upper",
        "proved",
        "converged",
        "status",
    }


@pytest.mark.parametrize("path", sorted((ROOT / "problems").glob("*.py")), ids=lambda p: p.name)
def test_problem_files_use_the_public_interface(path):
    assert all(len(name) <= 3 for name in imported(path.read_text()))
