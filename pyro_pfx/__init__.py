"""Particle filtering for Pyro."""

from . import exact, models, resamplers
from .failures import SMCFailed
from .filter import SMCFilter
from .result import FilterResult
from .simulation import simulate

__version__ = "0.1.0"
