"""The likelihood along one parameter, maximised over the others."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...core.progress import progress
from ...core.tables import escape, to_dataframe
from ..likelihood import average
from .objective import WIDTH, Objective
from .surface import Peak, find_peak

_MOST_POINTS = 10  # to each side
_NEIGHBOURS = 7  # that a smoothed value rests on


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """A profile likelihood.

    Attributes:
        name: Of the parameter, or of its element.
        values: At which it was held, in ascending order.
        log_likelihoods: The highest at each, measured afresh.
        errors: Their Monte Carlo standard errors.
        interval: Where the smoothed profile is above ``threshold``. If it does not fall that far on
            one side, that end is the parameter's own limit.
        threshold: The top, less half the chi-squared quantile, widened for Monte Carlo error as in
            Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals for
            dynamic systems".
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


def profile(
    objective: Objective, peak: Peak, scales: Tensor, name: str, index: tuple[int, ...], mass: float
) -> Profile:
    space = objective.space
    held = space.coordinate(name, index)
    depth = float(torch.special.ndtri(peak.point.new_tensor((1 + mass) / 2))) ** 2 / 2
    found = [_measure(objective, peak.point)]
    for side in progress((-1, 1), "profile"):
        found += _walk(objective, peak, scales, held, side, found[0][1], depth)
    points, heights, errors = map(torch.stack, zip(*found, strict=True))
    order = points[:, held].argsort()
    points, heights, errors = points[order], heights[order], errors[order]
    ends, threshold = _interval(points[:, held], heights, errors, depth)

    def natural(places: Tensor) -> Tensor:
        whole = peak.point.repeat(len(places), 1)
        whole[:, held] = places
        return space.exact_values(whole)[name].movedim(0, -1)[index]

    values, (lower, upper) = natural(points[:, held]), natural(ends).sort().values.tolist()
    order, label = values.argsort(), f"{name}{list(index)}" if index else name
    return Profile(
        label, values[order], heights[order], errors[order], (lower, upper), threshold, mass
    )


def _measure(objective: Objective, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return point, *average(objective(point.expand(WIDTH, -1)), 1)[:2]


def _walk(
    objective: Objective,
    peak: Peak,
    scales: Tensor,
    held: int,
    side: int,
    top: Tensor,
    depth: float,
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Outwards along the ridge, until it has fallen well below the interval's edge."""
    shape = peak.axes @ peak.axes.T
    ridge = shape[held] / shape[held, held]  # how the others follow
    across = torch.linalg.svd(peak.axes[held : held + 1]).Vh[1:].T  # which leave it alone
    axes, spread = peak.axes @ across, float(peak.covariance[held, held].sqrt())
    axes[held] = 0
    stride = 0.6 * min(spread or math.inf, float(shape[held, held].sqrt()) * 2)
    point, last, found = peak.point, 0.0, []
    for _ in range(_MOST_POINTS):
        following = point + side * stride * ridge
        if axes.shape[1]:
            following, axes = find_peak(objective, following, axes, scales, 4, tolerance=2)[:2]
        found.append(_measure(objective, following))
        fall = float(top - found[-1][1])
        if fall > depth + 3 or not math.isfinite(fall):  # too far to say where the edge is
            found, stride = found[: None if math.isfinite(fall) else -1], stride / 3
            continue
        if fall > depth + 0.7:
            break
        ridge = ridge.lerp((following - point) / (side * stride), 0.5)
        # About equal steps in the root of the fall, as on a parabola.
        root = math.sqrt(2 * max(fall, 0))
        point, stride, last = following, stride * (1.6 if root - last < 0.35 else 1), root
    return found


def _interval(
    places: Tensor, heights: Tensor, errors: Tensor, depth: float
) -> tuple[Tensor, float]:
    """From local parabolas, each weighted towards the nearest points."""
    is_near = heights > heights.max() - depth - 6  # a cliff would bend the curve before it
    cliffs, places, heights, errors = (
        places[~is_near],
        *(x[is_near] for x in (places, heights, errors)),
    )
    grid = torch.linspace(float(places[0]), float(places[-1]), 1001).to(places)
    offsets = places - grid[:, None]
    reach = offsets.abs().kthvalue(min(_NEIGHBOURS, len(places)), 1, keepdim=True).values * 1.1
    offsets = offsets / reach.clamp(min=1e-300)
    roots = (1 - offsets.abs().clamp(max=1) ** 3) ** 1.5
    terms = torch.stack([torch.ones_like(offsets), offsets, offsets.square()], -1)
    influence = torch.linalg.pinv(terms * roots[..., None]) * roots[:, None]
    curve, _, bend = (influence @ heights).unbind(1)
    top = int(curve.argmax())
    # The variance of the top's place, over the statistical one, widens the cut.
    slope_variance = (influence[top, 1] * errors.nan_to_num(posinf=1.0)).square().sum()
    widening = float((slope_variance / (-2 * bend[top])).nan_to_num(0.0).clamp(0, 1))
    threshold = float(curve[top]) - depth * (1 + widening)
    inside = grid[curve >= threshold]
    beyond = torch.cat([cliffs, places.new_tensor([-math.inf, math.inf])])
    lower = inside[0] if curve[0] < threshold else beyond[beyond < places[0]].max()
    upper = inside[-1] if curve[-1] < threshold else beyond[beyond > places[-1]].min()
    return torch.stack([lower, upper]), threshold
