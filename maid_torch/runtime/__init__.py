"""What a computation runs in: ranks, work meters, precision switches and atomic files."""
