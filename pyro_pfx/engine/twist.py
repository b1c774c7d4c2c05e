"""Steers a step's particles towards the observations that are still to come.

The standard normal noise ``ε`` behind the step's normal sites is drawn from ``N(k + K s, L Lᵀ)``,
where ``s`` is the parent's state. Particles are then selected by their weight times a guess
``η(s') = exp(b·s' − s'·J s' / 2)`` at the likelihood of the later rows. Both are divided out of the
weights again, so the likelihood is unbiased whatever the coefficients are.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.population import Population, Values
from ..core.tensors import as_rows
from ..distributions.quantiles import from_normal, normal_quantile
from ..distributions.supports import Distribution
from ..program.program import Step
from ..program.quasi_random import QuasiRandom
from ..program.source import Source
from ..program.state import Layout
from ..program.trace import Potential, StepTrace


class Coefficients(NamedTuple):
    """Of one step, ``(batch, ...)``, or of all. A state is measured from its centre."""

    centre: Tensor  # of the parents
    offset: Tensor  # k
    gain: Tensor  # K
    factor: Tensor  # L
    log_volume: Tensor  # log det L
    next_centre: Tensor
    slope: Tensor  # b
    bend: Tensor  # J


@dataclass(frozen=True)
class Twist:
    keys: tuple[tuple[Hashable, int], ...]  # of the state that it reads, with their sizes
    table: Coefficients  # with a row for init, and then one for each step
    is_pilot: bool = False  # whether steps record what the next table is fitted to

    @property
    def form(self) -> tuple[Any, ...]:
        return self.keys, self.is_pilot

    def at(self, step: Step) -> "Steering":
        if step.clock is None:
            return Steering(self, Coefficients(*(rows[step.number] for rows in self.table)))
        number = step.clock.long().view(1)
        return Steering(self, Coefficients(*(x.index_select(0, number)[0] for x in self.table)))


@dataclass(frozen=True)
class Twisted(Source):
    """Gives the normal sites their noise in turn. Any left over integrates to one."""

    noise: Tensor = field(default_factory=Tensor)  # (particles, batch, dimensions)
    others: Source = field(default_factory=Source)
    places: dict[str, slice] = field(default_factory=dict)  # which hold if the step runs again

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        def take(shape: torch.Size, like: Tensor) -> Tensor | None:
            first = max((place.stop for place in self.places.values()), default=0)
            size = math.prod(shape[len(layout.leading) :])
            place = self.places.get(name, slice(first, first + size))
            if shape[: len(layout.leading)] != layout.leading or place.stop > self.noise.shape[2]:
                return None
            self.places[name] = place
            return self.noise[..., place].reshape(shape).to(like)

        value = from_normal(fn, take)
        return self.others.choose(name, fn, layout) if value is None else (value, None)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Elementwise, so that compiled code fuses it with what is around it."""
    return (matrix * vectors.unsqueeze(-2)).sum(-1)


@dataclass
class Steering:
    """One step under a twist. The coefficients and what follows from them carry no gradient."""

    twist: Twist
    row: Coefficients
    record: dict[tuple[str, Any], Tensor] = field(default_factory=dict)

    def _position(self, state: Values, grid: tuple[int, ...]) -> Tensor:
        """``(particles, batch, components)``, with zeros for a key that does not fit."""
        like, parts = self.row.centre, []
        for key, size in self.twist.keys:
            rows = as_rows(state[key].detach()).to(like.dtype) if key in state else None
            fits = rows is not None and rows.shape[-1] == size
            parts.append(rows if fits and rows is not None else like.new_zeros(*grid, size))
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).nan_to_num(0.0, 0.0, 0.0)

    def propose(
        self, run: Callable[[Source], StepTrace], parents: Values, source: Source, layout: Layout
    ) -> StepTrace:
        row, shape = self.row, torch.Size(layout.grid) + self.row.offset.shape[-1:]
        if isinstance(source, QuasiRandom):
            standard = normal_quantile(source.next_points(layout.grid, shape[-1], row.offset))
        else:
            standard = torch.randn(shape, dtype=row.offset.dtype, device=row.offset.device)
        start = self._position(parents, layout.grid)
        noise = row.offset + _times(row.gain, start - row.centre) + _times(row.factor, standard)
        trace = run(Twisted(noise=noise, others=source))
        if self.twist.is_pilot:
            seen = trace.weigh(torch.zeros_like(noise[..., 0]))
            self.record |= {("pilot", "start"): start, ("pilot", "noise"): noise}
            self.record |= {("pilot", "potential"): seen}
        ratio = ((standard - noise) * (standard + noise)).sum(-1) / 2 + row.log_volume
        trace.add(Potential("(looking ahead)", None, ratio, ratio, False))
        return trace

    def _log_promise(self, population: Population) -> Tensor:
        offset = (
            self._position(population.state, population.log_weights.shape) - self.row.next_centre
        )
        found = ((self.row.slope - _times(self.row.bend, offset) / 2) * offset).sum(-1)
        return found.nan_to_num(0.0).clamp(-1e4, 1e4).to(population.log_weights.dtype)

    def select(self, weighted: Population, resample: Callable[..., Population]) -> Population:
        tilted = weighted.with_weights(weighted.log_weights + self._log_promise(weighted))
        normalised = tilted.normalised()
        if self.twist.is_pilot:
            self.record["pilot", "end"] = self._position(weighted.state, tilted.log_weights.shape)
            self.record["pilot", "log_weights"] = normalised.log_weights
        copies = resample(normalised)
        return copies.with_weights(
            copies.log_weights + tilted.log_total - self._log_promise(copies)
        )
