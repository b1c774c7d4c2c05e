"""A batch of simulated series that every filter of an experiment is given."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import exact, models
from ..comparison.scoring import mean_and_error, rms_by_series
from ..core.randomness import stream_key
from ..core.tables import format_number
from ..filter import SMCFilter
from ..inference.simulation import simulate
from ..result import FilterResult


@dataclass
class Trial:
    """Filters see ``series`` alone; ``truth`` is only ever used to score them."""

    model: Any
    series: tuple[Tensor, ...]
    truth: Tensor
    components: slice | None = None
    seconds: float = 0.0  # of the last run

    @classmethod
    def simulated(cls, model: Any, times: Tensor, count: int) -> "Trial":
        drawn = simulate(model, times, batch_size=count, seed=0)
        return cls(model, (times, drawn["y"]), drawn["x"])

    @classmethod
    def bearings_only(cls, count: int) -> "Trial":
        """Scored on the position. The target starts where the papers' does."""
        start = models.BearingsOnly.TRUE_START
        target = models.BearingsOnly(initial_mean=start, initial_scale=(0.0,) * 4)
        drawn = simulate(target, steps=24, batch_size=count, seed=0)
        return cls(models.BearingsOnly(), (drawn["y"],), drawn["x"], slice(0, 4, 2))

    def exact(self) -> exact.ExactResult:
        grid = torch.linspace(-40, 40, 801)
        return exact.grid_filter(self.model, grid, *self.series, batch_size=self.truth.shape[1])

    def run(self, resampler: Any, particles: int, **options: Any) -> FilterResult:
        smc = SMCFilter(
            self.model,
            num_particles=particles,
            resampler=resampler,
            batch_size=self.truth.shape[1],
            seed=stream_key(0, repr(resampler), particles),
            on_failure="continue",
            **options,
        )
        start = time.perf_counter()
        result = smc.run(*self.series)
        self.seconds = time.perf_counter() - start
        return result

    def errors(self, estimate: Any) -> Tensor:
        """The RMSE of each series, from an estimate or from a result's mean."""
        difference = (estimate if isinstance(estimate, Tensor) else estimate.mean["x"]) - self.truth
        return rms_by_series(difference[..., self.components] if self.components else difference)

    def rmse(self, estimate: Any) -> str:
        return summary(self.errors(estimate))

    def excess(self, estimate: Any, baseline: Any) -> str:
        """The difference in RMSE, paired by series."""
        return (
            "" if estimate is baseline else summary(self.errors(estimate) - self.errors(baseline))
        )


def plain(scheme: str = "systematic", threshold: float = 0.5) -> str:
    """A plain filter's label. The experiments use several, so it says which."""
    return f"plain ({scheme}, {schedule(threshold)})"


def schedule(threshold: float) -> str:
    return "every step" if threshold == 1 else f"ESS below N/{1 / threshold:g}"


def summary(values: Tensor) -> str:
    """The mean with its standard error, and how many filters died."""
    lost = int(values.isnan().sum())
    return format_number(*mean_and_error(values[~values.isnan()])) + (
        f" ({lost} died)" if lost else ""
    )


def average(values: Tensor) -> str:
    return format_number(values.double().nanmean().item())


def draw_estimate(plots: Any, ax: Any, title: str, trial: Trial, result: FilterResult) -> None:
    """The first series of the batch."""
    plots.estimate(result, "x", truth=trial.truth, select=0, ax=ax)
    ax.set_ylabel(f"x: {title}")
