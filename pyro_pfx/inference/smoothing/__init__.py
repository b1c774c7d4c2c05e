"""The states of the past, given later observations too."""

from .smooth import smooth

__all__ = ["smooth"]
