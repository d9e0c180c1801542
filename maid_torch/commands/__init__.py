"""The subcommands of ``maid-torch``. Each module has a ``run`` that returns the exit code."""

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 75  # EX_TEMPFAIL: try again
