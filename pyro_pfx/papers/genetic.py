"""Zhao, Hu and Ji, "An improved particle filter based on genetic resampling"."""

from typing import Any

import torch

from ..models import Growth
from ..progress import progress
from ..resamplers import Genetic
from .report import Report
from .trial import Trial, average, draw_estimate

_READINGS = {
    "plain": ("systematic", 0.5),
    "genetic": (Genetic(), 0.5),
    "genetic, 3 generations": (Genetic(3), 0.5),
    "genetic, 50 generations": (Genetic(50), 0.5),
    "genetic, σ = 5 as a deviation": (Genetic(mutation_variance=25.0), 0.5),
    "genetic, ESS below N/5": (Genetic(), 0.2),
    "genetic, every step": (Genetic(), 1.0),
}


def reproduce(report: Report, count: int) -> None:
    trial = Trial.simulated(Growth(2.0, 5.0), torch.arange(50.0), count)
    exact, shown = trial.exact(), {}
    rows = [["exact", trial.rmse(exact), "", "", "", ""]]
    for label, (resampler, threshold) in progress(_READINGS.items(), "genetic"):
        result = trial.run(resampler, 1000, ess_threshold=threshold, keep_history=True)
        if label in ("plain", "genetic"):
            shown[label] = result
        spread = result.history.particles["x"].std(1)
        figures = map(average, (spread, 1e6 * result.weight_variance, result.distinct))
        rows.append([label, trial.rmse(result), trial.excess(result, shown["plain"]), *figures])
    header = [
        "filter",
        "RMSE",
        "above plain",
        "spread of particles",
        "weight variance (1e-6)",
        "distinct",
    ]
    report.table("growth model, Q 2, R 5, 1,000 particles, 50 steps", header, rows)

    def draw(plots: Any, *axes: Any) -> None:
        for place, (label, result) in enumerate(shown.items()):
            draw_estimate(plots, axes[place], label, trial, result)
            plots.cloud(result, "x", 24, exact=exact, select=0, ax=axes[2 + place])
            axes[2 + place].set_xlabel(f"x at step 25: {label}")
            axes[5].plot(range(1, 51), result.weight_variance.mean(1), label=label)
        for label, found in (shown | {"exact": exact}).items():
            groups = trial.errors(found).square().tensor_split(min(10, count))
            axes[4].plot(
                range(1, len(groups) + 1), [group.mean() for group in groups], ".-", label=label
            )
        axes[4].set(xlabel="group of series", ylabel="mean square error")
        axes[5].set(xlabel="step", ylabel="variance of the weights")
        axes[4].legend()
        axes[5].legend()

    report.picture("growth", 3, 2, draw)
