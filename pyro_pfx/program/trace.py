"""What one run of a model's step produced."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from ..core.population import Values, add_to_living, usable
from ..core.tensors import as_rows, is_readable, may_be_nonfinite, may_hold
from ..distributions import supports
from ..distributions.densities import log_density
from ..distributions.normal import as_normal
from ..distributions.supports import Distribution, core, is_delta, is_discrete, is_unbounded
from ..distributions.validation import OwnValidation
from .inputs import widest
from .shapes import sum_plates
from .state import Layout
from .varying import Binding


@dataclass
class Site:
    """A latent site: the distribution it was drawn from (the guide's, if any) and its value."""

    fn: Distribution
    declared: Distribution  # as written, before it was expanded over the particles
    value: Tensor
    given_position: Tensor | None
    layout: Layout
    is_discounted: bool  # by a mask or a scale

    @cached_property
    def transform(self) -> Transform | None:
        return supports.bijection(self.fn)

    @property
    def kind(self) -> str:
        """``continuous``, ``discrete``, ``delta``, or ``other`` (a point on a sphere, say)."""
        if self.transform is not None:
            return "continuous"
        return "delta" if is_delta(self.fn) else "discrete" if is_discrete(self.fn) else "other"

    @property
    def values(self) -> Tensor:
        """``(particles, batch, ...)``, as the model sees it."""
        return self.layout.inward(self.value)

    @cached_property
    def position(self) -> Tensor:
        """``(particles, batch, ...)``, in unconstrained space."""
        if self.given_position is not None:
            return self.layout.inward(self.given_position)
        assert self.transform is not None
        position = self.transform.inv(self.value)
        if not is_unbounded(self.fn):  # a draw can be rounded onto the boundary
            far = -math.log(torch.finfo(position.dtype).tiny)
            position = position.nan_to_num(nan=0.0, posinf=far, neginf=-far)
        return self.layout.inward(position)

    def log_density(self, unconstrained: bool = True) -> Tensor:
        """The density that the site is drawn with, whatever masks and scales surround it."""
        return as_rows(self.log_densities(unconstrained)).sum(-1)

    def log_densities(self, unconstrained: bool = True) -> Tensor:
        """That of each element: ``(particles, batch, ...)``, without the dimensions of an event."""
        with OwnValidation():
            each = log_density(core(self.fn), self.value)
        if unconstrained and self.transform is not None and not is_unbounded(self.fn):
            slope = self.transform.log_abs_det_jacobian(
                self.layout.outward(self.position), self.value
            )
            each = each + (slope.flatten(each.dim()).sum(-1) if slope.dim() > each.dim() else slope)
        return self.layout.inward(each)

    def is_coarse(self) -> Tensor | None:
        """Where the value is so near an edge that floats no longer resolve its position.

        Samplers and transforms both pile values up there, so no density describes them.
        """
        if self.transform is None or is_unbounded(self.fn):
            return None
        position, value = self.layout.outward(self.position), self.value
        precision = torch.finfo(value.dtype)
        if self.transform.codomain.event_dim:
            coarse = (value != 0) & (value.abs() < 100 * precision.eps)
        else:
            slope = self.transform.log_abs_det_jacobian(position, value).exp()
            coarse = precision.eps * value.abs() + precision.tiny > 0.01 * slope
        return as_rows(self.layout.inward(coarse)).any(-1)


class Potential(NamedTuple):
    """One site's share of the log-weights."""

    name: str
    fn: Distribution
    value: Tensor
    log_weights: Tensor
    observed: bool
    mask: Any = True  # of an observation: a bool, or a tensor over its core distribution's batch
    fault: str | None = None  # why it may be NaN, where that is known


@dataclass
class StepTrace:
    """The new state, the latent sites and the weights of one run of a step."""

    layout: Layout
    state: Values = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    potentials: list[Potential] = field(default_factory=list)
    computed: dict[str, Tensor] = field(default_factory=dict)
    parents: Values = field(default_factory=dict)
    angles: set[Hashable] = field(default_factory=set)  # the state keys that hold a circular site
    computed_observations: list[Potential] = field(default_factory=list)  # those that may hold NaN
    overruled: list[str] = field(default_factory=list)  # observed at a value that is not data
    has_gaps: bool = False  # whether anything may be missing or masked
    guided: bool = False
    # Whether each filter observed anything: a plain bool where that is known for all.
    observed: Tensor | bool = False
    binding: Binding | None = None  # of parameters that differ by particle
    _sum: tuple[int, Tensor | None] = (0, None)  # of so many of the first potentials

    def add(self, term: Potential) -> None:
        """Traced terms are summed at once, so that a sub-step hands on one tensor and not many."""
        count, total = self._sum
        if count == len(self.potentials) and not is_readable(term.log_weights):
            own = term.log_weights
            self._sum = count + 1, own if total is None else add_to_living(total, own)
        self.potentials.append(term)

    def note_observation(self, present: Tensor | None) -> None:
        if present is None or self.observed is True:
            self.observed = True
        else:
            self.observed = (sum_plates(present, self.layout) > 0).any(0) | self.observed

    def flag(self, term: Potential, broken: Tensor, fault: str) -> None:
        """Make the weights NaN where ``broken``, which is shaped like the density of the term."""
        if may_hold(broken):
            poison = term.log_weights.new_zeros(()).masked_fill(broken, math.nan)
            total = sum_plates(poison, self.layout)
            self.add(term._replace(log_weights=total, observed=False, fault=fault))

    def results(self) -> Iterator[Tensor]:
        """Every tensor through which a gradient can enter the step."""
        yield from self.state.values()
        yield from (site.value for site in self.sites.values())
        yield from (term.log_weights for term in self.potentials)

    def may_be_singular(self, carried: Tensor | None, wary: bool) -> bool:
        """Whether the step may have met a zero count, or (if ``wary``) an idle value."""
        parts: tuple[Site | Potential, ...] = (*self.sites.values(), *self.potentials)
        weights = (carried, *(term.log_weights for term in self.potentials))
        if any(not as_normal(part.fn) and is_discrete(part.fn) for part in parts):
            return True
        return wary and (
            self.has_gaps or any(value is not None and may_be_nonfinite(value) for value in weights)
        )

    def equal_weights(self, held: Tensor | None) -> Tensor:
        """Log-weights on the device and in the precision of the results, or else of ``held``."""
        weights = [term.log_weights for term in self.potentials]
        tensors = [*self.state.values(), *(site.value for site in self.sites.values()), *weights]
        like = widest(tensors)
        if like is None:
            like = torch.empty((), device=tensors[0].device if tensors else None)
            like = like if held is None else held
        dtype = torch.promote_types(like.dtype, torch.float32)
        return like.new_full(self.layout.grid, -math.log(self.layout.particles), dtype=dtype)

    def weigh(self, carried: Tensor) -> Tensor:
        """``carried`` plus this step's potentials, for the particles that are not yet at -inf.

        Where parameters are on trial, an invalid one only costs its particle the weight.
        """
        if is_readable(carried):
            total = sum((potential.log_weights for potential in self.potentials), carried)
            if not math.isnan(total.sum().item()):
                return total
        count, first = self._sum
        carried = carried if first is None else add_to_living(carried, first)
        for potential in self.potentials[count:]:
            carried = add_to_living(carried, potential.log_weights)
        return carried if self.binding is None else usable(carried)
