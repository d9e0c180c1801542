"""The SLURM script against stand-ins for SLURM's commands, and starting from a bare checkout."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from processes import start, wait
from runs import ROOT

from maid_torch import __version__
from maid_torch.imaging import read_image
from maid_torch.runtime import memory

WARNED = 'kill -USR1 "$PPID"; while [ ! -e cancelled ]; do sleep 0.01; done; exit 1'


def attempt(srun, *arguments, **variables):
    """Run the script with this in place of srun. Return its result, and what it asked of SLURM."""
    Path("bin").mkdir(exist_ok=True)
    for name in ("cancelled", "requeued"):
        Path(name).unlink(missing_ok=True)
    commands = {
        "srun": f'printf "%s\\n" "$@" "$OMP_NUM_THREADS" > given; {srun}',
        "scancel": 'echo "$2" > asked; mv asked cancelled',
        "scontrol": '[ "$1" = show ] && echo node || echo "$2" > requeued',
    }
    for name, body in commands.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    environment = {"PATH": f"{Path('bin').absolute()}:{os.defpath}", "PROCESSES": "1", "RUN": "run"}
    environment |= {"SLURM_JOB_ID": "36", "SLURM_JOB_NODELIST": "node", "SLURM_JOB_NUM_NODES": "1"}
    line = ["bash", ROOT / "scripts/train.sbatch", "tv", *arguments]
    done = subprocess.run(
        line, env=environment | variables, capture_output=True, text=True, timeout=20
    )
    asked = [Path(name) for name in ("cancelled", "requeued")]
    return done, [path.read_text().strip() for path in asked if path.exists()]


def saving(status, work=1):
    return f"""mkdir -p run; echo '{{"status": "{status}", "work": {work}}}' > run/summary.json; """


def test_an_element_of_an_array_stops_and_requeues_only_itself():
    array = {"SLURM_ARRAY_JOB_ID": "36", "SLURM_ARRAY_TASK_ID": "0"}
    done, asked = attempt(saving("interrupted") + WARNED, **array)
    assert (done.returncode, asked) == (0, ["36_0", "36_0"])
    assert "is saved" in done.stdout


@pytest.mark.parametrize("earlier", [None, "interrupted", "budget spent"])
def test_a_job_that_twice_saves_nothing_says_so_and_ends(earlier):
    if earlier:
        attempt(saving(earlier))
    (first, requeued), (second, ended) = attempt(WARNED), attempt(WARNED)
    assert (requeued, ended, second.returncode) == (["36", "36"], ["36"], 1)
    assert "is saved" not in first.stdout + second.stdout
    assert "--time" in second.stderr


def test_an_attempt_that_gets_further_clears_one_that_did_not():
    killed_while_saving = "mkdir -p run; printf 'step\\n1\\n' > run/history.csv; "
    for progress in ("", saving("interrupted"), "", killed_while_saving, ""):
        assert attempt(progress + WARNED)[1] == ["36", "36"]


@pytest.mark.parametrize(("status", "code"), [("converged", 0), ("settled", 0), ("failed", 1)])
def test_a_run_that_has_ended_is_not_requeued(status, code):
    done, asked = attempt(saving(status) + WARNED)
    assert (done.returncode, asked) == (code, ["36"])


@pytest.mark.parametrize("flags", [["--out", "my run"], ["--out=my run"]])
def test_the_run_folder_is_the_one_that_was_asked_for(flags):
    attempt("", "--seed", "1", *flags, "--data", "a b")
    given = Path("given").read_text().splitlines()
    ours = ["tv", "--seed", "1", "--data", "a b", "--out", "my run", "--resume"]
    assert given[given.index("train") + 1 : -1] == ours


def test_a_run_folder_that_only_a_config_names_is_not_dropped():
    Path("a.yaml").write_text("out: mine\n")
    done, _ = attempt("", "--config", "a.yaml", RUN="")
    assert (done.returncode, Path("given").exists()) == (2, False)
    assert "--out" in done.stderr
    assert attempt("", "--config", "a.yaml", "--out", "mine", RUN="")[0].returncode == 0


@pytest.mark.parametrize(
    ("variables", "threads"),
    [({"PROCESSES": "4"}, "3"), ({"PROCESSES": "16"}, "1"), ({"OMP_NUM_THREADS": "5"}, "5")],
)
def test_a_nodes_ranks_share_its_cores(variables, threads):
    attempt("", SLURM_CPUS_PER_TASK="12", **variables)
    assert Path("given").read_text().split()[-1] == threads


def test_a_nodes_ranks_share_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "job_limit", lambda: 1000)
    memory.check_fits(400, "patches")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with pytest.raises(MemoryError, match="4 ranks"):
        memory.check_fits(400, "patches")


def test_the_manuals_torchrun_lines_pass_every_option_on():
    from torch.distributed.run import get_args_parser

    lines = re.findall(r"^torchrun (-.*)", (ROOT / "docs/clusters.md").read_text(), re.MULTILINE)
    assert len(lines) == 2
    for line in lines:
        parsed = get_args_parser().parse_args([*shlex.split(line, comments=True), "--start", "a"])
        assert parsed.training_script_args[-2:] == ["--start", "a"]


def test_only_a_file_that_needs_imagecodecs_asks_for_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    for bits in (8, 16):
        Image.fromarray(np.ones((4, 4), f"uint{bits}")).save(f"{bits}.png")
    assert read_image("8.png").shape == (1, 4, 4)
    with pytest.raises(ImportError, match=r"16.png.*pip install imagecodecs"):
        read_image("16.png")


@pytest.mark.slow
def test_the_script_trains_from_a_checkout_on_a_stock_image(small):
    """Without `site`, Python reads no file that points at the checkout."""
    code = (
        "import runpy, sys; from importlib import metadata;"
        f"sys.path += {[p for p in sys.path if 'site-packages' in p]!r};"
        "sys.modules.update(imagecodecs=None, torchvision=None);"
        "metadata.Distribution.from_name = lambda name, find=metadata.Distribution.from_name: "
        "find(name.replace('maid', 'missing'));"
        f"sys.argv = ['', *{small!r}, '--budget', '20'];"
        "import atexit; atexit.register(lambda: sys.modules['maid_torch.cli'].main(['--version']));"
        f"runpy.run_path({str(ROOT / 'scripts/train_tv.py')!r}, run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-S", "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[-1] == __version__


@pytest.mark.slow
def test_a_missing_package_is_one_line_with_the_command_that_installs_it():
    Path("script.py").write_text(
        "import sys; from maid_torch.cli import main\n"
        "del sys.modules['maid_torch.commands.shared']; sys.modules['tyro'] = None\n"
        "sys.exit(main(['check']))"
    )
    assert wait(start("script.py")) == (1, "error: This needs a package: pip install tyro\n")
