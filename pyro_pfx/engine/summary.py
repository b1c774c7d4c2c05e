"""What a step adds to the result: first its particles, then the estimates made from them."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.circle import Periods, circular_moments
from ..core.population import effective_size
from ..core.statistics import count_distinct
from ..core.tensors import align
from .engine import Info, Settings

# The rows that one step adds to a result, by (field, key); each starts with the batch dimension.
Record = dict[tuple[str, Any], Tensor]
_WEIGHTS, _DEAD = ("weights", None), ("dead", None)


def summarise(info: Info, settings: Settings) -> Record:
    """The step's row of the result."""
    return estimate(collect(info, settings), 0, settings.periods(info.angles))


def collect(info: Info, settings: Settings) -> Record:
    """The step's row, with weighted particles in the place of their estimates."""
    weighted = info.weighted
    record: Record = {_WEIGHTS: weighted.weights}
    for key, value in weighted.state.items():
        record["state", key] = value
    if settings.on_failure == "continue":
        record[_DEAD] = info.log_increment == -math.inf
    for name, value in info.context.diagnostics.items():
        record["diagnostics", name] = value
    if settings.keep_history:
        record["distinct", None] = count_distinct(info.resampled)
        record["log_weights", None] = info.log_weights.T
        for key, value in weighted.state.items():
            record["particles", key] = value.transpose(0, 1).clone()  # the model may hold it
    return record


def estimate(collected: Record, dim: int, periods: Periods) -> Record:
    """Reduce the particles, which lie along ``dim``, in one row or in a stack of rows."""
    weights, dead = collected[_WEIGHTS].movedim(dim, 0), collected.get(_DEAD)
    ess = effective_size(weights)
    record: Record = {("ess", None): ess if dead is None else torch.where(dead, 0.0, ess)}
    for (field, key), value in collected.items():
        if field == "state":
            parts = circular_moments(value.movedim(dim, 0), weights, periods.get(key))
            for name, part in zip(("mean", "variance"), parts, strict=True):
                record[name, key] = (
                    part if dead is None else torch.where(align(dead, part), math.nan, part)
                )
        elif (field, key) not in (_WEIGHTS, _DEAD):
            record[field, key] = value
    return record
