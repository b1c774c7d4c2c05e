"""Lets a step go on when particles of zero weight make the model raise.

Such a particle may hold a negative variance or an index out of range. The step is taken again
with each of them as a copy of a living particle, and still without weight. The living keep the
draws that they had, since drawing again only after an error would bias them.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.tensors import flat_index, own_index
from ..distributions.supports import Distribution
from .source import Source
from .state import Layout
from .trace import Potential, Site, StepTrace


@dataclass(frozen=True)
class Again(Source):
    """The ``earlier`` values of sites, then those of ``source``, each as ``donors`` has them."""

    source: Source = field(default_factory=Source)
    earlier: dict[str, Site] = field(default_factory=dict)
    donors: Tensor | None = None

    @classmethod
    def after(cls, trace: StepTrace, given: Source, dead: Tensor | None = None) -> "Again":
        donors = None if dead is None else _donors(dead)
        return cls(given.free, given.fixed, given.redraw, given, trace.sites, donors)

    def copied(self, value: Tensor) -> Tensor:
        """``(particles, batch, ...)``, with the values of the living in place of the dead's."""
        return value if self.donors is None else value.flatten(0, 1)[self.donors].view_as(value)

    def proposal(self, name: str, fn: Distribution) -> Distribution:
        # A guide may look at all particles, and so propose otherwise the second time.
        return self.earlier[name].fn if name in self.earlier else fn

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        def copied(value: Tensor) -> Tensor:
            return layout.outward(self.copied(layout.inward(value)))

        site = self.earlier.get(name)
        drawn = (site.value, site.given_position) if site else self.source.choose(name, fn, layout)
        value, position = drawn
        return copied(value), None if position is None else copied(position)


class LenientCholesky(TorchFunctionMode):
    """Gives NaN for a matrix that has no factor, so that it stops only the living."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return factor.masked_fill(failed[..., None, None] != 0, math.nan)


def find_dead(trace: StepTrace, source: Source, carried: Tensor) -> Tensor:
    """The particles without weight, and those that were given a value that they cannot draw."""
    dead = trace.weigh(carried) == -math.inf
    for name, site in trace.sites.items():
        if name in source.fixed and site.kind == "discrete":
            dead = dead | (site.log_density() == -math.inf)
    return dead


def _donors(dead: Tensor) -> Tensor:
    """For each particle itself, or else a living one of its filter, or else of any."""
    own = flat_index(own_index(dead)).view_as(dead)
    living = own.masked_fill(dead, -1)
    nearest = living.amax(0)
    return torch.where(dead, torch.where(nearest < 0, living.amax(), nearest), own).flatten()


def zero_weight(trace: StepTrace, dead: Tensor, like: Tensor) -> Potential:
    """The term that keeps the dead so, in the name of the last site that killed any."""
    killers = [term for term in trace.potentials if (term.log_weights == -math.inf).any()]
    log_weights = torch.zeros_like(like).masked_fill(dead, -math.inf)
    if killers:
        return killers[-1]._replace(log_weights=log_weights, observed=False)
    return Potential("(an earlier step)", None, log_weights, log_weights, False)
