"""The same as ``maid-torch train foe``. Run it with --help for the options."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It need not be installed.

from maid_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", "foe", *sys.argv[1:]]))
