"""Real processes, on loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from processes import start, wait
from runs import ROOT, TINY_FOE, history, resume, summary, weights


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("CXX", "")  # Each rank would take longer to compile than to run.


def launched(ranks, script, *arguments, absent=()):
    """Start ranks as torchrun does, which itself takes seconds to start. The SLURM test has it."""
    store = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port), "WORLD_SIZE": str(ranks)}
    shared["TORCHELASTIC_USE_AGENT_STORE"] = "True"
    present = [rank for rank in range(ranks) if rank not in absent]
    return wait(*(start(script, *arguments, RANK=str(rank), **shared) for rank in present))


@pytest.mark.slow
def test_any_number_of_ranks_takes_the_same_steps_and_resumes_the_others(command, small):
    """Its first steps are minibatch rounds, and each rank reads only its own patches."""
    flags = [*small, *TINY_FOE, "--min-smoothing", "0.02", "--dtype", "float64", "--resume"]
    flags += ["--batch-size", "3"]
    for budget in (300, 600, 900):  # A round is fitted to its budget.
        command("train", "foe", *flags, "--budget", budget, "--out", "alone")
    for ranks, budget in ((2, 300), (3, 600)):  # Five patches, so the shards are uneven.
        code, printed = launched(
            ranks, ROOT / "scripts/train_foe.py", *flags, "--budget", budget, "--out", "run"
        )
        assert code == 0, printed
        assert printed.count("Run folder") == printed.count("Training on") == 1
    steps = len(history("run"))
    command("train", "foe", *flags, "--budget", 900, "--out", "run")
    assert 4 <= steps < len(history("run"))
    for shared, alone in zip(history("run"), history("alone"), strict=False):
        assert shared["loss"] == pytest.approx(alone["loss"], rel=1e-9)
        assert shared["grad_norm"] == pytest.approx(alone["grad_norm"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("script", ["ranks_script.py", "graph_ranks_script.py"])
def test_a_users_own_loop_keeps_its_ranks_together(script):
    code, printed = launched(2, ROOT / "tests/support" / script)
    assert code == 0, printed
    assert printed.count("rank passed") == 2


@pytest.mark.slow
def test_more_ranks_than_samples_is_one_message(small):
    code, printed = launched(2, ROOT / "scripts/train_tv.py", *small, "--patches", 1)
    assert code != 0
    assert printed.count("more ranks (2) than samples (1)") == 1


FAULTY_NODE = """
import os, sys
from maid_torch.cli import main
import torch.distributed as dist
fault = sys.argv[1:] if os.environ["RANK"] == "1" else []
if sys.argv[1:] == ["absent"]:
    meet = dist.rendezvous
    dist.rendezvous = lambda url, timeout: meet(url, timeout=timeout / 300)
sys.exit(main(["train", "tv", "--device", "cpu", *fault]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("--device cuda", "Rank 1 could not start, on .*not available"),
        ("--config missing.yaml", "Rank 1 could not start, on .*missing.yaml"),
        ("absent", "has not started within [0-9]+ seconds"),
    ],
)
def test_the_others_do_not_wait_for_a_rank_that_fails_at_the_start(monkeypatch, fault, words):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    Path("script.py").write_text(FAULTY_NODE)
    code, printed = launched(2, "script.py", *fault.split(), absent=[1] * (fault == "absent"))
    assert code in (1, 2)
    assert re.search(f"error: .*{words}", printed), printed


STAND_INS = {
    "srun": 'while [[ $1 == --* ]]; do shift; done; echo $$ > step.pid; exec "$@"',
    "torchrun": f'exec {sys.executable} -m torch.distributed.run --local-addr=127.0.0.1 "$@"',
    "scancel": 'kill -"${1#--signal=}" "$(cat step.pid)"',
    "scontrol": 'if [ "$1" = show ]; then echo 127.0.0.1; else echo "$@" > scontrol.log; fi',
}


@pytest.mark.slow
def test_the_slurm_script_stops_its_ranks_and_requeues(tmp_path, small):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = str(os.getpid())
    environment = os.environ | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_JOB_ID": job,
        "SLURM_JOB_NODELIST": "here",
        "SLURM_JOB_NUM_NODES": "1",
        "PROCESSES": "2",
    }
    folder = Path(f"runs/slurm-{job}")
    line = ["bash", ROOT / "scripts/train.sbatch", "foe", *small, "--budget", "1e6"]
    with subprocess.Popen(line, env=environment, stderr=subprocess.PIPE, text=True) as shell:
        while shell.poll() is None and not ((folder / "history.csv").exists() and history(folder)):
            time.sleep(0.05)
        shell.send_signal(signal.SIGUSR1)
        assert shell.wait(25) == 0  # torchrun would kill its workers after 30 s.
        assert "Traceback" not in shell.stderr.read()
    assert summary(folder)["status"] == "interrupted"
    assert Path("scontrol.log").read_text() == f"requeue {job}\n"
    assert torch.isfinite(weights(folder)).all()


@pytest.mark.slow
def test_ranks_go_on_with_a_pool_of_fresh_patches_as_one_process_does(command):
    for run in ("alone", "run"):  # It was stopped in the middle of its second round.
        shutil.copytree(ROOT / "tests/data/format-7", run)
    _, _, *flags = map(str, resume("foe", 75))
    command("train", "foe", *flags, "--out", "alone")
    code, printed = launched(3, ROOT / "scripts/train_foe.py", *flags, "--checkpoint-seconds", 0)
    assert code == 0, printed
    ours, theirs = (
        torch.load(f"{run}/checkpoint.pt")["optimizer"]["maid"]["course"][1][1][2]
        for run in ("run", "alone")
    )
    assert ours[:56] == pytest.approx(theirs[:56], rel=1e-4)  # The pool is refilled after 48.
