"""What smoothing and forecasting return."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..advance import Record
from ..arguments import check_probability
from ..population import Values, moments, normalise, quantiles
from ..recording import Columns, Recorder
from ..state import Layout


@dataclass(frozen=True, repr=False, eq=False)
class Paths:
    """Estimates with one row for each step, then the batch if there is one.

    Attributes:
        mean: By key.
        variance: By key, element by element.
        paths: Weighted trajectories by key, ``(steps, paths, [batch,] ...)``. Fixed-lag
            smoothing keeps none.
        log_weights: Of the trajectories, ``(paths, [batch])``.
        valid: Whether the filter's resampler keeps the posterior right.
        index: The pandas index of the series, or None.
    """

    mean: Columns
    variance: Columns
    paths: Columns
    log_weights: Tensor
    valid: bool
    index: Any = None

    def __repr__(self) -> str:
        steps = max(map(len, self.mean.values()), default=0)
        kind = "valid" if self.valid else "heuristic"
        return f"Paths(steps={steps}, keys={list(self.mean)}, {kind})"

    def interval(self, key: Hashable, mass: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper end of the central interval that holds ``mass``."""
        if key in self.mean and key not in self.paths:
            raise ValueError("fixed-lag smoothing keeps no paths to take an interval from")
        tail = (1 - check_probability("mass", mass)) / 2
        weights = normalise(self.log_weights)[0].unsqueeze(1)
        lower, upper = quantiles(self.paths[key].transpose(0, 1), weights, [tail, 1 - tail])
        return lower, upper


def path_record(values: Values, log_weights: Tensor, keep_paths: bool = True) -> Record:
    """One step's row. A filter that has died gives NaN."""
    weights, _, log_total = normalise(log_weights)
    weights = torch.where(log_total.isfinite(), weights, torch.nan)
    record: Record = {}
    for key, value in values.items():
        record["mean", key], record["variance", key] = moments(value, weights)
        if keep_paths:
            record["paths", key] = value.transpose(0, 1)
    return record


def collect_paths(
    records: Iterable[Record], log_weights: Tensor | None, layout: Layout, valid: bool, index: Any
) -> Paths:
    recorder = Recorder(layout)
    for record in records:
        recorder.add_row(record)
    weights = torch.zeros(0) if log_weights is None else layout.outward(log_weights)
    fields = recorder.field("mean"), recorder.field("variance"), recorder.particles("paths")
    return Paths(*fields, weights, valid, index)
