"""Processes that start at once, from a server that has imported the package already."""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path

from matplotlib.figure import Figure

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pytest", "torch._dynamo", "maid_torch.commands.train"])


def _run(line, environment, folder, log):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    sys.argv = line
    Figure.savefig = lambda *arguments, **options: None  # as in conftest.py
    (runpy.run_path if line[0].endswith(".py") else runpy.run_module)(line[0], run_name="__main__")


def start(*line, **variables):
    """Start a script or a module with its arguments. All that it prints goes to the file "log"."""
    Path("log").touch()
    arguments = list(map(str, line)), os.environ | variables, Path.cwd(), "log"
    (process := _CONTEXT.Process(target=_run, args=arguments)).start()
    return process


def wait(*processes):
    """Return the worst exit code, and what was printed since the last wait."""
    try:
        for process in processes:
            process.join(150)
    finally:
        for process in processes:
            process.kill()
            process.join()
    printed = Path("log").read_text()
    Path("log").unlink()
    return max((process.exitcode for process in processes), key=abs), printed
