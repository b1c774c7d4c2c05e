"""Traces a step and compiles it. The only package that touches torch's unstable modules."""

from .runner import Compiler

__all__ = ["Compiler"]
