"""Hypergradients: of all samples with a bound on the error, or roughly of a few."""
