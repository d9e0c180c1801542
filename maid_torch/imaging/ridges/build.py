"""Compiling compiled.cpp, in each process for its own processor."""

import ctypes
import logging
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

_TYPES = {torch.float32: "-DREAL=float -DSINGLE", torch.float64: "-DREAL=double"}
# No -ffast-math: the certificates need IEEE arithmetic, and NaN must spread.
_FLAGS = "-std=c++17 -O2 -fpeel-loops -ftree-slp-vectorize -fno-math-errno -fopenmp -shared -fPIC"
_NATIVE = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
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
            "g++, or set CXX to a compiler with OpenMP and TMPDIR to a folder where programs may "
            "run, or CXX to nothing to silence this.",
            compiler,
            next((line for line in lines if "error" in line), lines[0]),
        )
        return {}


def _build(compiler: str, defines: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, target = Path(__file__).with_name("compiled.cpp"), Path(folder, "ridges.so")
        line = [*shlex.split(f"{compiler} {_FLAGS} {_NATIVE} {defines}"), source, "-o", target]
        subprocess.run(
            list(map(str, line)), check=True, capture_output=True, text=True, timeout=_TIMEOUT
        )
        return ctypes.CDLL(str(target))
