"""Figures of merit for a batch of runs."""

import math

import torch
from torch import Tensor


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
