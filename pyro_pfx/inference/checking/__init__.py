"""Whether a model fits: its one-step predictions, held against the data."""

from .check import Check, check

__all__ = ["Check", "check"]
