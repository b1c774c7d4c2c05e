"""Finds the top of a noisy peak, and its curvature, by fitting parabolas to many runs.

The runs lie at the centre and on an ellipsoid about it. Round by round the centre moves to the top,
and the ellipsoid takes the peak's shape, until the log-likelihood falls equally far all over it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.progress import progress
from .objective import WIDTH, Objective
from .scales import centre_and_noise, widths

ROUNDS = 12
_WIDEST = 4.0  # scales, beyond which a direction counts as flat
_FAR = 30  # times the intended fall, a climb after which the peak has another shape
_DEEPEST = 6  # times the intended fall, beyond which a run says only "far off"


class Peak(NamedTuple):
    point: Tensor
    axes: Tensor  # of the ellipsoid, as columns
    covariance: Tensor  # the inverse curvature, plus the Monte Carlo covariance of the point
    flat: Tensor  # columns: the directions in which no curvature was found
    is_reached: bool  # whether the point lies at the top, as far as the noise shows
    misfit: float  # the factor by which the ellipsoid's shape was still off


class _Parabola(NamedTuple):
    """``slope · z − Σ fall z²``, along the ``directions`` in the unit ball that make it so."""

    directions: Tensor
    slope: Tensor
    fall: Tensor
    slope_covariance: Tensor
    fall_error: Tensor


def first_axes(objective: Objective, point: Tensor, scales: Tensor) -> Tensor:
    return widths(objective, point, 1.0, _WIDEST * scales, scales > 0).diag()


def find_peak(
    objective: Objective,
    point: Tensor,
    axes: Tensor,
    scales: Tensor,
    rounds: int = ROUNDS,
    tolerance: float = 1.0,
) -> Peak:
    """Within the span of ``axes``. It stops once the errors are ``tolerance`` times the usual."""
    size = axes.shape[1]
    count = WIDTH * math.ceil(max(2 / tolerance, 1.5 * (size + 1) * (size + 2) / WIDTH))
    seen, scores = point.new_empty(0, len(point)), point.new_empty(0)
    first_height = point.new_zeros(())
    for turn in progress(range(rounds), "refining"):
        ring = _on_sphere(axes, 3 * count // 8)
        design = point + torch.cat([ring.new_zeros(count // 4, size), ring, -ring]) @ axes.T
        seen, scores = torch.cat([seen, design]), torch.cat([scores, objective(design)])
        height, noise = centre_and_noise(scores[-count:][: count // 4])
        wanted = max(0.25, 2.5 * float(noise)) * max(1, size / 3)

        inner = torch.linalg.lstsq(axes, (seen - point).T).solution.T
        near, bound = inner.norm(dim=1) < 1.3, _DEEPEST * wanted
        heights = (scores[near] - height).nan_to_num(-bound).clamp(-bound, bound)
        fitted = _fit_parabola(inner[near], heights)
        is_flat = fitted.fall < torch.clamp(2 * fitted.fall_error, wanted / 20, wanted / 2)
        is_sloped = fitted.slope.abs() > 2.5 * fitted.slope_covariance.diag().sqrt() + wanted / 50
        firm = fitted.fall.clamp(min=wanted / 20)
        step = torch.where(is_flat & ~is_sloped, 0.0, fitted.slope / (2 * firm))

        turned, reach = axes @ fitted.directions, float(step.norm())
        inverse = torch.where(is_flat, 0.0, 1 / (2 * firm))
        wobble = inverse[:, None] * fitted.slope_covariance * inverse
        covariance = turned @ (inverse.diag() + wobble) @ turned.T
        if reach < 0.5:
            point = point + turned @ step
        else:  # a parabola is not to be trusted that far, so several lengths are run
            powers = range(-1, 6 if reach < 3 else 14)
            lengths = point.new_tensor([0, *(2.0**power for power in powers)]) / max(reach, 1)
            line = point + lengths[:, None] * (turned @ step)
            slack = 0.0 if reach < 3 else wanted / 3  # or it would run far out on a plateau
            point = objective.race(line, slack)[0]

        axes = _limited(turned * (wanted / firm).sqrt().clamp(0.4, 2.5), _WIDEST * scales)
        misfit = float(((wanted / firm).log() * ~is_flat).abs().max().div(2).exp())
        loss = float((wobble.diag() * firm).sum())  # of log-likelihood, expected from the wobble
        growth = torch.linalg.svdvals(torch.linalg.lstsq(turned, axes).solution).log().abs().max()
        is_settled = reach < 0.3 * tolerance and growth < 0.3 * tolerance
        is_sharp = (is_flat | (fitted.fall_error < 0.06 * tolerance**2 * fitted.fall)).all()
        if is_settled and is_sharp and loss < 0.001 * size * tolerance**3:
            break
        first_height = height if turn == 0 else first_height
        if height > first_height + _FAR * wanted:  # the scales of where it began no longer hold
            return Peak(point, axes, covariance, turned[:, is_flat], False, math.inf)
    gain = float((step * fitted.slope).sum()) / 2
    is_reached = gain < max(0.2, wanted / 4) or reach < 0.3
    return Peak(point, axes, covariance, turned[:, is_flat], is_reached, misfit)


def unskewed(objective: Objective, peak: Peak) -> Peak:
    """A parabola puts the top too far towards the gentler side, by the square of its reach.

    So the slope over twice the reach, where that over the ellipsoid is zero, is three such errors.
    """
    size = peak.axes.shape[1]
    ring = 2 * _on_sphere(peak.axes, WIDTH * math.ceil(size / 4)) @ peak.axes.T
    above, below = objective(torch.stack([peak.point + ring, peak.point - ring]))
    if not (above - below).isfinite().all():
        return peak
    slope = torch.linalg.lstsq(ring, ((above - below) / 2)[:, None]).solution[:, 0]
    shift = -peak.covariance @ slope / 3
    is_slight = torch.linalg.solve(peak.axes, shift).norm() < 0.25
    return peak._replace(point=peak.point + shift) if is_slight else peak


def _on_sphere(axes: Tensor, count: int) -> Tensor:
    return torch.nn.functional.normalize(axes.new_empty(count, axes.shape[1]).normal_(), dim=1)


def across_plateau(objective: Objective, peak: Peak) -> Tensor:
    """The best point far along the flat directions. A logarithm is flat wherever it is very low."""
    lengths = peak.point.new_tensor([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5])
    return objective.race(peak.point + (lengths[:, None, None] * peak.flat.T).flatten(0, 1))[0]


def _fit_parabola(places: Tensor, heights: Tensor) -> _Parabola:
    size = places.shape[1]
    rows, columns = torch.triu_indices(size, size, device=places.device)
    terms = torch.cat(
        [torch.ones_like(places[:, :1]), places, places[:, rows] * places[:, columns]], 1
    )
    inverse = torch.linalg.pinv(terms)
    found = inverse @ heights
    # By the sandwich formula, since the noise differs from place to place.
    residuals = (heights - terms @ found) * (len(terms) / (len(terms) - len(found))) ** 0.5
    influence = inverse * residuals
    upper = places.new_zeros(size, size).index_put((rows, columns), found[1 + size :])
    fall, directions = torch.linalg.eigh(-(upper + upper.T) / 2)
    on_slope = directions.T @ influence[1 : 1 + size]
    on_fall = (directions[rows] * directions[columns]).T @ influence[1 + size :]
    slope = directions.T @ found[1 : 1 + size]
    return _Parabola(directions, slope, fall, on_slope @ on_slope.T, on_fall.norm(dim=1))


def _limited(axes: Tensor, widest: Tensor) -> Tensor:
    left, lengths, right = torch.linalg.svd(axes / widest[:, None], full_matrices=False)
    return widest[:, None] * (left * lengths.clamp(max=1)) @ right
