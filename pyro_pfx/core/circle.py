"""Means, variances and quantiles of values on a circle, such as headings or hours of the day."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .arguments import check_positive
from .statistics import moments, quantiles
from .tensors import align

# For all of a value, or for each component along its last dimension. None is not circular.
Period = float | tuple[float | None, ...] | None
Periods = dict[Hashable, Period]
Circular = str | Iterable[Hashable] | Mapping[Hashable, float | Sequence[float | None] | None]


def read_periods(circular: Circular) -> Periods:
    """The filter's ``circular`` argument, as a period for each key."""

    def read(key: Hashable, period: Any) -> Any:
        return None if period is None else check_positive(f"the period of {key!r}", period)

    if not isinstance(circular, Iterable):
        raise TypeError(f"circular must be state keys, or their periods by key, not {circular!r}")
    if not isinstance(circular, Mapping):
        return dict.fromkeys([circular] if isinstance(circular, str) else circular, math.tau)
    return {
        key: tuple(read(key, part) for part in period)
        if isinstance(period, list | tuple)
        else read(key, period)
        for key, period in circular.items()
    }


def with_angles(declared: Periods, angles: Iterable[Hashable]) -> Periods:
    """The keys that are circular: those that hold an angle, unless they are declared otherwise."""
    periods = dict.fromkeys(sorted(angles, key=repr), math.tau) | declared
    return {key: period for key, period in periods.items() if period is not None}


def _lengths(period: Period, like: Tensor) -> tuple[Tensor, Tensor]:
    """The period of each component, and which components have one."""
    parts = [period] if isinstance(period, Real | None) else list(period)  # type: ignore[arg-type]
    if isinstance(period, tuple) and like.shape[-1:] != (len(period),):
        raise ValueError(f"circular gives {len(period)} periods for a key of another length")
    lengths = like.new_tensor([part or 0.0 for part in parts]).squeeze(0)
    return lengths.masked_fill(lengths == 0, 1), lengths > 0


def wrapped(difference: Tensor, period: Period = math.tau) -> Tensor:
    """``difference``, the short way round."""
    if period is None:
        return difference
    length, is_circular = _lengths(period, difference)
    return difference - is_circular * length * (difference / length).round()


def _mean(value: Tensor, weights: Tensor, period: Period) -> Tensor:
    """From 0 to the period where no particle is negative, and otherwise about 0."""
    length, _ = _lengths(period, value)
    angle = value * (math.tau / length)
    mean = torch.atan2((weights * angle.sin()).sum(0), (weights * angle.cos()).sum(0))
    mean = mean * (length / math.tau)
    return mean + length * ((mean < 0) & (value >= 0).all(0))


def _living(value: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    value = value if value.is_floating_point() else value.to(weights.dtype)
    weights = align(weights.to(value.dtype), value)
    return torch.where(weights > 0, value, 0.0), weights


def circular_moments(value: Tensor, weights: Tensor, period: Period) -> tuple[Tensor, Tensor]:
    """The mean direction, and ``-2 log R`` for a mean resultant length R, in the value's units."""
    if period is None:
        return moments(value, weights)
    living, aligned = _living(value, weights)
    length, is_circular = _lengths(period, living)
    mean, radius = _mean(living, aligned, period), length / math.tau
    # 1 - R, without the cancellation that would lose a narrow posterior.
    shortfall = 2 * (aligned * ((living - mean) / (2 * radius)).sin().square()).sum(0)
    variance = -2 * radius.square() * (-shortfall.clamp(max=1)).log1p()
    if not isinstance(period, tuple):
        return mean, variance
    straight = moments(value, weights)
    return mean.where(is_circular, straight[0]), variance.where(is_circular, straight[1])


def unwrapped(value: Tensor, weights: Tensor, period: Period) -> Tensor:
    """The same points on the circle, each within half a period of their mean."""
    if period is None:
        return value
    living, aligned = _living(value, weights)
    offset = living - _mean(living, aligned, period)
    return living + (wrapped(offset, period) - offset)


def circular_quantiles(
    value: Tensor, weights: Tensor, levels: list[float], period: Period
) -> Tensor:
    """Counted from the point opposite the mean, so that they ascend and may pass the seam."""
    return quantiles(unwrapped(value, weights, period), weights, levels)
