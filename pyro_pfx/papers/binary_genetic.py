"""Ye, Wang and Zhang, "Genetic Resampling Particle Filter"."""

from typing import Any

import torch

from ..comparison.scoring import coverage_by_series
from ..core.population import Population
from ..core.progress import progress
from ..models import Growth
from ..resamplers import BinaryGenetic, Context
from .report import Report
from .trial import Trial, average, draw_estimate, plain

_PRINTED_RANGE = (-20.0, 20.0)
_SHARES = [tenths / 10 for tenths in range(1, 11)]


class _EstimateAfterwards(BinaryGenetic):
    """The reading in which the estimates come from the bred population."""

    def improve(self, population: Population, context: Context) -> Population:
        if context.is_init:
            return population
        bred = super().resample(population, context)
        return bred.with_weights(bred.log_weights + population.log_total)

    def resample(self, population: Population, context: Context) -> Population:
        return population


def reproduce(report: Report, count: int) -> None:
    _growth(report, count)
    _bearings(report, count)


def _growth(report: Report, count: int) -> None:
    trial = Trial.simulated(Growth(10.0, 1.0), torch.arange(50.0), count)
    methods: dict[str, Any] = {name: name for name in ("multinomial", "systematic", "residual")}
    methods |= {f"Ps {share}": BinaryGenetic(share, bounds=_PRINTED_RANGE) for share in _SHARES}
    methods["Ps 0.8, range of the population"] = BinaryGenetic()
    methods["Ps 0.8, estimates after breeding"] = _EstimateAfterwards(bounds=_PRINTED_RANGE)
    exact = trial.exact()
    assert exact.grid is not None and exact.density is not None
    rows = [
        ["exact", trial.rmse(exact), trial.rmse(exact.grid[exact.density.argmax(1)]), "", "", ""]
    ]
    shown, curve = {}, {}
    for label, resampler in progress(methods.items(), "binary-genetic"):
        result = trial.run(resampler, 500, ess_threshold=1, keep_history=True)
        lower, upper = result.interval("x")
        estimates = result.mean["x"], result.map_estimate("x"), result.best_particle("x")
        covered = coverage_by_series(trial.truth, lower, upper)
        rows.append([label, *map(trial.rmse, estimates), average(upper - lower), average(covered)])
        curve[label] = [trial.errors(estimate).mean() for estimate in estimates[:2]]
        if label in ("multinomial", "Ps 0.8", "Ps 0.6"):
            shown[label] = result
    header = ["filter", "RMSE of mean", "of MAP", "of heaviest particle", "95 % width", "coverage"]
    report.table("growth model, Q 10, R 1, 500 particles, 50 steps", header, rows)

    def draw(plots: Any, *axes: Any) -> None:
        for ax, (label, result) in zip(axes, shown.items(), strict=False):
            draw_estimate(plots, ax, label, trial, result)
        for place, name in enumerate(("mean", "MAP")):
            errors = [curve[f"Ps {share}"][place] for share in _SHARES]
            axes[3].plot(_SHARES, errors, f"C{place}.-", label=f"{name}, genetic")
            axes[3].axhline(
                curve["systematic"][place], color=f"C{place}", ls=":", label=f"{name}, systematic"
            )
        axes[3].set(xlabel="selection share Ps", ylabel="RMSE")
        axes[3].legend(fontsize="small")

    report.picture("growth", 2, 2, draw)


def _bearings(report: Report, count: int) -> None:
    trial = Trial.bearings_only(count)
    baseline = plain("systematic", 1)
    methods = {baseline: "systematic", "Ps 0.8, on x and y": BinaryGenetic(sites={"x": [0, 2]})}
    results = {label: trial.run(method, 1000, ess_threshold=1) for label, method in methods.items()}
    rows = [
        [label, trial.rmse(r), trial.excess(r, results[baseline])] for label, r in results.items()
    ]
    report.table("bearings-only, 1,000 particles", ["filter", "position RMSE", "above plain"], rows)

    def draw(plots: Any, *axes: Any) -> None:
        plots.track(results, truth=trial.truth, select=0, ax=axes[0])
        for component, name in enumerate(("x", "vx", "y", "vy")):
            ax = axes[2 + component]
            plots.estimate(
                results["Ps 0.8, on x and y"], "x", truth=trial.truth, select=(0, component), ax=ax
            )
            ax.set_ylabel(name)
        plots.diversity(results, ax=axes[1])

    report.picture("bearings", 3, 2, draw)
