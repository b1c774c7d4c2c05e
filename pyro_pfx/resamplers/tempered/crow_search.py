"""A crow's flight as a Metropolis move."""

import math

import torch
from torch import Tensor

from ...core.hook import Random
from .move import Move, Proposal, count_of, pick


class CrowMove(Move):
    """Flies along the line through a donor m, to ``m + z (x − m)`` in the k chosen components.

    This is the stretch move of Goodman and Weare, "Ensemble samplers with affine invariance".
    Here log |z| is symmetric about zero, so the ratio has the factor ``|z|ᵏ``. A negative z flies
    past the donor. A crow that is noticed lands wherever the transition takes it.
    """

    redraw_share = 0.25

    def propose(
        self, positions: Tensor, chosen: Tensor, donors: Tensor, random: Random
    ) -> Proposal:
        followed, shape = pick(donors, positions, random), positions.shape[:2]
        chaos = torch.cos(math.pi * random.uniform(*shape, 1))  # as the logistic map's orbit is
        log_length = chaos * count_of(chosen).rsqrt()
        stretch = torch.where(random.uniform(*shape, 1) < 0.1, -1, 1) * log_length.exp()
        flown = positions + chosen * (stretch - 1) * (positions - followed)
        return flown, (chosen * log_length).sum(-1)
