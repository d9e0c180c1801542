import gc
import os
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest
import skimage.data
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from PIL import Image

from maid_torch.cli import main

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # The problems are tiny, and the suite runs in several processes.


def pytest_configure(config):
    """Each process builds the CPU's loop anew, which takes seconds. Let them share the builds."""
    os.environ["OMP_NUM_THREADS"] = "1"  # for NumPy in the workers, which have a core each
    compiler = os.environ.get("CXX", "c++")
    if "BUILT_FOR_TESTS" not in os.environ and shutil.which(compiler) and shutil.which("sh"):
        config.add_cleanup((folder := tempfile.TemporaryDirectory()).cleanup)
        cached = shlex.join(["sh", str(Path(__file__).parent / "support/cached-c++")])
        os.environ.update(BUILT_FOR_TESTS=folder.name, REAL_CXX=compiler, CXX=cached)


def pytest_collection_modifyitems(items):
    """These processes take longest. Started last, they would leave a core idle."""
    longest = "test_on_the_stand_in_accelerator", "test_under_the_interpreter"
    items.sort(key=lambda item: item.originalname not in longest)


def pytest_collection_finish():
    gc.freeze()  # Else every full collection would walk all the libraries that were imported.
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Each device that the numerical tests can run on."""
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """A folder of five small colour photographs of mixed sizes."""
    folder = tmp_path_factory.mktemp("photos")
    image = skimage.data.astronaut()[::2, ::2]
    for i in range(5):
        Image.fromarray(image[30 * i :][: 40 + 3 * i, 60:][:, : 52 - i]).save(folder / f"{i}.png")
    return folder


@pytest.fixture(autouse=True)
def sandboxed(tmp_path, monkeypatch):
    """Keep runs and downloads out of the checkout and the user's cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MAID_TORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", False)  # Else each subprocess compiles us anew.


@pytest.fixture
def command(capsys):
    """Run maid-torch in this process, check its exit code, and return all that it printed."""

    def run(*arguments, code=0):
        found = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert found == code, printed
        return printed

    return run


@pytest.fixture(scope="session")
def small(photos):
    """Flags for a run that takes a moment."""
    return ["--data", str(photos), "--patches", "5", "--patch-size", "16", "--device", "cpu"]


@pytest.fixture(autouse=True)
def blank_figures(request, monkeypatch):
    """Rendering is most of a small run's time. Tests that are marked `draws` do it."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)
