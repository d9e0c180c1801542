"""Comparing methods: the paper's experiments, how runs are scored, and their figures."""
