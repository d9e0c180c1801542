"""Solving on one chunk: the choice of solver and precision, and preconditioning."""
