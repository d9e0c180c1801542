"""Run an experiment of the paper beside its baselines. Run it with --help for the options."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It need not be installed.

from maid_torch.cli import guarded
from maid_torch.experiments.command import run

if __name__ == "__main__":
    sys.exit(guarded(lambda: run(sys.argv[1:])))
