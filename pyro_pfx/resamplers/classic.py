"""The four classic schemes, which differ only in how they draw the indices."""

from torch import Tensor

from ..core import selection
from ..core.hook import Context, Resampler
from ..core.population import Population


class _Classic(Resampler):
    valid = True

    def _select(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def resample(self, population: Population, context: Context) -> Population:
        return population.resampled(self._select(population.weights))


class Systematic(_Classic):
    """Evenly spaced points with one random offset. The cheapest, and usually the least noisy."""

    _select = staticmethod(selection.systematic)


class Stratified(_Classic):
    """One independent point in each of N equal intervals."""

    _select = staticmethod(selection.stratified)


class Residual(_Classic):
    """⌊N w⌋ copies of each particle, and multinomial draws for the rest."""

    _select = staticmethod(selection.residual)


class Multinomial(_Classic):
    """N independent draws."""

    _select = staticmethod(selection.multinomial)
