"""Hypergradients by the adjoint, a bound on their error, and a layer's implicit derivatives."""
