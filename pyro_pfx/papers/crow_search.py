"""Kumar, Sharma and Singh on the chaotic crow search."""

from typing import Any

import torch

from ..core.progress import progress
from ..core.tables import format_number
from ..models import Growth
from ..resamplers import BacktrackingSearch, ChaoticCrowSearch, ParticleSwarm, Roughening
from .report import Report
from .trial import Trial, average, draw_estimate, plain

_PAPERS_PLAIN = plain("multinomial", 1)
_HEADER = ["filter", "RMSE", "reported", "above multinomial", "ms a series", "reported", "distinct"]


def reproduce(report: Report, count: int) -> None:
    _growth(report, count)
    _bearings(report, count)


def _measure(trial: Trial, methods: dict[str, Any], label: str) -> tuple[list[Any], dict[str, Any]]:
    """``methods`` holds a resampler, the ESS threshold, and the reported RMSE and time."""
    rows, shown = [], {}
    for name, (resampler, threshold, rmse, time) in progress(methods.items(), label):
        result = trial.run(resampler, 500, ess_threshold=threshold)
        milliseconds, distinct = format_number(1000 * trial.seconds / trial.truth.shape[1]), ""
        if rmse:
            result = shown[name] = trial.run(
                resampler, 500, ess_threshold=threshold, keep_history=True
            )
            distinct = average(result.distinct)
        rows.append(
            [
                name,
                trial.rmse(result),
                rmse,
                trial.excess(result, shown[_PAPERS_PLAIN]),
                milliseconds,
                time,
                distinct,
            ]
        )
    return rows, shown


def _growth(report: Report, count: int) -> None:
    trial = Trial.simulated(Growth(10.0, 1.0), torch.arange(50.0), count)
    methods = {
        _PAPERS_PLAIN: ("multinomial", 1.0, "5.59", "200"),
        plain(): ("systematic", 0.5, "", ""),
        "swarm": (ParticleSwarm(), 0.5, "3.74", "1,860"),
        "backtracking": (BacktrackingSearch(), 0.5, "2.23", "1,420"),
        "crow": (ChaoticCrowSearch(), 0.5, "2.02", "870"),
        "crow, every step": (ChaoticCrowSearch(every_step=True), 0.5, "", ""),
        "crow, 1 iteration": (ChaoticCrowSearch(1), 0.5, "", ""),
        "crow, 30 iterations": (ChaoticCrowSearch(30), 0.5, "", ""),
        "crow, sine map": (ChaoticCrowSearch(chaotic_map="sine"), 0.5, "", ""),
        "crow, no awareness": (ChaoticCrowSearch(awareness=0, final_awareness=0), 0.5, "", ""),
        "crow, awareness 1 to 0": (ChaoticCrowSearch(awareness=1, final_awareness=0), 0.5, "", ""),
    }
    rows, shown = _measure(trial, methods, "chaotic-crow-search, growth")
    exact = trial.exact()
    rows.insert(0, ["exact", trial.rmse(exact), *[""] * 5])
    report.table("growth model, Q 10, R 1, 500 particles, 50 steps", _HEADER, rows)
    luckiest = min(group.mean().item() for group in trial.errors(exact).split(10))
    absolute = average((exact.mean["x"] - trial.truth).abs())
    report.say(
        f"The exact mean's RMSE over the luckiest group of ten series is {luckiest:.2f}, "
        f"and its mean absolute error is {absolute}."
    )

    def draw(plots: Any, *axes: Any) -> None:
        for ax, (label, result) in zip(axes, shown.items(), strict=False):
            draw_estimate(plots, ax, label.replace(" (", "\n("), trial, result)
        plots.diversity({label: shown[label] for label in (_PAPERS_PLAIN, "crow")}, ax=axes[4])
        plots.cloud(shown["crow"], "x", 24, exact=exact, select=0, ax=axes[5])
        axes[5].set_xlabel("x at step 25: crow")

    report.picture("growth", 3, 2, draw)


def _bearings(report: Report, count: int) -> None:
    trial = Trial.bearings_only(count)
    position = {"x": [0, 2]}
    methods = {
        _PAPERS_PLAIN: ("multinomial", 1.0, "0.0744", "2,470"),
        plain(): ("systematic", 0.5, "", ""),
        "swarm": (ParticleSwarm(sites=position), 0.5, "0.0587", "3,520"),
        "backtracking": (BacktrackingSearch(sites=position), 0.5, "0.0378", "2,980"),
        "crow": (ChaoticCrowSearch(sites=position), 0.5, "0.0281", "1,890"),
        "crow, on the whole state": (ChaoticCrowSearch(sites="x"), 0.5, "", ""),
        "crow, on the noise": (ChaoticCrowSearch(), 0.5, "", ""),
        "roughening": (Roughening(sites="x"), 1.0, "", ""),
    }
    rows, shown = _measure(trial, methods, "chaotic-crow-search, bearings")
    large = trial.run("systematic", 30_000)
    rows.insert(0, [f"{plain()}, 30,000 particles", trial.rmse(large), *[""] * 5])
    report.table("bearings-only, 500 particles; the error is of the position", _HEADER, rows)

    def draw(plots: Any, tracks: Any, sizes: Any) -> None:
        plots.track(shown, truth=trial.truth, select=0, ax=tracks)
        plots.diversity({label: shown[label] for label in (_PAPERS_PLAIN, "crow")}, ax=sizes)

    report.picture("bearings", 1, 2, draw)
