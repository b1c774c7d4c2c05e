"""Resamplers side by side."""

from .compare import compare
from .table import Comparison

__all__ = ["Comparison", "compare"]
