"""Imports point one way, and the lower level keeps its state to itself."""

import ast

import pytest
from runs import ROOT

# Each part may import those in later groups, and itself.
ORDER = [
    {"__main__"},
    {"cli"},
    {"experiments"},
    {"commands"},
    {"training", "deepinv", "baselines"},
    {"imaging"},
    {"optimizer", "problem"},
    {"outer"},
    {"lower"},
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
        inside = part in THROUGH_THE_INTERFACE and other == "lower" and name[2].islower()
        if upwards or inside:
            found.append(".".join(name))
    if part not in ("lower", "problem"):
        names = (getattr(node, "attr", None) for node in ast.walk(ast.parse(source)))
        found += [name for name in names if name in ("_certificate", "_levels")]
    return found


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
        ("outer", "from maid_torch.lower.levels import Levels"),
        ("baselines", "solution._certificate.levels.x = x"),
    ],
)
def test_the_check_sees_each_kind_of_fault(part, source):
    assert faults(part, source)


@pytest.mark.parametrize("path", sorted((ROOT / "problems").glob("*.py")), ids=lambda p: p.name)
def test_problem_files_use_the_public_interface(path):
    assert all(len(name) <= 3 for name in imported(path.read_text()))
