"""The ``maid-torch`` command."""

import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.metadata import version

from maid_torch.commands import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INTERRUPTED
from maid_torch.runtime.ranks import reported_elsewhere

_USAGE = """\
usage: maid-torch COMMAND [--help] ...

  train PROBLEM                        learn a model; try: maid-torch train foe
  restore MODEL IMAGE... --out DIR     apply it to images
  evaluate MODEL --data FOLDER         measure its PSNR and SSIM on clean images"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if command in ("-h", "--help", "--version"):
        print(version("maid-torch") if command == "--version" else _USAGE)
        return 0
    if command not in ("train", "restore", "evaluate"):
        print(_USAGE, file=sys.stderr)
        return EXIT_BAD_INPUT
    return guarded(lambda: import_module(f"maid_torch.commands.{command}").run(rest))


def guarded(action: Callable[[], int]) -> int:
    """Run ``action``, and turn an error that its user can mend into one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Logs are not always UTF-8.
    try:
        return action()
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        if os.environ.get("MAID_TORCH_TRACEBACK"):
            raise
        if not reported_elsewhere(error):
            text = re.sub(r"^\[Errno \d+\] ", "", str(error)) or type(error).__name__
            print("error:", text, *getattr(error, "__notes__", ()), file=sys.stderr)
        bad_input = isinstance(error, ValueError | FileNotFoundError | FileExistsError)
        return EXIT_BAD_INPUT if bad_input else EXIT_FAILED
