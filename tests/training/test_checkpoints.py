import errno
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from processes import start, wait
from runs import TINY_FOE, contents, history, summary, weights

from maid_torch import load_model
from maid_torch.cli import main
from maid_torch.lower import LowerLevel
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.outer.methods.proof import Proof
from maid_torch.stochastic.estimate import Estimator
from maid_torch.training import figures, image_report, run_folder, scheduling
from maid_torch.training.checkpoint import Checkpoint

BUDGET = 240


@pytest.fixture(scope="module")
def foe(small):
    return ["train", "foe", *small, *TINY_FOE, "--budget", str(BUDGET), "--out", "run", "--resume"]


@pytest.fixture(scope="module")
def whole(foe, tmp_path_factory):
    """The run folder of a run that nothing disturbed."""
    folder = tmp_path_factory.mktemp("whole")
    assert main([*foe, "--out", str(folder)]) == 0
    return folder


def assert_same_run(folder, other):
    assert history(folder) == history(other)
    assert torch.equal(weights(folder), weights(other))
    assert summary(folder)["work"] == summary(other)["work"]


def on_gradient(monkeypatch, number, action):
    """Run ``action`` in mid-solve, at the given gradient, and return the list of all gradients."""
    calls, original = [], Chunk.gradient

    def gradient(*arguments):
        calls.append(1)
        if len(calls) == number:
            action()
        return original(*arguments)

    monkeypatch.setattr(Chunk, "gradient", gradient)
    return calls


@pytest.mark.slow
def test_a_larger_budget_continues_bit_for_bit(command, foe, whole):
    command(*foe, "--budget", 77)
    assert "Resuming after step" in command(*foe)
    assert_same_run("run", whole)
    command(*foe)
    assert_same_run("run", whole)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_stops_in_mid_solve_and_loses_no_step(command, foe, whole, monkeypatch, number):
    handler = signal.getsignal(number)
    calls = on_gradient(monkeypatch, 120, lambda: signal.raise_signal(number))
    command(*foe, code=75)
    assert len(calls) == 120
    assert signal.getsignal(number) == handler
    assert summary("run")["status"] == "interrupted"
    assert 0 < len(history("run")) < len(history(whole))
    assert load_model("run")(torch.rand(1, 1, 8, 8)).isfinite()
    command(*foe)
    assert_same_run("run", whole)


@pytest.fixture(scope="module")
def wcrr(small):
    """A run with a round and a schedule, and so with every phase."""
    flags = ["train", "wcrr", *small, "--experts", "8", "--kernel-size", "3", "--concavity", "0.5"]
    flags += ["--patches", "2", "--patch-size", "8", "--batch-size", "1", "--budget", "60"]
    return [*flags, "--resume"]


@pytest.fixture(scope="module")
def whole_wcrr(wcrr, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *arguments, **options: None)
        assert main([*wcrr, "--out", str(folder)]) == 0
    return folder


PHASES = {
    "preparing the folder": (run_folder, "prepare_folder"),
    "saving": (Checkpoint, "save"),
    "the first solve": (LowerLevel, "solve"),
    "a minibatch": (Estimator, "estimate"),
    "the proof": (Proof, "__call__"),
    "the summary": (run_folder, "write_summary"),
    "the figures": (figures, "draw_history"),
    "the report": (image_report, "minimise"),
    "the schedule": (scheduling, "fit_schedule"),
}


@pytest.mark.slow
@pytest.mark.parametrize("phase", PHASES)
def test_a_signal_in_any_phase_leaves_a_run_that_is_to_be_resumed(
    command, wcrr, whole_wcrr, monkeypatch, phase
):
    original = getattr(*PHASES[phase])

    def signalled(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(*PHASES[phase], signalled)
        assert "--resume" in command(*wcrr, "--out", "run", code=75)
    assert summary("run")["status"] == "interrupted"
    assert "schedule" in command(*wcrr, "--out", "run")
    assert_same_run("run", whole_wcrr)
    assert summary("run").keys() == summary(whole_wcrr).keys()
    assert torch.load("run/model.pt").keys() == torch.load(whole_wcrr / "model.pt").keys()


@pytest.mark.slow
def test_minutes_end_training_with_a_result(command, foe):
    assert "Held-out PSNR" in command(*foe, "--budget", 1e9, "--minutes", 0.02)
    assert summary("run")["status"] == "time limit"


@pytest.mark.slow
def test_a_failure_keeps_the_last_step(command, foe, whole, monkeypatch):
    def fail():
        raise FloatingPointError("broken")

    on_gradient(monkeypatch, 120, fail)
    assert "error: broken" in command(*foe, code=1)
    assert summary("run")["status"] == "failed"
    command(*foe)
    assert_same_run("run", whole)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [7, 8, 9])
