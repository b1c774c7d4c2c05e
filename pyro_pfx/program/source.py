"""Values that take the place of a step's own draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from ..core.tensors import select
from ..distributions import normal
from ..distributions.parameters import sample
from ..distributions.supports import IDENTITY, Distribution, bijection
from .state import Layout


@dataclass(frozen=True)
class Source:
    """What to put in place of the draws of latent sites. Sites not named are drawn as usual.

    Attributes:
        free: Positions in unconstrained space, ``(particles, batch, ...)``.
        fixed: Values as the model sees them, ``(particles, batch, ...)``.
        redraw: For sites named above, ``(particles, batch, ...)`` masks of where to draw anyway.
    """

    free: Mapping[str, Tensor] = field(default_factory=dict)
    fixed: Mapping[str, Tensor] = field(default_factory=dict)
    redraw: Mapping[str, Tensor] = field(default_factory=dict)

    def proposal(self, name: str, fn: Distribution) -> Distribution:
        """What the value of a guide's site counts as drawn from."""
        return fn

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        """The value of a latent site, and its unconstrained position if that was given."""
        if name in self.free:
            transform, position = bijection(fn), layout.outward(self.free[name])
            assert transform is not None
            if name in self.redraw:
                fresh = transform.inv(_draw(fn)).detach()
                position = select(layout.outward(self.redraw[name]), fresh, position)
            return (position if transform is IDENTITY else transform(position)), position
        if name in self.fixed:
            value = layout.outward(self.fixed[name])
            if name in self.redraw:
                value = select(layout.outward(self.redraw[name]), sample(fn), value)
            return value, None
        return _draw(fn), None


def _draw(fn: Distribution) -> Tensor:
    if not fn.has_rsample:
        return sample(fn)
    plain = normal.as_normal(fn)
    return fn.rsample() if plain is None else normal.draw(plain)
