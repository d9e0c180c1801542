"""Calling the user's functions: in which type, on which samples, and at what cost."""
