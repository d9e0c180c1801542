"""The version, which a checkout that was never installed must know too."""

__version__ = "0.1.0"
