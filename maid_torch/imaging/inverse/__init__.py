"""Reconstructing measurements with a fixed prior, whose weight is learned from them."""
