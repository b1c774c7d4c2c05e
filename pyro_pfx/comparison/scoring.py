"""Turns the runs of one method into a row of the table."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.circle import Period, wrapped
from .table import Row


def score(
    label: str,
    method: Any,
    valid: bool,
    run: dict[str, Tensor],
    truth: Any,
    exact_mean: Any,
    exact_log_likelihood: Any,
    period: Period,
) -> Row:
    alive = run["log_likelihood"].isfinite()
    rmse = distance = (math.nan, math.nan)
    coverage = error = math.nan
    gaps = run["log_likelihood"].double()
    if truth is not None:
        rmse = mean_and_error(rms_by_series(wrapped(run["mean"] - truth, period))[alive])
        followed, middle = truth[:, : len(run["alive"])], (run["lower"] + run["upper"]) / 2
        if period is not None:
            followed = middle + wrapped(followed - middle, period)
        covered = coverage_by_series(followed, run["lower"], run["upper"])
        coverage = covered[run["alive"]].mean().item()
    if exact_mean is not None:
        gaps = gaps - exact_log_likelihood.detach().cpu()
        both = gaps.isfinite()
        distance = mean_and_error(rms_by_series(wrapped(run["mean"] - exact_mean, period))[both])
        error = gaps[both].abs().median().item()
    gaps = gaps[gaps.isfinite()]
    # Without a reference, the spread over simulated series would be that of the series.
    has_spread = len(gaps) > 1 and (exact_mean is not None or truth is None or truth.stride(1) == 0)
    return Row(
        label,
        method["num_particles"],
        valid,
        *rmse,
        *distance,
        error,
        gaps.std().item() if has_spread else math.nan,
        coverage,
        run["distinct"][:, run["alive"]].double().mean().item(),
        run["evaluations"].mean().item(),
        run["seconds"].sum().item() / len(alive),
        int((~alive).sum()),
    )


def rms_by_series(difference: Tensor) -> Tensor:
    """``(steps, batch, ...)`` to ``(batch,)``: the root of the mean squared length of a row."""
    rows = difference.double().reshape(*difference.shape[:2], -1)
    return rows.square().sum(-1).mean(0).sqrt()


def mean_and_error(values: Tensor) -> tuple[float, float]:
    """The mean and its standard error."""
    values = values.double()
    error = values.std().item() / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return values.mean().item(), error


def coverage_by_series(truth: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    inside = (lower <= truth) & (truth <= upper)
    return inside.reshape(*inside.shape[:2], -1).to(torch.float64).mean((0, 2))
