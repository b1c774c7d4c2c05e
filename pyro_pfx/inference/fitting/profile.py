"""The likelihood along one parameter, maximised over the others."""

import math
from dataclasses import dataclass
from statistics import NormalDist, median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.progress import progress
from ...core.tables import escape, to_dataframe
from ..likelihood import average
from .objective import WIDTH, Objective
from .surface import Peak, find_peak

_MOST_POINTS = 10  # in each stage of a walk


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """A profile likelihood.

    Attributes:
        name: Of the parameter, or of its element.
        values: At which it was held, in ascending order.
        log_likelihoods: The highest at each, measured afresh.
        errors: Their Monte Carlo standard errors.
        interval: Where the profile is above ``threshold``. If it does not fall that far on one
            side, that end is the parameter's own limit.
        threshold: The top, less half the chi-squared quantile, which is widened by the Monte Carlo
            variance of the cut.
        mass: The confidence level.
    """

    name: str
    values: Tensor
    log_likelihoods: Tensor
    errors: Tensor
    interval: tuple[float, float]
    threshold: float
    mass: float

    def __repr__(self) -> str:
        lower, upper = self.interval
        share = (upper - lower) / max(abs(lower), abs(upper))
        digits = 3 - math.floor(math.log10(share)) if share > 0 else 4
        ends = f"{100 * self.mass:g} % interval {lower:.{digits}g} to {upper:.{digits}g}"
        return f"Profile({escape(self.name)}, {len(self.values)} points, {ends})"

    def to_dataframe(self) -> Any:
        names = "value", "log_likelihood", "error"
        parts = self.values, self.log_likelihoods, self.errors
        return to_dataframe(dict(zip(names, parts, strict=True)), None)


class _Point(NamedTuple):
    place: Tensor  # with the others at their best
    height: float
    error: float


def profile(
    objective: Objective, peak: Peak, scales: Tensor, name: str, index: tuple[int, ...], mass: float
) -> Profile:
    space, held = objective.space, objective.space.coordinate(name, index)
    ridge = _Ridge(objective, peak, scales, held)
    depth = NormalDist().inv_cdf((1 + mass) / 2) ** 2 / 2
    sides = [ridge.walk(side, depth) for side in progress((-1, 1), "profile")]
    found = sorted([ridge.top, *sides[0], *sides[1]], key=lambda point: float(point.place[held]))
    top = max(found, key=lambda point: point.height - 3 * point.error)
    top = top if top.height - 3 * top.error > ridge.top.height else ridge.top
    # The cut is placed by two noisy heights, whose variance adds to that of the data.
    noise = min(top.error**2 + median(point.error for point in found) ** 2, 1.0)
    threshold = top.height - depth - noise / 2
    ends = peak.point.repeat(2, 1)
    for side, points in enumerate((found[::-1], found)):
        ends[side, held] = _crossing(
            points, held, top.height, threshold, (-math.inf, math.inf)[side]
        )

    def natural(places: Tensor) -> Tensor:
        return space.exact_values(places)[name].movedim(0, -1)[index]

    values, order = natural(torch.stack([point.place for point in found])).sort()
    heights, errors = values.new_tensor([point[1:] for point in found])[order].T
    lower, upper = sorted(natural(ends).tolist())
    label = f"{name}{list(index)}" if index else name
    return Profile(label, values, heights, errors, (lower, upper), threshold, mass)


class _Ridge:
    """The crest of the likelihood, as one coordinate is held at other values."""

    def __init__(self, objective: Objective, peak: Peak, scales: Tensor, held: int) -> None:
        self._objective, self._scales, shape = objective, scales, peak.axes @ peak.axes.T
        self._direction = shape[held] / shape[held, held]  # in which the others follow
        self._across = peak.axes @ torch.linalg.svd(peak.axes[held : held + 1]).Vh[1:].T
        self._across[held] = 0
        spread = float(peak.covariance[held, held].sqrt()) or math.inf
        self._stride = 0.6 * min(spread, 2 * float(shape[held, held].sqrt()))
        self.top = self._measure(peak.point)

    def _measure(self, place: Tensor) -> _Point:
        height, error, _ = average(self._objective(place.expand(WIDTH, -1)), 1)
        return _Point(place, float(height), float(error))

    def _crest(self, guess: Tensor) -> _Point:
        if self._across.shape[1]:
            guess = find_peak(self._objective, guess, self._across, self._scales, 4, 2).point
        return self._measure(guess)

    def walk(self, side: int, depth: float) -> list[_Point]:
        """Outwards until it has fallen by ``depth``, and then towards that very place."""
        inside, step, found = self.top, side * self._stride * self._direction, []
        for _ in range(_MOST_POINTS):
            found.append(outside := self._crest(inside.place + step))
            if self._root(outside) ** 2 / 2 > depth + 0.6:
                break
            # About equal steps in the root of the fall, as on a parabola.
            growth = 1.6 if self._root(outside) - self._root(inside) < 0.35 else 1.0
            inside, step = outside, growth * step.lerp(outside.place - inside.place, 0.5)
        else:
            return found
        for _ in range(_MOST_POINTS):
            if self._root(outside) - self._root(inside) < 0.7:
                break
            found.append(middle := self._crest(inside.place.lerp(outside.place, 0.5)))
            is_outside = self._root(middle) ** 2 / 2 > depth + 0.3
            inside, outside = (inside, middle) if is_outside else (middle, outside)
        return found

    def _root(self, point: _Point) -> float:
        return _root(self.top.height, point.height)


def _root(top: float, height: float) -> float:
    """On a parabola, the distance from the top in standard errors."""
    return math.sqrt(2 * max(top - height, 0))


def _crossing(points: list[_Point], held: int, top: float, threshold: float, limit: float) -> float:
    """Beyond the last of ``points`` that is above the threshold."""
    last = max(place for place, point in enumerate(points) if point.height >= threshold)
    if last == len(points) - 1:
        return limit
    inner, outer = points[last : last + 2]
    near, cut, far = (_root(top, x) for x in (inner.height, threshold, outer.height))
    return float(inner.place[held].lerp(outer.place[held], (cut - near) / (far - near)))
