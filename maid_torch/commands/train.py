"""``maid-torch train``."""

import argparse
import ast
import sys
from collections.abc import Sequence
from contextlib import suppress

from maid_torch.commands import EXIT_BAD_INPUT, EXIT_INTERRUPTED
from maid_torch.commands.shared import parse
from maid_torch.runtime.launch import roll_call
from maid_torch.training.config import Config
from maid_torch.training.config_file import read_config
from maid_torch.training.loop import train
from maid_torch.training.run_folder import as_begun
from maid_torch.training.signals import INTERRUPTED
from maid_torch.training.task import ProblemFile, bundled, load_problem, locate


def run(arguments: Sequence[str]) -> int:
    if not arguments or arguments[0].startswith("-"):
        asked = bool({"-h", "--help"} & set(arguments))
        lines = [
            f"  {name:10} {(ast.get_docstring(ast.parse(path.read_bytes())) or '').splitlines()[0]}"
            for name, path in bundled("problems", ".py").items()
        ]
        print(
            "usage: maid-torch train PROBLEM [--config FILE] [OPTIONS]\n",
            "PROBLEM is a Python file of your own, or one of these:\n",
            *lines,
            "\nmaid-torch train PROBLEM --help lists its options.",
            sep="\n",
            file=sys.stdout if asked else sys.stderr,
        )
        return 0 if asked else EXIT_BAD_INPUT
    with roll_call("options"):
        problem = load_problem(arguments[0])
        config = configure(problem, arguments[1:])
    status = train(problem, config)
    return EXIT_INTERRUPTED if status == INTERRUPTED else 0


def configure(problem: ProblemFile, arguments: Sequence[str]) -> Config:
    """Return the problem's defaults, overridden by ``--config`` and then by the other flags."""
    parser = argparse.ArgumentParser(
        f"maid-torch train {problem.name}", add_help=False, allow_abbrev=False
    )
    parser.add_argument("--config")
    chosen, flags = parser.parse_known_args(arguments)
    options = {}
    if chosen.config is not None:
        options = read_config(locate(chosen.config, "configs", ".yaml"), problem.config)
    default = problem.config(**options)
    if {"-h", "--help"} & set(flags):
        with suppress(ValueError):
            default.validate()  # It fills in the defaults that depend on other options.
    config = as_begun(problem.name, parse(problem.config, flags, parser.prog, default))
    config.validate()
    return config
