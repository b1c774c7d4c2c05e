"""Gravitational-field resampling, original and improved."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import check_integer, check_number, check_positive
from .hook import Random
from .search import Fitness, Found, Search, best_of
from .space import Sites


def repel(offset: Tensor, radius: Tensor | float, max_rotation: float) -> Tensor:
    """Throw offsets within ``radius`` outwards by ``f ∛distance``, where f falls linearly to 0."""
    distance = offset.abs()
    rotation = (1 - distance / radius).clamp(min=0)
    cube_root = (distance.clamp(min=1e-30).log() / 3).exp()  # far faster than a power
    return offset.addcmul(offset.sign() * rotation, cube_root, value=max_rotation)


class GravitationalField(Search):
    """GFA-PF, as Zhu, Wang, Su, Liu and Guo describe it.

    The paper is "An optimized particle filter method based on improved gravitational field
    algorithm". The heaviest particle is the centre. It attracts the others, component by
    component, and throws out those that come too near.

    Args:
        iterations: Rounds of attraction and repulsion.
        attraction: The share M of the distance that is covered in a round.
        attraction_radius: Nearer components are not attracted.
        repulsion_radius: Nearer components are thrown out.
        max_rotation: The rotation factor f at the centre.
    """

    def __init__(
        self,
        iterations: int = 8,
        attraction: float = 0.0618,
        attraction_radius: float = 0.5,
        repulsion_radius: float = 0.2,
        max_rotation: float = 0.3,
        *,
        sites: Sites = None,
        every_step: bool = True,
    ) -> None:
        self.iterations = check_integer("iterations", iterations, 0)
        self.attraction = check_number("attraction", attraction, 0, 1)
        self.attraction_radius = check_number("attraction_radius", attraction_radius)
        self.repulsion_radius = check_positive("repulsion_radius", repulsion_radius)
        self.max_rotation = check_number("max_rotation", max_rotation)
        super().__init__(sites=sites, every_step=every_step)

    def search(self, positions: Tensor, fitness: Fitness, random: Random) -> Found:
        centre = best_of(positions, fitness.initial + fitness.carried)
        offset = positions - centre
        for _ in range(self.iterations):
            attracted = offset.abs() >= self.attraction_radius
            offset = offset.addcmul(offset, attracted, value=-self.attraction)
            offset = repel(offset, self.repulsion_radius, self.max_rotation)
        return centre + offset


class ImprovedGravitationalField(Search):
    """I-GFA-PF, the method that the paper of :class:`GravitationalField` proposes.

    Distances are clustered by k-means and farther groups move faster, repulsion reaches to a
    share of the mean distance, and the centre is chosen again in every round.

    Args:
        iterations: Rounds of attraction and repulsion.
        attraction: The share M of the distance that the nearest group covers in a round.
        multipliers: The factor on M for each group, from near to far.
        repulsion_share: The reach of repulsion, as a share of the mean distance.
        max_rotation: The rotation factor f at the centre.
        clustering_iterations: Updates of the clusters in each round, which go on from the last.
    """

    def __init__(
        self,
        iterations: int = 8,
        attraction: float = 0.0618,
        multipliers: Sequence[float] = (1.0, 1.2, 1.5, 2.0),
        repulsion_share: float = 0.5,
        max_rotation: float = 0.3,
        clustering_iterations: int = 1,
        *,
        sites: Sites = None,
        every_step: bool = True,
    ) -> None:
        self.iterations = check_integer("iterations", iterations, 0)
        self.attraction = check_number("attraction", attraction, 0, 1)
        self.multipliers = tuple(check_number("a multiplier", factor) for factor in multipliers)
        check_integer("the number of multipliers", len(self.multipliers), 2)
        self.repulsion_share = check_positive("repulsion_share", repulsion_share)
        self.max_rotation = check_number("max_rotation", max_rotation)
        self.clustering_iterations = check_integer("clustering_iterations", clustering_iterations)
        super().__init__(sites=sites, every_step=every_step)

    def search(self, positions: Tensor, fitness: Fitness, random: Random) -> Found:
        rates = self.attraction * positions.new_tensor(self.multipliers).view(-1, 1, 1, 1)
        increases = rates[1:] - rates[:-1]
        groups = len(rates)
        # Cluster means are kept as shares of the largest distance, which shrinks as rounds pass.
        means = (torch.arange(groups, device=rates.device).view_as(rates) + 0.5).to(
            rates.dtype
        ) / groups
        score = fitness.initial
        for iteration in range(self.iterations):
            if iteration:
                score = fitness(positions)
            centre = best_of(positions, score + fitness.carried)
            offset = positions - centre
            distance = offset.detach().abs()
            distance = distance / distance.amax(0).clamp(min=1e-30)
            for _ in range(self.clustering_iterations):
                means = _update_means(distance, means)
            offset = offset * (1 - rates[0] - (increases * _beyond(distance, means)).sum(0))
            radius = (self.repulsion_share * offset.detach().abs().mean(0)).clamp(min=1e-30)
            positions = centre + repel(offset, radius, self.max_rotation)
        return positions


def _beyond(distance: Tensor, means: Tensor) -> Tensor:
    """1 where a distance is past the border between neighbouring clusters, for each border."""
    return (distance > (means[1:] + means[:-1]) / 2).to(distance.dtype)


def _update_means(distance: Tensor, means: Tensor) -> Tensor:
    """One step of k-means in one dimension, where clusters are intervals."""
    beyond = _beyond(distance, means)
    counts = _by_cluster(torch.full_like(distance[:1], len(distance)), beyond.sum(1, keepdim=True))
    sums = _by_cluster(distance.sum(0, keepdim=True), (beyond * distance).sum(1, keepdim=True))
    return torch.where(counts > 0, sums / counts, means)


def _by_cluster(whole: Tensor, beyond: Tensor) -> Tensor:
    totals = torch.cat([whole[None], beyond, torch.zeros_like(whole[None])])
    return totals[:-1] - totals[1:]
