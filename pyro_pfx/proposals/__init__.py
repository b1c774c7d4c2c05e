"""Guides that are built from a model."""

from .unscented import Unscented

__all__ = ["Unscented"]
