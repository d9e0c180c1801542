"""Trying the user's functions once, and checking their derivatives."""
