"""Runs that start together, outputs that cannot be written, memory, and the help."""

import errno
import fcntl
import math
import os
import re
import socket
from pathlib import Path

import numpy as np
import pytest
import torch

from maid_torch.cli import main
from maid_torch.runtime import memory
from maid_torch.training import Config, image_data, image_source, lock, run_folder


def test_runs_that_start_together_take_a_folder_each():
    config = Config()
    first, second = (run_folder.intended_folder("foe", config) for _ in range(2))
    with (
        run_folder.claimed("foe", config, first, new=True) as one,
        run_folder.claimed("foe", config, second, new=True) as other,
    ):
        assert (first, second, one, other) == (first, first, first, Path("runs/foe-2"))


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_a_folder_is_locked_while_its_run_lives(command, small, flag):
    run = ["train", "tv", *small, "--budget", 20, "--out", "run", flag]
    with run_folder.claimed("tv", Config(out="run"), Path("run"), new=False):
        assert "still going" in command(*run, code=2)
    command(*run)


def test_outputs_are_tried_before_the_work_starts(command, small, photos, monkeypatch):
    monkeypatch.setattr(image_source, "catalogue", lambda *_, **__: pytest.fail("Work began."))
    Path("file").touch()
    for line in (
        ["train", "tv", *small, "--out", "file/run"],
        ["restore", "photo-grey", photos, "--out", "file/out"],
        ["evaluate", "photo-grey", "--data", photos, "--csv", "file/table.csv"],
    ):
        (printed,) = command(*line, code=1).splitlines()
        assert "Cannot write to file" in printed


def exhaust_the_device(*_):
    raise torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate 2 GiB.")


@pytest.mark.parametrize("fault", [exhaust_the_device, lambda *_: torch.empty(2**50), None])
def test_running_out_of_memory_is_one_line_with_the_option_to_lower(command, monkeypatch, fault):
    if fault:
        monkeypatch.setattr(image_data, "check_fits", fault)
    (line,) = command("train", "foe", "--patches", 10**6, "--patch-size", 256, code=1).splitlines()
    assert "Out of memory" in line
    assert "--patches" in line


def test_the_list_of_problems_says_what_each_does(command):
    assert re.search(r"foe +Denoising with a convex Field of Experts", command("train", "--help"))


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [("train deblur", "0.03"), ("train crr", "64"), ("restore", "IMAGE"), ("evaluate", "MODEL")],
)
def test_help_shows_real_defaults_and_names(capsys, arguments, shown):
    with pytest.raises(SystemExit, match="0"):
        main([*arguments.split(), "--help"])
    text = capsys.readouterr().out
    assert shown in text
    assert "None" not in text
    assert "PATH [PATH" not in text


@pytest.fixture(params=["none", "local to a node"])
def cluster(monkeypatch, request):
    """Its file system's locks are refused, or never seen by the other node."""

    def flock(*_):
        if request.param == "none":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "SECONDS", 0.5)


def test_a_live_run_holds_its_folder(cluster, monkeypatch):
    monkeypatch.setattr(lock, "SECONDS", 4.0)
    with lock.locked(Path()), pytest.raises(FileExistsError, match="still going"):
        lock.locked(Path()).__enter__()
    assert list(Path().iterdir()) == []


def test_a_run_that_was_killed_on_another_node_blocks_nothing(command, small, cluster):
    (folder := Path("run")).mkdir()
    with lock.locked(folder):
        left = (folder / ".lease").read_text().replace(socket.gethostname(), "other-node")
    assert "other-node" in left
    (folder / ".lease").write_text(left)
    command("train", "tv", *small, "--budget", 20, "--out", "run", "--resume")
    assert Path("run/summary.json").exists()


def test_a_run_that_was_suspended_and_replaced_writes_nothing_more():
    (folder := Path("run")).mkdir()
    with lock.locked(folder):
        (folder / ".lease").unlink()
        (folder / ".lease").write_text("of the run that took over")
        with pytest.raises(FileExistsError, match="has taken over"):
            run_folder.write_summary(folder, {})
    assert [path.name for path in folder.iterdir()] == [".lease"]


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/memory.max": "4000", "job/step/memory.max": "max"}, 4000),
        ("0::/", {"memory.max": "3000"}, 3000),
        ("4:cpu:/a\n3:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": "50"}, 50),
        ("0::/job", {}, math.inf),
    ],
)
def test_the_jobs_memory_limit_is_read_from_its_control_group(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    assert memory.job_limit(tmp_path) == expected


def test_patches_that_fit_the_host_but_not_the_job_are_refused(command, small, monkeypatch):
    monkeypatch.setattr(memory, "job_limit", lambda: 1000)
    assert "this job or container" in command("train", "tv", *small, code=1)


def test_a_folder_that_refuses_although_it_seems_writable_is_tried_once(command, monkeypatch):
    """So Windows answers, where a list of rights denies it. `tempfile` would try without end."""
    attempts, mkdir = [], os.mkdir

    def refuse(path, *arguments, **options):
        if not Path(path).absolute().is_relative_to(Path.cwd()):  # a library's own cache
            return mkdir(path, *arguments, **options)
        attempts.append(path)
        raise PermissionError(13, "Access is denied")

    np.save("noisy.npy", np.zeros((8, 8)))
    monkeypatch.setattr(os, "mkdir", refuse)
    assert "Cannot write to out" in command(
        "restore", "photo-grey", "noisy.npy", "--out", "out", code=1
    )
    assert [Path(path).suffix for path in attempts] == [".scratch"]
