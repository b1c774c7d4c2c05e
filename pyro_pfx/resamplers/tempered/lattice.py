"""The gravitational field on whole numbers: a random step out, and a step in by attraction."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.hook import Random
from .move import Proposal, covariance_of, times

_RIDGE = 0.01  # added to each variance, since donors that all agree would forbid any other value


class Lattice(NamedTuple):
    """A normal q fitted to the donors, and the range of values that the model is known to take."""

    centre: Tensor  # (batch, dimensions), as are the next three
    width: Tensor
    low: Tensor
    high: Tensor
    precision: Tensor  # (batch, dimensions, dimensions)

    @classmethod
    def of(cls, donors: Tensor) -> "Lattice":
        covariance = covariance_of(donors)
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        ridge = _RIDGE + variance * (donors.shape[-1] / len(donors)) ** 2
        precision = torch.linalg.inv_ex(covariance + torch.diag_embed(ridge))[0].to(donors.dtype)
        low, high = donors.amin(0).clamp(max=0), donors.amax(0).clamp(min=1)
        return cls(donors.mean(0), variance.sqrt().to(donors.dtype), low, high, precision)

    def move(self, values: Tensor, random: Random) -> Proposal:
        """Reflect one random component, and then another, chosen in proportion to q.

        Either may be "none", which counts as one more component.
        """
        shape, size = values.shape[:2], values.shape[-1]
        steps, first = self._reflections(values, random), random.integers(size + 1, *shape, 1)
        is_first = first == torch.arange(size, device=values.device)
        thrown, steps = values + is_first * steps, torch.where(is_first, -steps, steps)

        # The log of q after each step from there, over q before it.
        slope = times(self.precision, self.centre - thrown)
        gains = steps * (slope - steps * self.precision.diagonal(dim1=-2, dim2=-1) / 2)
        gains = gains.clamp(-30, 30)
        pulls = gains.exp()

        # The second is the winner of a race, with these rates and a rate of 1 for none.
        waits = (-random.uniform(*values.shape).log() / pulls).masked_fill(is_first, torch.inf)
        idle = (-random.uniform(*shape, 1).log()).masked_fill(first == size, torch.inf)
        least = waits.amin(-1, keepdim=True)
        is_second = (waits == least) & (least < idle)
        forth = pulls.masked_fill(is_first, 0).sum(-1) + (first < size)[..., 0]
        back = pulls.masked_fill(is_second, 0).sum(-1) + (least < idle)[..., 0]
        log_ratio = (gains * is_first - gains * is_second).sum(-1) + (forth / back).log()
        return thrown + is_second * steps, log_ratio

    def _reflections(self, values: Tensor, random: Random) -> Tensor:
        """The step to each value's image in a mirror near the centre. It turns 0 to 1 and back."""
        shift = self.width * (2 * random.uniform(*values.shape[:2], 1) - 1)
        image = (2 * self.centre + shift).round().clamp(
            2 * self.low + 1, 2 * self.high - 1
        ) - values
        lesser, greater = torch.minimum(values, image), torch.maximum(values, image)
        return torch.where((lesser >= self.low) & (greater <= self.high), image - values, 0.0)
