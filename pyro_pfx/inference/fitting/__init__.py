"""Maximum likelihood. ``fit.py`` has the stages, and each method is a file of its own."""

from .fit import fit
from .result import Fit

__all__ = ["Fit", "fit"]
