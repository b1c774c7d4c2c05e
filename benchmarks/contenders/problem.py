"""The filtering problems that every library is given. All resample systematically at every step."""

from typing import NamedTuple

import numpy as np

# The standard deviation of the process noise is the parameter that gradients are taken for.
PROCESS_SCALE = {"growth": 10**0.5, "volatility": 0.25, "tracking": 0.5}
VOLATILITY_MEAN, PERSISTENCE = -1.0, 0.95
TRACK_NOISE = (1.0, 0.4, 1.0, 0.4)  # times the process scale
TRACK_START, TRACK_START_SCALE = (300.0, 0.5, 300.0, 0.5), (1.0, 0.3, 1.0, 0.3)
BURST_PERSISTENCE, BURST_SCALE, BURST_TRIALS = 0.99, 0.11**0.5, 50  # of a count's log-odds
RANGE_SCALE, BEARING_SCALE = 1.0, 0.005


class Problem(NamedTuple):
    model: str
    observations: np.ndarray
    particles: int
    batch: int | None = None
    gradient: bool = False
    iterated: bool = False  # a pass of iterated filtering
    options: tuple[str, ...] = ()  # quasi_random and look_ahead, where the library has them
