"""Attraction to centres of mass as a Metropolis move."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.hook import Random
from .lattice import Lattice
from .move import Move, Proposal, count_of, covariance_of, times

_CENTRES = 3
_ROUNDS = 3  # of expectation and maximisation
_BROAD_MASS, _BROAD_WIDTH = 0.2, 3.0
_WIDENING = 1.2  # a field errs more safely on the wide side


class _Clusters(NamedTuple):
    """A mixture of normals for each component, all ``(centres, 1, batch, dimensions)``."""

    mass: Tensor
    centre: Tensor
    width: Tensor

    def pulls(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Each centre's share of the mixture's density, and the log of that density."""
        logs = (self.mass / self.width).log() - 0.5 * ((positions - self.centre) / self.width) ** 2
        top = logs.amax(0)
        pulls = (logs - top).clamp(min=-60).exp()
        total = pulls.sum(0)
        return pulls / total, top + total.log()

    def choose(self, shares: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the width whose share holds a uniform ``point``."""
        centre, width = self.centre[0], self.width[0]
        for number in range(1, len(shares)):
            point = point - shares[number - 1]
            centre = torch.where(point >= 0, self.centre[number], centre)
            width = torch.where(point >= 0, self.width[number], width)
        return centre, width


class _Field(NamedTuple):
    clusters: _Clusters
    centre: Tensor  # of all the mass, (batch, dimensions)
    frame: Tensor  # a root of its covariance, (batch, dimensions, dimensions)
    inverse_frame: Tensor


class GravitationalMove(Move):
    """Contracts the offset from a centre by ρ, and adds noise that throws it out again.

    In units of the centre's width, ``u' = ρ u + √(1 − ρ²) ξ``: the Crank-Nicolson move, which is
    reversible for a normal q about the centre. So the ratio has the factor ``q(x) / q(x')``. If all
    components are chosen, there is one centre with a full covariance. Otherwise each component has
    several, q is their mixture, and a particle may pass from one to another.
    """

    redraw_share = 0.1

    def study(self, donors: Tensor) -> _Field:
        count, _, dimensions = donors.shape
        centre, covariance = donors.mean(0), covariance_of(donors)
        # Few donors in many dimensions leave directions that they do not span.
        ridge = covariance.diagonal(dim1=-2, dim2=-1) * (1e-9 + (dimensions / count) ** 4)
        frame = torch.linalg.cholesky_ex(covariance + torch.diag_embed(ridge))[0] * _WIDENING
        identity = torch.diag_embed(torch.ones_like(ridge))
        inverse = torch.linalg.solve_triangular(frame, identity, upper=False)
        return _Field(_cluster(donors), centre, frame.to(donors.dtype), inverse.to(donors.dtype))

    def propose(
        self, positions: Tensor, chosen: Tensor, donors: _Field, random: Random
    ) -> Proposal:
        count, noise = count_of(chosen), random.normal(*positions.shape)
        thrown = (3 * random.uniform(*count.shape) * count.rsqrt()).clamp(max=1)
        kept, noise = (1 - thrown**2).sqrt(), thrown * noise

        clusters = donors.clusters
        shares, log_density = clusters.pulls(positions)
        centre, width = clusters.choose(shares, random.uniform(*positions.shape))
        point = random.uniform(*positions.shape) / thrown**2  # below 1, it is uniform again
        other, other_width = clusters.choose(clusters.mass, point)
        offset = kept * (positions - centre) / width + noise
        moved = torch.where(point < 1, other + other_width * offset, centre + width * offset)
        log_ratio = (chosen * (log_density - clusters.pulls(moved)[1])).sum(-1)
        moved = torch.where(chosen > 0, moved, positions)
        if positions.shape[-1] == 1:
            return moved, log_ratio

        before = times(donors.inverse_frame, positions - donors.centre)
        reach = 1 + (_BROAD_WIDTH - 1) * (random.uniform(*count.shape) < _BROAD_MASS).to(kept.dtype)
        after = (1 - (thrown / reach) ** 2).sqrt() * before + noise
        of_whole = ((after**2 - before**2) / reach**2).sum(-1) / 2
        is_whole = count == positions.shape[-1]
        moved = torch.where(is_whole, donors.centre + times(donors.frame, after), moved)
        return moved, torch.where(is_whole[..., 0], of_whole, log_ratio)

    def study_discrete(self, donors: Tensor) -> Lattice:
        return Lattice.of(donors)

    def propose_discrete(
        self, values: Tensor, chosen: Tensor, donors: Lattice, random: Random
    ) -> Proposal:
        return donors.move(values, random)


def _cluster(donors: Tensor) -> _Clusters:
    """From evenly spaced centres, as in the improved field."""
    mean = donors.mean(0, keepdim=True)
    spread = (donors - mean).square().mean(0, keepdim=True).sqrt()
    spread = spread + 8 * torch.finfo(donors.dtype).eps * mean.abs() + 1e-18
    places = torch.linspace(-1, 1, _CENTRES, dtype=donors.dtype, device=donors.device)
    centre = mean + spread * places.view(-1, 1, 1, 1)
    clusters = _Clusters(torch.ones_like(centre), centre, spread.expand_as(centre) / 3)
    for _ in range(_ROUNDS):
        shares = clusters.pulls(donors)[0]
        held = shares.sum(1, keepdim=True)
        centre = mean + (shares * (donors - mean)).sum(1, keepdim=True) / (held + 1e-3)
        squares = (shares * (donors - centre) ** 2).sum(1, keepdim=True)
        # A centre with few donors stays wide.
        width = ((squares + spread**2 / (1 + held)) / (1 + held)).sqrt()
        clusters = _Clusters((held + 1) / (len(donors) + _CENTRES), centre, width)
    # Without a broad one, nothing would refill the tail that an outlying observation pulls on.
    mass, width = clusters.mass * (1 - _BROAD_MASS), clusters.width * _WIDENING
    broad = torch.full_like(mean, _BROAD_MASS), mean, _BROAD_WIDTH * spread
    own = mass, clusters.centre, width
    return _Clusters(*(torch.cat([x, y[None]]) for x, y in zip(own, broad, strict=True)))
