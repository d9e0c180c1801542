"""Compiling compiled.cpp, in each process for its own processor."""

import ctypes
import logging
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import torch

from maid_torch.runtime.files import cache_folder

_TYPES = {torch.float32: "-DREAL=float -DSINGLE", torch.float64: "-DREAL=double"}
# No -ffast-math: the certificates need IEEE arithmetic, and NaN must spread.
_FLAGS = "-std=c++17 -O2 -fpeel-loops -ftree-slp-vectorize -fno-math-errno -fopenmp -shared -fPIC"
_PROCESSORS = "-march=native", "-mcpu=native", ""  # The second is for ARM and POWER.
_TIMEOUT = 120  # seconds


def build_libraries(
    potential: str, mirrored: bool, adaptive: bool
) -> dict[torch.dtype, ctypes.CDLL]:
    """Compile and load the code for each type. If that cannot be done, say why and return none.

    Nothing is stored, since it could meet another processor on a cluster's next node.
    """
    compiler = os.environ.get("CXX", "c++")
    if sys.platform != "linux" or not compiler:  # On macOS a second OpenMP runtime aborts.
        return {}
    kind = f"-DPOTENTIAL={potential} -DMIRRORED={mirrored:d} -DADAPTIVE={adaptive:d}"
    try:
        with ThreadPoolExecutor() as pool:
            built = pool.map(lambda defines: _build(compiler, f"{defines} {kind}"), _TYPES.values())
            return dict(zip(_TYPES, built, strict=True))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        lines = (getattr(error, "stderr", None) or str(error)).strip().splitlines()
        logging.getLogger("maid_torch").warning(
            "The CPU's fast loop could not be built with %s (%s), so this run is slower. Install "
            "g++, or set CXX to a compiler with OpenMP, or to nothing to silence this.",
            compiler,
            next((line for line in lines if "error" in line), lines[0]),
        )
        return {}


def _build(compiler: str, defines: str) -> ctypes.CDLL:
    source, failures = Path(__file__).with_name("compiled.cpp"), list[Exception]()
    # A cluster's temporary folder is often mounted noexec.
    for processor, parent in product(_PROCESSORS, (None, cache_folder(), Path())):
        if failures and parent and isinstance(failures[-1], subprocess.CalledProcessError):
            continue  # The compiler refused the flags, and would in any folder.
        try:
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
                target = str(Path(folder, "ridges.so").absolute())
                command = shlex.split(f"{compiler} {_FLAGS} {processor} {defines}")
                line = [*command, str(source), "-o", target]
                subprocess.run(line, check=True, capture_output=True, text=True, timeout=_TIMEOUT)
                return ctypes.CDLL(target)
        except FileNotFoundError:
            raise
        except (OSError, subprocess.CalledProcessError) as error:
            failures.append(error)
    raise failures[-1]
