"""GA-UPF. Its page has no experiment, so this is the benchmark of the unscented particle filter."""

from typing import Any

import torch

from ..core.progress import progress
from ..core.tables import format_number
from ..models import VanDerMerwe
from ..proposals import Unscented
from ..resamplers import Corrected, OneStepGenetic
from .report import Report
from .trial import Trial, average, plain


def reproduce(report: Report, count: int) -> None:
    model = VanDerMerwe()
    trial = Trial.simulated(model, torch.arange(1.0, 61.0), count)
    methods = {
        plain(): (None, "systematic"),
        "auxiliary": (None, "auxiliary"),
        "one-step-genetic": (None, OneStepGenetic()),
        "UPF, one linearisation": (Unscented(model, 1, defensive=0), "systematic"),
        "GA-UPF, one linearisation": (Unscented(model, 1, defensive=0), OneStepGenetic()),
        "UPF": (Unscented(model, defensive=0), "systematic"),
        "GA-UPF": (Unscented(model, defensive=0), OneStepGenetic()),
        "corrected-one-step-genetic": (None, Corrected(OneStepGenetic())),
    }
    results = {
        label: trial.run(resampler, 200, guide=guide)
        for label, (guide, resampler) in progress(methods.items(), "one-step-genetic")
    }
    rows = [
        [label, trial.rmse(r), format_number(trial.errors(r).nanmedian().item()), average(r.ess)]
        for label, r in results.items()
    ]
    # With so little noise, inverting the observation is the exact answer to three digits.
    times, y = trial.series
    inverted = torch.where(times[:, None] <= 30, (5 * y).sqrt(), 2 * (y + 2))
    rows.insert(0, ["observation inverted", trial.rmse(inverted), "", ""])
    header = ["filter", "RMSE", "median RMSE", "ESS"]
    report.table("van der Merwe's benchmark, 200 particles, 60 steps", header, rows)

    def draw(plots: Any, errors: Any, sizes: Any) -> None:
        shown = {label: results[label] for label in (plain(), "one-step-genetic", "UPF", "GA-UPF")}
        for label, result in shown.items():
            errors.semilogy(times, (result.mean["x"] - trial.truth).abs().nanmean(1), label=label)
        errors.set(xlabel="step", ylabel="mean absolute error")
        plots.diversity(shown, ax=sizes)

    report.picture("benchmark", 1, 2, draw)
