import doctest
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import pytest
import torch
import yaml
from runs import ROOT, history

import maid_torch
from maid_torch import BilevelProblem, MAIDOptimizer, argmin, reconstruct, restore
from maid_torch.experiments.command import run as reproduce

PAGES = [ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG")]
PAGES += sorted((ROOT / "docs").glob("*.md"))
REFERENCE = (ROOT / "docs/reference.md").read_text()


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


PUBLIC = [
    f"{module}.{name}"
    for module in re.findall(r"^\| `(maid_torch[.\w]*)` \|", REFERENCE, re.MULTILINE)
    for name in importlib.import_module(module).__all__
]


@pytest.mark.slow
@pytest.mark.parametrize("path", PUBLIC)
def test_each_public_name_says_what_it_returns_and_its_example_gives_what_it_shows(path):
    found, runner = pydoc.locate(path), doctest.DocTestRunner()
    assert "return" in found.__doc__.lower()
    assert ">>>" in found.__doc__
    for example in doctest.DocTestFinder().find(found, extraglobs={"torch": torch}):
        runner.run(example)
    assert runner.tries > 0 == runner.failures


def test_the_package_shows_its_names_its_version_and_the_loop(command):
    assert {*maid_torch.__all__, "imaging", "terms", "__version__"} <= set(dir(maid_torch))
    assert all(hasattr(maid_torch, name) for name in dir(maid_torch))
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert command("--version").strip() == maid_torch.__version__ == citation["version"]
    assert "while not optimizer.done" in pydoc.render_doc(MAIDOptimizer)


@pytest.mark.slow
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
