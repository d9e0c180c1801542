"""Applying a model: measure, state one energy at the model's level, weigh it, and minimise it."""
