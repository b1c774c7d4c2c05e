"""Raises the temperature from 0 to 1: reweight, resample and move, at each level.

The first rows of the cloud are the pilot. Temperatures, donors and the number of sweeps all come
from it, and it never looks at the other rows. That keeps their likelihood unbiased.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import selection
from ...core.hook import Context
from ...core.population import normalise
from ...core.tensors import gather, map_nested, own_index
from .sampler import Cloud, Sampler

MOST_LEVELS = 100
_MIXED = 0.6  # a level ends once the pilot has lost this share of its correlation with its start
_FROZEN, _PATIENCE = 0.02, 3  # or if, after so many sweeps, no more than this share of them moves
_GRID = 16


class Rung(NamedTuple):
    """Where a climb stands. All but the cloud are ``(batch,)``."""

    cloud: Cloud
    temperature: Tensor
    log_total: Tensor  # the estimate of the step's likelihood, at this temperature
    levels: Tensor
    sweeps: Tensor
    accepted: Tensor  # the share of the pilot that moved, summed over the sweeps


@dataclass(frozen=True)
class Ladder:
    context: Context
    sampler: Sampler
    pilots: int
    ess: float
    most_sweeps: int

    def climb(self, cloud: Cloud, wanted: Tensor) -> Rung:
        """To the top, in the filters that are ``wanted``."""
        zeros = torch.zeros_like(cloud["log_likelihood"][0])
        start = Rung(cloud, zeros + ~wanted, zeros, zeros, zeros, zeros)
        return self.context.repeat(self._level, start, lambda rung: rung.temperature < 1)

    def _level(self, rung: Rung) -> Rung:
        active, scores, pilots = rung.temperature < 1, rung.cloud["log_likelihood"], self.pilots
        temperature = next_temperature(scores[:pilots], rung.temperature, self.ess)
        temperature = torch.where(rung.levels < MOST_LEVELS - 1, temperature, 1.0)

        gained = torch.where(scores == -math.inf, scores, (temperature - rung.temperature) * scores)
        carried = self.context.parents.log_weights
        carried = torch.where(rung.levels == 0, carried, -math.log(len(carried)))
        weights, _, log_total = normalise(carried + gained[pilots:])
        of_pilot = selection.systematic(normalise(gained[:pilots])[0])
        index = torch.cat([of_pilot, pilots + selection.systematic(weights)])
        index = torch.where(active, index, own_index(index))
        cloud = map_nested(lambda value: gather(value, index), rung.cloud)

        cloud, sweeps, accepted = self._move(cloud, temperature, active)
        tallies = rung.levels + active, rung.sweeps + sweeps, rung.accepted + accepted
        return Rung(cloud, temperature, rung.log_total + log_total.where(active, 0.0), *tallies)

    def _move(
        self, cloud: Cloud, temperature: Tensor, active: Tensor
    ) -> tuple[Cloud, Tensor, Tensor]:
        """Sweep until the pilot has mixed, or has frozen."""
        sampler, zeros = self.sampler, torch.zeros_like(temperature)
        donors, start = sampler.study(cloud, self.pilots), sampler.places(cloud, self.pilots)
        variance = (start - start[:1]).var(0)
        varying = (variance > 0).sum(-1)

        def sweep(
            carried: tuple[Tensor, Cloud, Tensor, Tensor],
        ) -> tuple[Tensor, Cloud, Tensor, Tensor]:
            goes_on, before, sweeps, accepted = carried
            after = sampler.sweep(before, donors, temperature, goes_on)
            places = sampler.places(after, self.pilots)
            moved = (places != sampler.places(before, self.pilots)).any(-1)
            sweeps, accepted = sweeps + goes_on, accepted + moved.to(zeros.dtype).mean(0)
            lost = ((places - start).square().mean(0) / (2 * variance)).clamp(max=1)
            is_mixed = lost.where(variance > 0, 0.0).sum(-1) > _MIXED * varying
            is_frozen = (sweeps >= _PATIENCE) & (accepted <= _FROZEN * sweeps)
            goes_on = goes_on & ~is_mixed & ~is_frozen & (sweeps < self.most_sweeps)
            return goes_on, after, sweeps, accepted

        if self.most_sweeps == 0:
            return cloud, zeros, zeros
        return self.context.repeat(sweep, (active, cloud, zeros, zeros), lambda each: each[0])[1:]


def kept_share(log_weights: Tensor, dim: int = 0) -> Tensor:
    """The effective sample size over the number of particles, from log-weights that peak at 0."""
    weights = log_weights.clamp(min=-40).exp()
    return weights.mean(dim).square() / weights.square().mean(dim)


def next_temperature(log_likelihoods: Tensor, temperature: Tensor, ess: float) -> Tensor:
    """The highest, up to 1, at which the particles that are possible at all keep ``ess``."""
    wanted = ess * (log_likelihoods > -math.inf).to(temperature.dtype).mean(0)
    shortfalls = log_likelihoods - log_likelihoods.amax(0)
    places = torch.arange(_GRID, dtype=temperature.dtype, device=temperature.device).unsqueeze(1)
    # The share falls as the rise grows, so a coarse grid of rises and then a fine one find it.
    rise = 1 - temperature
    for spacing, back in ((4.0, 1), (4.0 / _GRID, 0)):
        rises = (rise * torch.exp2(-spacing * places)).unsqueeze(1)
        too_high = (kept_share(shortfalls * rises, 1) < wanted).to(rise.dtype).sum(0)
        rise = rise * torch.exp2(-spacing * (too_high - back).clamp(min=0))
    return torch.where(rise > 0.99 * (1 - temperature), 1.0, temperature + rise)
