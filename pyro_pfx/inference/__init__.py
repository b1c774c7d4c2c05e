"""Parameter inference, smoothing and forecasting through the filter."""

from .chains import sample_chains
from .forecasting import forecast
from .marginal import marginal
from .paths import Paths
from .pmmh import PMMH
from .smoothing import smooth

__all__ = ["PMMH", "Paths", "forecast", "marginal", "sample_chains", "smooth"]
