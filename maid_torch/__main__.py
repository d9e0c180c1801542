"""``python -m maid_torch``, which is also how ``torchrun -m`` starts the command."""

from maid_torch.cli import main

raise SystemExit(main())
