"""Fits the coefficients of a twist to a pilot run.

In each step, the log-potential is regressed on a quadratic in the parent's state and the noise, and
the new state on a linear function of them. That is a linear Gaussian model, whose ideal twist
follows from a backward recursion. The recursion is an associative scan (Särkkä and
García-Fernández, "Temporal parallelization of Bayesian smoothers"), so no loop runs over the steps.
All tensors here are ``(steps, batch, ...)`` in float64, and vectors are columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, inv_ex

from .twist import Coefficients


class Pilot(NamedTuple):
    """``(steps, batch, particles, ...)``."""

    start: Tensor
    noise: Tensor
    end: Tensor
    potential: Tensor
    log_weights: Tensor  # by which the particles were selected


class Linearised(NamedTuple):
    """With ``z = (start − centre, noise)``, the potential is ``slope·z − z·bend z / 2``.

    The end, less the next centre, is ``shift + motion z``, give or take ``scatter``.
    """

    centre: Tensor
    slope: Tensor
    bend: Tensor
    shift: Tensor
    motion: Tensor
    scatter: Tensor
    is_poor: Tensor  # where no concave quadratic describes the potential


class _Span(NamedTuple):
    """Some steps: they have the likelihood ``exp(slope·s − s·bend s / 2)`` from the state ``s``.

    Given their data they end at ``N(shift + motion s, scatter)``.
    """

    motion: Tensor
    shift: Tensor
    scatter: Tensor
    slope: Tensor
    bend: Tensor


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _inverse(matrix: Tensor) -> Tensor:
    return matrix.reciprocal() if matrix.shape[-1] == 1 else inv_ex(matrix)[0]


def _product(*matrices: Tensor) -> Tensor:
    result = matrices[0]
    for matrix in matrices[1:]:  # a batch of tiny products is slow in BLAS
        result = result * matrix if matrix.shape[-2] == 1 else result @ matrix
    return result


def _regression_weights(pilot: Pilot) -> Tensor:
    """The particles' own, flattened so that enough of them count."""
    is_alive = pilot.log_weights.isfinite() & pilot.potential.isfinite()
    below = (pilot.log_weights - pilot.log_weights.amax(-1, keepdim=True)).where(is_alive, 0.0)
    spread = -below.sum(-1, keepdim=True) / is_alive.sum(-1, keepdim=True).clamp(min=1)
    weights = (below / spread.clamp(min=1)).exp() * is_alive
    return (weights / weights.sum(-1, keepdim=True).clamp(min=1e-300)).unsqueeze(-1)


def linearise(pilot: Pilot) -> Linearised:
    weights, size = _regression_weights(pilot), pilot.start.shape[-1]
    points = torch.cat([pilot.start, pilot.noise], -1)
    mean = weights.mT @ points
    offsets = points - mean
    covariance = (weights * offsets).mT @ offsets
    # A component that is constant, up to the rounding of float32, gets no coefficient.
    floor = 1e-9 * covariance.diagonal(0, -2, -1) + 1e-12 * mean[..., 0, :].square() + 1e-200
    whitener = _inverse(cholesky_ex(covariance + torch.diag_embed(floor))[0])
    white = offsets @ whitener.mT

    count = white.shape[-1]
    rows, columns = torch.triu_indices(count, count, device=white.device)
    terms = torch.cat([torch.ones_like(weights), white, white[..., rows] * white[..., columns]], -1)
    seen = pilot.potential.unsqueeze(-1).where(weights > 0, 0.0)
    seen = seen - weights.mT @ seen
    weighted = (weights * terms).mT
    gram = weighted @ terms
    found = torch.cholesky_solve(weighted @ seen, cholesky_ex(gram + 1e-5 * _identity(gram))[0])
    total, missed = ((weights.mT @ x.square())[..., 0, 0] for x in (seen, seen - terms @ found))
    upper = torch.zeros_like(covariance)
    upper[..., rows, columns] = found[..., 1 + count :, 0]
    curvatures, axes = torch.linalg.eigh(-(upper + upper.mT).nan_to_num(0.0, 0.0, 0.0))
    is_convex = curvatures[..., 0] < -0.5 - 0.2 * curvatures[..., -1].clamp(min=0)
    # A perfect fit may look convex along directions in which the cloud has collapsed.
    is_poor = is_convex & (missed > 1e-4 * total) | ~(missed <= 0.25 + 0.1 * total)
    axes = whitener.mT @ axes
    bend = (axes * curvatures.clamp(min=0).unsqueeze(-2)) @ axes.mT

    centre = mean[..., :size].mT
    middle = torch.cat([torch.zeros_like(centre), mean[..., size:].mT], -2)  # of z
    slope = whitener.mT @ found[..., 1 : 1 + count, :] + bend @ middle
    end_mean = weights.mT @ pilot.end
    ends = pilot.end - end_mean
    along = (weights * ends).mT @ white
    motion, rest = along @ whitener, ends - white @ along.mT
    shift = end_mean.mT - centre.roll(-1, 0) - motion @ middle
    return Linearised(centre, slope, bend, shift, motion, (weights * rest).mT @ rest, is_poor)


