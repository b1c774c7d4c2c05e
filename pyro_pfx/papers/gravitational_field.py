"""Zhu, Wang, Su, Liu and Guo on the improved gravitational field algorithm."""

from typing import Any

import torch
from torch import Tensor

from ..core.progress import progress
from ..models import Growth
from ..resamplers import GravitationalField, ImprovedGravitationalField
from .report import Report
from .trial import Trial, average, draw_estimate, plain

_SIZES = (20, 50, 80)
_REPORTED = {  # ESS at 100 particles, and RMSE at each size
    plain(): ("", "4.85, 4.59, 4.28"),
    "GFA": ("69.8", "4.68, 4.20, 4.10"),
    "I-GFA": ("81.8", "4.26, 4.15, 3.88"),
}
_READINGS = {
    plain(): "systematic",
    "GFA": GravitationalField(),
    "I-GFA": ImprovedGravitationalField(),
    "GFA, only at low ESS": GravitationalField(every_step=False),
    "I-GFA, only at low ESS": ImprovedGravitationalField(every_step=False),
    "I-GFA, 1 iteration": ImprovedGravitationalField(1),
}


class _AsPrinted(Growth):
    def drift(self, x: Tensor, t: Tensor) -> Tensor:
        return x / 2 + 2.5 * x / (1 + x**2) + 8 * torch.cos(1.2 * x)


def reproduce(report: Report, count: int) -> None:
    _experiment(report, "printed", _AsPrinted(), count)
    _experiment(report, "standard", Growth(), count)
    _bearings(report, count)


def _experiment(report: Report, form: str, model: Growth, count: int) -> None:
    trial = Trial.simulated(model, torch.arange(100.0), count)
    exact, shown = trial.exact(), {}
    rows = [["exact", "", "", "", *[trial.rmse(exact)] * len(_SIZES), ""]]
    for label, resampler in progress(_READINGS.items(), f"gravitational-field, {form}"):
        result = trial.run(resampler, 100, keep_history=label in _REPORTED)
        if label in _REPORTED:
            shown[label] = result
        ess, rmse = _REPORTED.get(label, ("", ""))
        errors = [trial.rmse(trial.run(resampler, size)) for size in _SIZES]
        after = torch.where(result.ess < 50, 100, result.ess)  # another reading of the table
        rows.append([label, average(result.ess), average(after), ess, *errors, rmse])
    header = [
        "filter",
        "ESS at 100",
        "after resampling",
        "reported",
        *(f"RMSE at {size}" for size in _SIZES),
        "reported",
    ]
    report.table(f"growth model in its {form} form, Q 10, R 1, 100 steps", header, rows)

    def draw(plots: Any, *axes: Any) -> None:
        for ax, step in zip(axes, (20, 50, 95), strict=False):
            plots.cloud(shown["I-GFA"], "x", step - 1, exact=exact, select=0, ax=ax)
            ax.set_xlabel(f"x at step {step}: I-GFA")
        for label, result in shown.items():
            axes[3].plot(range(1, 101), (result.mean["x"] - trial.truth).abs().mean(1), label=label)
        axes[3].set(xlabel="step", ylabel="mean absolute error")
        axes[3].legend(fontsize="small")
        draw_estimate(plots, axes[4], "plain", trial, shown[plain()])
        draw_estimate(plots, axes[5], "I-GFA", trial, shown["I-GFA"])

    report.picture(form, 3, 2, draw)


def _bearings(report: Report, count: int) -> None:
    """The paper's own model is scalar, and there the two distances are the same."""
    trial = Trial.bearings_only(count)
    baseline = trial.run("systematic", 500)
    rows = [[plain(), trial.rmse(baseline), ""]]
    for name, field in (("GFA", GravitationalField), ("I-GFA", ImprovedGravitationalField)):
        for distance in ("componentwise", "euclidean"):
            result = trial.run(field(distance=distance, sites={"x": [0, 2]}), 500)
            rows.append([f"{name}, {distance}", trial.rmse(result), trial.excess(result, baseline)])
    header = ["filter", "position RMSE", "above plain"]
    report.table("bearings-only, 500 particles; the fields move the position", header, rows)
