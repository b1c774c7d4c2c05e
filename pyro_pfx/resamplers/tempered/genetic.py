"""Crossover and mutation as Metropolis moves."""

import torch
from torch import Tensor

from ...core.hook import Random
from .move import Move, Proposal, count_of, pick


class GeneticMove(Move):
    """Crosses a particle with two donors, a and b; mutation draws its genes from the transition.

    Half the time the chosen components become ``a + b − x``, which trades genes like a's for
    genes like b's, and the other way round. Otherwise they become ``x + γ (b − a)``. Both are
    symmetric.
    """

    redraw_share = 0.25

    def propose(
        self, positions: Tensor, chosen: Tensor, donors: Tensor, random: Random
    ) -> Proposal:
        first, second = pick(donors, positions, random), pick(donors, positions, random)
        chance = random.uniform(*positions.shape[:2], 1)
        # From the scale that suits a Gaussian down to a quarter of it, for narrow modes.
        scale = 1.7 * count_of(chosen).rsqrt() * (1 - 1.5 * chance)
        traded = (first - positions) + (second - positions)
        return positions + chosen * torch.where(chance < 0.5, scale * (second - first), traded), 0.0

    def propose_discrete(
        self, values: Tensor, chosen: Tensor, donors: Tensor, random: Random
    ) -> Proposal:
        first, second = pick(donors, values, random), pick(donors, values, random)
        traded = torch.where(values == first, second, torch.where(values == second, first, values))
        return torch.where(chosen > 0, traded, values), 0.0
