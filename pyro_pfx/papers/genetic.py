"""Zhao, Hu and Ji, "An improved particle filter based on genetic resampling"."""

from typing import Any

import torch

from ..core.population import Population
from ..core.progress import progress
from ..models import Growth
from ..resamplers import Context, Genetic, Resampler, Systematic
from ..result import FilterResult
from .report import Report
from .trial import Trial, average, draw_estimate, plain, schedule, summary

_READINGS = {  # by ESS threshold, which each shares with the plain filter that it is set against
    0.5: {
        "genetic": Genetic(),
        "genetic, 3 generations": Genetic(3),
        "genetic, 50 generations": Genetic(50),
        "genetic, σ = 5 as a deviation": Genetic(mutation_variance=25.0),
    },
    0.2: {f"genetic, {schedule(0.2)}": Genetic()},
    1.0: {f"genetic, {schedule(1.0)}": Genetic()},
}
_STAGES = ("before", "after")


class _Staged(Resampler):
    """Reports on the particles before a hook touches them, and as it hands them on.

    A result's own figures are taken in between: after a genetic selection, but before a plain one.
    """

    def __init__(self, hook: Resampler) -> None:
        self.hook = hook
        self.valid = self.hook.valid

    def __repr__(self) -> str:
        return repr(self.hook)

    def improve(self, population: Population, context: Context) -> Population:
        self._report("before", population, context)
        improved = self.hook.improve(population, context)
        self._report("after", improved, context)  # stands unless resampling follows
        return improved

    def resample(self, population: Population, context: Context) -> Population:
        resampled = self.hook.resample(population, context)
        self._report("after", resampled.where(context.is_due(population.ess), population), context)
        return resampled

    @staticmethod
    def _report(stage: str, population: Population, context: Context) -> None:
        context.report(f"variance {stage}", 1e6 * population.weights.var(0, correction=0))
        context.report(f"spread {stage}", population.state["x"].std(0))


def _stage_figures(result: FilterResult, baseline: FilterResult) -> list[str]:
    cells = []
    for stage in _STAGES:
        own, other = (r.diagnostics[f"variance {stage}"] for r in (result, baseline))
        cells += [average(own), "" if result is baseline else summary((own - other).mean(0))]
    spreads = [average(result.diagnostics[f"spread {stage}"]) for stage in _STAGES]
    return [*cells, *spreads, average(result.distinct)]


def reproduce(report: Report, count: int) -> None:
    trial = Trial.simulated(Growth(2.0, 5.0), torch.arange(50.0), count)
    exact, shown = trial.exact(), {}
    errors, stages = [["exact", trial.rmse(exact), ""]], []
    for threshold, readings in progress(_READINGS.items(), "genetic"):
        baseline = None
        for label, hook in {plain(threshold=threshold): Systematic(), **readings}.items():
            result = trial.run(_Staged(hook), 1000, ess_threshold=threshold, keep_history=True)
            baseline = baseline or result
            if label in (plain(), "genetic"):
                shown[label] = result
            errors.append([label, trial.rmse(result), trial.excess(result, baseline)])
            stages.append([label, *_stage_figures(result, baseline)])
    header = ["filter", "RMSE", "above plain"]
    report.table("growth model, Q 2, R 5, 1,000 particles, 50 steps", header, errors)
    header = [
        "filter",
        "variance before",
        "above plain",
        "variance after",
        "above plain",
        "spread before",
        "spread after",
        "distinct after",
    ]
    report.table("weights (1e-6) and particles, before and after all selection", header, stages)
    report.say("Each genetic row is set against the nearest plain row above it.")

    def draw(plots: Any, *axes: Any) -> None:
        for ax, name, result in zip(axes, ("plain", "genetic"), shown.values(), strict=False):
            draw_estimate(plots, ax, name, trial, result)
        panels = {
            "variance before": "weight variance before (1e-6)",
            "variance after": "weight variance after (1e-6)",
            "spread after": "spread of particles after",
        }
        for ax, (name, title) in zip(axes[2:], panels.items(), strict=False):
            for label, result in shown.items():
                ax.plot(range(1, 51), result.diagnostics[name].mean(1), label=label)
            ax.set(xlabel="step", ylabel=title, ylim=(0, None))
        for label, found in (shown | {"exact": exact}).items():
            groups = trial.errors(found).square().tensor_split(min(10, count))
            axes[5].plot(
                range(1, len(groups) + 1), [group.mean() for group in groups], ".-", label=label
            )
        axes[5].set(xlabel="group of series", ylabel="mean square error")
        for ax in axes[3:]:
            ax.legend(fontsize="small")

    report.picture("growth", 3, 2, draw)
