import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch
from runs import ROOT, history

from maid_torch import BilevelProblem, MAIDOptimizer, argmin, reconstruct, restore
from maid_torch.experiments.command import run as reproduce

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page):
    """The examples of a page share their names, as in one session."""
    names = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    if optimizer := names.get("optimizer"):
        assert optimizer.history[-1]["loss_lower"] <= optimizer.history[0]["loss_upper"]


@pytest.mark.parametrize("module", ["", ".imaging", ".terms", ".estimators"])
def test_the_docstrings_examples_give_what_they_show(module):
    package, runner = importlib.import_module(f"maid_torch{module}"), doctest.DocTestRunner()
    for name in package.__all__:
        for example in doctest.DocTestFinder().find(getattr(package, name)):
            example.globs.setdefault("torch", torch)
            runner.run(example)
    assert runner.tries > 0 == runner.failures


def test_the_example_problem_file_trains_and_compares(command):
    Path("my_problem.py").write_text(examples(ROOT / "docs/own-problem.md")[-1])
    command("train", "my_problem.py", "--budget", 100, "--noise", 0.2)
    rows = history("runs/my_problem-1")
    assert rows[-1]["loss"] < rows[0]["loss"]
    assert "no built-in regularizer" in command(
        "evaluate", "runs/my_problem-1", "--data", ".", code=2
    )
    assert reproduce(["my_problem.py", "--out", "out", "--budget", "30"]) == 0
    assert "hoag-cubic" in Path("out/results.csv").read_text()


def test_the_readme_begins_by_training_and_then_testing():
    first, second, *_ = re.findall(r"```sh\n(.*?)\n```", PAGES[0].read_text(), re.DOTALL)
    assert first.endswith("pip install -e . && .venv/bin/python scripts/train_foe.py")
    assert second.endswith(".venv/bin/pytest")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_their_sections(page):
    for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not section or section in anchors(target)


def test_the_gallery_has_every_example_with_a_picture_and_a_time():
    sections = (ROOT / "docs/gallery.md").read_text().split("\n## ")[1:]
    shown = [re.search(r"examples/(\w+)\.py\) takes \d+ s.*!\[", s, re.DOTALL)[1] for s in sections]
    assert sorted(shown) == sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


def test_the_reference_lists_exactly_the_public_names():
    rows = re.findall(
        r"^\| `(maid_torch[.\w]*)` \| (.*)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE
    )
    assert len(rows) == 7
    for module, names in rows:
        assert set(re.findall(r"`(\w+)`", names)) == set(importlib.import_module(module).__all__)


@pytest.mark.parametrize("function", [BilevelProblem, MAIDOptimizer, argmin, reconstruct, restore])
def test_the_reference_names_every_argument(function):
    text = (ROOT / "docs/reference.md").read_text()
    section = text.split(f"### `{function.__name__}")[1].split("\n#")[0]
    named = set(re.findall(r"\w+", section))
    assert set(inspect.signature(function).parameters) - named == set()
