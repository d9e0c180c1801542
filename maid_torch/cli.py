"""The ``maid-torch`` command."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType

from maid_torch.commands import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INTERRUPTED
from maid_torch.runtime.memory import is_out_of_memory
from maid_torch.runtime.ranks import reported_elsewhere
from maid_torch.runtime.version import __version__

_USAGE = """\
usage: maid-torch COMMAND [--help] ...

  train PROBLEM                        learn a model; try: maid-torch train foe
  restore MODEL IMAGE... --out DIR     denoise, deblur or inpaint images with it
  reconstruct mri|ct FILE... --out DIR make images from a scanner's measurements
  evaluate MODEL... --data FOLDER      measure PSNR and SSIM on clean images
  check [--device D]                   test this installation, and say what it runs on
  --version                            print the version

MODEL is photo-grey, photo-grey-adaptive, photo-color, or a run folder of your own."""

_LESS_MEMORY = {
    "train": "Lower --patches, --patch-size or --chunk-size.",
    "restore": "Use --device cpu, or cut the image into parts.",
    "reconstruct": "Use --device cpu, or fewer coils or detectors.",
    "evaluate": "Use --device cpu, or smaller images as --data.",
}

# What a checkout that was never installed may lack on a stock PyTorch image, by its module's name.
_PACKAGES: dict[str | None, str] = {"PIL": "pillow", "skimage": "scikit-image", "yaml": "pyyaml"}
_PACKAGES |= {name: name for name in ("matplotlib", "scipy", "tifffile", "tqdm", "tyro")}
_PACKAGES |= {name: name for name in ("h5py", "imagecodecs", "netpbmfile", "nibabel")}
_PACKAGES |= {"tensorboard": "tensorboard", "filelock": "--upgrade filelock"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    if command not in ("train", "restore", "reconstruct", "evaluate", "check"):
        print(_USAGE, file=sys.stderr)
        return EXIT_BAD_INPUT
    return guarded(lambda: _imported(f"maid_torch.commands.{command}").run(rest), command)


def _imported(name: str) -> ModuleType:
    """Import a command. Its objects last to the end, and searching them for garbage takes long."""
    if name not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return import_module(name)


def guarded(action: Callable[[], int], command: str = "") -> int:
    """Run ``action``, and turn an error that its user can mend into one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Logs are not always UTF-8.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print("warning:", text, file=sys.stderr)
            return action()
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except ImportError as error:
        if error.name not in _PACKAGES:
            raise
        print(f"error: This needs a package: pip install {_PACKAGES[error.name]}", file=sys.stderr)
        return EXIT_FAILED
    except (ValueError, OSError, FloatingPointError, MemoryError, RuntimeError) as error:
        full = is_out_of_memory(error)
        if os.environ.get("MAID_TORCH_TRACEBACK") or (isinstance(error, RuntimeError) and not full):
            raise
        text = re.sub(r"^\[Errno \d+\] ", "", str(error)) or type(error).__name__
        if full:
            detail = f" ({text})" if type(error) is MemoryError and str(error) else ""
            remedy = "" if detail and hasattr(error, "__notes__") else _LESS_MEMORY.get(command, "")
            text = f"Out of memory{detail}. {remedy}".strip()
        if not reported_elsewhere(error):
            print("error:", text, *getattr(error, "__notes__", ()), file=sys.stderr)
        bad_input = isinstance(error, ValueError | FileNotFoundError | FileExistsError)
        return EXIT_BAD_INPUT if bad_input else EXIT_FAILED
