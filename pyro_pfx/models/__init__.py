"""Ready-made models. They are ordinary Pyro models, and the filter treats them like any other.

Parameters may be numbers or tensors, which may require gradients or, if scalar, have the shape
``(batch,)``. The ``dtype`` and ``device`` arguments apply to the numbers.
"""

from .epidemic import BoardingSchool, boarding_school
from .linear import LinearGaussian, LocalLevel, nile
from .lorenz import Lorenz96
from .multimodal import Squares
from .scalar import Growth, StochasticVolatility, VanDerMerwe
from .tracking import BearingsOnly, RangeBearing

__all__ = [
    "BearingsOnly",
    "BoardingSchool",
    "Growth",
    "LinearGaussian",
    "LocalLevel",
    "Lorenz96",
    "RangeBearing",
    "Squares",
    "StochasticVolatility",
    "VanDerMerwe",
    "boarding_school",
    "nile",
]
