"""Forecasts from a filter's present state."""

from typing import Any

import torch

from ..filter import SMCFilter
from ..inputs import Series
from ..randomness import PrivateStream, stream_key
from ..simulation import draw_steps
from ..snapshot import Snapshot
from .paths import Paths, collect_paths, path_record


def forecast(smc: SMCFilter, *series: Any, steps: int | None = None, **named_series: Any) -> Paths:
    """Simulate every particle onwards, and leave the filter and its model as they are.

    The series hold the future steps' other arguments; a model that has none needs ``steps``.
    The result has the state keys and the sample sites, observations among them.
    """
    smc._require_init("forecast")
    rows = Series.read(series, named_series, steps).like(smc._like)
    population, before = smc._population(), Snapshot(smc._roots)
    try:
        with PrivateStream(stream_key(smc._key, "forecast"), smc._steps):
            drawn = draw_steps(smc, population.state, rows, smc._steps + 1)
    finally:
        before.restore()
    with torch.set_grad_enabled(smc.differentiable and torch.is_grad_enabled()):
        records = [path_record(values, population.log_weights) for values in drawn]
    return collect_paths(
        records, population.log_weights, smc._layout, smc.resampler.valid, rows.index
    )
