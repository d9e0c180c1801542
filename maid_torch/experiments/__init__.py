"""The paper's experiments: what they run, how runs are scored, and their figures."""
