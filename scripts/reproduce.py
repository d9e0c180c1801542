"""Run an experiment of the paper beside its baselines. Run it with --help for the options."""

import sys

from maid_torch.cli import guarded
from maid_torch.experiments.command import run

if __name__ == "__main__":
    sys.exit(guarded(lambda: run(sys.argv[1:])))