def test_a_full_disk_leaves_a_checkpoint_that_resumes(command, foe, whole, monkeypatch, writes):
    remaining = iter(range(writes))

    def fsync(descriptor):
        if next(remaining, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in command(*foe, "--checkpoint-seconds", 0, code=1)
    assert not list(Path("run").glob(".*"))
    command(*foe)
    assert_same_run("run", whole)


@pytest.mark.slow
def test_sigkill_loses_and_doubles_no_row(command, foe, whole):
    process, file = (
        start("maid_torch", *foe, "--checkpoint-seconds", "0.05"),
        Path("run/history.csv"),
    )
    while process.is_alive() and not (file.exists() and file.read_text().count("\n") > 3):
        time.sleep(0.002)
    process.kill()
    assert wait(process)[0] == -signal.SIGKILL
    with file.open("a") as torn:
        torn.write("99,1")
    command(*foe)
    assert_same_run("run", whole)


def rewrite(change):
    def apply(path):
        path.write_bytes(change(path.read_bytes()))

    return apply


def add_a_weight(path):
    saved = torch.load(path)
    saved["model"]["extra"] = torch.zeros(1)
    torch.save(saved, path)


def flip_a_weight(content):
    weights = torch.load("run/checkpoint.pt", weights_only=True)["problem"]["x"].numpy().tobytes()
    at = content.index(weights[:16])
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (rewrite(lambda content: content[:-200]), "is damaged"),
        (rewrite(flip_a_weight), "checksum"),
        (lambda path: shutil.copy(path.with_name("model.pt"), path), "not a maid-torch checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), "newer maid-torch"),
        (lambda path: torch.save(torch.load(path) | {"model": {}}, path), "another model"),
        (add_a_weight, "another model"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(command, foe, whole, damage, message):
    shutil.copytree(whole, "run")
    damage(Path("run/checkpoint.pt"))
    before = contents("run")
    assert message in command(*foe, code=2)
    assert contents("run") == before


def test_other_data_or_another_model_is_refused_but_moved_data_is_not(
    command, foe, small, whole, photos
):
    shutil.copytree(whole, "run")
    shutil.copytree(photos, "moved")
    command(*foe, "--data", "moved")
    shutil.copy("moved/0.png", "moved/1.png")
    assert "other data" in command(*foe, "--data", "moved", code=2)
    assert "experts = 3, not 4" in command(*foe, "--experts", 4, code=2)
    assert "another model" in command("train", "tv", *small, "--out", "run", "--resume", code=2)
    assert_same_run("run", whole)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_job_that_twice_gets_nowhere_ends_with_an_error(command, foe, whole, monkeypatch, number):
    for code in (75, 1 if number == signal.SIGTERM else 75):  # Ctrl-C is no time limit.
        with monkeypatch.context() as patch:
            on_gradient(patch, 3, lambda: signal.raise_signal(number))
            assert ("no progress in two attempts" in command(*foe, code=code)) == (code == 1)
        assert summary("run")["status"] == ("failed" if code == 1 else "interrupted")
    command(*foe)
    assert_same_run("run", whole)


@pytest.mark.slow
def test_jobs_that_are_shorter_than_a_round_still_finish_it(command, foe, monkeypatch):
    flags = [*foe, "--batch-size", 2, "--budget", 100]
    command(*flags, "--out", "whole")
    for _ in range(2):
        with monkeypatch.context() as patch:
            on_gradient(patch, 35, lambda: signal.raise_signal(signal.SIGTERM))
            command(*flags, code=75)
    assert history("run") == []
    command(*flags)
    assert history("run")
    assert_same_run("run", "whole")
