"""Mixes a fitted proposal with the model's own, which bounds the weights where the fit is bad."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..core.population import usable
from ..core.tensors import select
from ..distributions.densities import log_density
from ..distributions.supports import Distribution, is_angle
from ..program.trace import StepTrace
from ..resamplers.space import Packing

_EXACT = 0.02  # a misfit of the log-density, in nats, that is put down to rounding
_MOST = 0.9


class Defended(dist.TorchDistribution):
    """``base_dist`` with probability ``share``, and otherwise ``fitted``."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, fitted: Distribution, base_dist: Distribution, share: Tensor) -> None:
        self.fitted, self.base_dist, self.share = fitted, base_dist, share
        self.has_rsample = fitted.has_rsample and base_dist.has_rsample
        self.is_circular = is_angle(fitted)
        super().__init__(fitted.batch_shape, fitted.event_shape)

    @constraints.dependent_property
    def support(self) -> Any:
        if not self.is_circular:
            return self.fitted.support
        return constraints.independent(constraints.interval(-math.pi, math.pi), self.event_dim)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._choose(self.base_dist.sample(), self.fitted.sample())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._choose(self.base_dist.rsample(), self.fitted.rsample())

    def _choose(self, own: Tensor, fitted: Tensor) -> Tensor:
        chance = torch.rand(self.share.shape, dtype=self.share.dtype, device=self.share.device)
        return select(chance < self.share, own.to(fitted.dtype), fitted)

    def _parts(self, value: Tensor) -> tuple[Tensor, Tensor]:
        own = self.share.log() + log_density(self.base_dist, value)
        return usable(own), usable((-self.share).log1p() + self.fitted.log_prob(value))

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.logaddexp(*self._parts(value))

    def share_after(self, value: Tensor) -> Tensor:
        """The chance that ``value`` came from the model, and so that the next site will."""
        own, fitted = self._parts(value)
        return (own - fitted).detach().sigmoid().nan_to_num(1.0)


def defensive_share(
    wide: StepTrace, near: StepTrace, packing: Packing, mean: Tensor, factor: Tensor, least: float
) -> Tensor:
    """For each particle, from how well ``N(mean, factor factorᵀ)`` fits the step's posterior.

    That is judged at the sigma points of the prior, ``wide``, and at those of the fit, ``near``.
    """
    gaps, distances = zip(*(_gaps(run, packing, mean, factor) for run in (wide, near)), strict=True)
    far, close = ((gap - gaps[1][0]).abs() for gap in gaps)
    is_exact = (far < _EXACT * (1 + distances[0] / 100)).all(0) & (close < _EXACT).all(0)
    share = (least + close.mean(0) / 10).clamp(max=max(least, _MOST)).nan_to_num(1.0)
    share = share.masked_fill(is_exact, 0)
    for name in packing.sizes:  # where draws are rounded onto an edge, they have no density
        if (
            not is_angle(near.sites[name].fn)
            and (coarse := near.sites[name].is_coarse()) is not None
        ):
            share = share.masked_fill(coarse.unflatten(0, (-1, len(mean))).any(0), 1)
    return share.to(mean.dtype)


def _gaps(run: StepTrace, packing: Packing, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The log-posterior less the fit's log-density, up to a constant, and the second of them."""
    sites = {name: run.sites[name] for name in packing.sizes}
    target = sum(site.log_density(not is_angle(site.fn)) for site in sites.values())
    assert isinstance(target, Tensor)
    target = run.weigh(target).unflatten(0, (-1, len(mean)))
    points = packing.pack({name: site.position for name, site in sites.items()})
    offsets = points.unflatten(0, (-1, len(mean))).movedim(0, -1) - mean
    distance = torch.linalg.solve_triangular(factor, offsets, upper=False).square().sum(-2) / 2
    return target + distance.movedim(-1, 0), distance.movedim(-1, 0)
