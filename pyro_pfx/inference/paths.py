"""What smoothing and forecasting return."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import check_probability
from ..core.circle import Periods, circular_moments, circular_quantiles, with_angles
from ..core.population import Values, normalise
from ..engine.recording import Columns, Recorder
from ..filter import SMCFilter, driver_of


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
        circular: The period of each key that is summarised on a circle.
    """

    mean: Columns
    variance: Columns
    paths: Columns
    log_weights: Tensor
    valid: bool
    index: Any = None
    circular: Periods = field(default_factory=dict)
    # Each step's own particles and log-weights, where they are not those of the paths.
    _clouds: tuple[Columns, Tensor] | None = None

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({"circular": {}} | saved)  # version 0.1 saved none

    def __repr__(self) -> str:
        steps = max(map(len, self.mean.values()), default=0)
        kind = "valid" if self.valid else "heuristic"
        return f"Paths(steps={steps}, keys={list(self.mean)}, {kind})"

    def interval(self, key: Hashable, mass: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper end of the central interval that holds ``mass``."""
        if key in self.mean and key not in self.paths:
            raise ValueError("fixed-lag smoothing keeps no paths to take an interval from")
        tail = (1 - check_probability("mass", mass)) / 2
        particles, log_weights = self._clouds or (self.paths, self.log_weights.unsqueeze(1))
        values, weights = particles[key].transpose(0, 1), normalise(log_weights)[0]
        lower, upper = circular_quantiles(values, weights, [tail, 1 - tail], self.circular.get(key))
        return lower, upper


def collect_paths(
    smc: SMCFilter,
    rows: Iterable[tuple[Values, Tensor]],
    keep_paths: bool,
    angles: Iterable[Any] = (),
) -> Paths:
    """From each step's particles and log-weights. A filter that has died gives NaN."""
    layout, periods, final = smc.state.layout, {}, torch.zeros(0)
    recorder = Recorder(layout)
    for values, log_weights in rows:
        periods = with_angles(smc.circular, driver_of(smc).kept.angles.union(angles))
        weights, _, log_total = normalise(log_weights)
        weights, record = torch.where(log_total.isfinite(), weights, torch.nan), {}
        for key, value in values.items():
            mean, variance = circular_moments(value, weights, periods.get(key))
            record["mean", key], record["variance", key] = mean, variance
            if keep_paths:
                record["paths", key], final = value.transpose(0, 1), layout.outward(log_weights)
        recorder.add_row(record)
    fields = recorder.field("mean"), recorder.field("variance"), recorder.particles("paths")
    return Paths(*fields, final, smc.resampler.valid, circular=periods)