def _joined(first: _Span, later: _Span) -> _Span:
    damping = _inverse(_identity(first.scatter) + _product(first.scatter, later.bend))
    forward, back = _product(later.motion, damping), _product(damping, first.motion).mT
    return _Span(
        _product(forward, first.motion),
        _product(forward, first.shift + _product(first.scatter, later.slope)) + later.shift,
        _product(forward, first.scatter, later.motion.mT) + later.scatter,
        _product(back, later.slope - _product(later.bend, first.shift)) + first.slope,
        _product(back, later.bend, first.motion) + first.bend,
    )


def _to_the_end(spans: _Span) -> _Span:
    """From each step on, by doubling."""
    reach = 1
    while reach < len(spans.motion):
        longer = _joined(_Span(*(x[:-reach] for x in spans)), _Span(*(x[reach:] for x in spans)))
        spans = _Span(*(torch.cat([x, old[-reach:]]) for x, old in zip(longer, spans, strict=True)))
        reach *= 2
    return spans


def _given_data(slope: Tensor, bend: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Under the potential, the noise is ``N(offset + gain s, covariance)``."""
    own = bend[..., size:, size:]
    covariance = _inverse(_identity(own) + own)
    gain = -_product(covariance, bend[..., size:, :size])
    return _product(covariance, slope[..., size:, :]), gain, covariance


def coefficients(model: Linearised, is_left_out: Tensor) -> Coefficients:
    """The ideal twist, if the potentials of the steps that are left out were flat."""
    size = model.centre.shape[-2]
    parts = (x.nan_to_num(0.0, 0.0, 0.0) for x in model[:6])
    centre, slope, bend, shift, motion, scatter = parts
    slope, bend = (x * ~is_left_out[..., None, None] for x in (slope, bend))
    by_state, by_noise, cross = motion[..., :size], motion[..., size:], bend[..., :size, size:]
    offset, gain, covariance = _given_data(slope, bend, size)
    each = _Span(
        by_state + _product(by_noise, gain),
        shift + _product(by_noise, offset),
        scatter + _product(by_noise, covariance, by_noise.mT),
        slope[..., :size, :] - _product(cross, offset),
        bend[..., :size, :size] + _product(cross, gain),
    )
    later_slope, later_bend = (
        torch.cat([x[1:], torch.zeros_like(x[:1])]) for x in _to_the_end(each)[3:]
    )
    seen = _product(motion.mT, _inverse(_identity(scatter) + _product(later_bend, scatter)))
    slope = slope + _product(seen, later_slope - _product(later_bend, shift))
    offset, gain, covariance = _given_data(slope, bend + _product(seen, later_bend, motion), size)
    factor = cholesky_ex(covariance)[0]
    log_volume = factor.diagonal(0, -2, -1).log().sum(-1)
    first = centre[..., 0], offset[..., 0], gain, factor, log_volume
    return Coefficients(*first, centre.roll(-1, 0)[..., 0], later_slope[..., 0], later_bend)
