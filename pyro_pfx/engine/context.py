"""Answers a hook's questions by running the model's step again."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.hook import Candidates, Draws, Random
from ..core.internals import graph_clock
from ..core.loops import Carried, repeat
from ..core.population import Population, Values
from ..core.tensors import gather, map_nested, own_index
from ..distributions.supports import Distribution, bijection, core, has_atom
from ..program.program import Step
from ..program.singularities import shield
from ..program.source import Source
from ..program.trace import StepTrace

# Candidates are evaluated in pieces of about this many, which bounds the model's temporaries.
_PIECE = 2**20
_LINEAGE = ("parent", "sites")


class Lineage(NamedTuple):
    """Asks a step to record each particle's ``parent``: its place among the last step's."""

    sites: bool = False  # and the values of its latent sites
    in_notes: bool = False  # for a user's hook, which promises to keep only the notes in order


class _Centres(Source):
    """Puts every continuous site at its mean, where it has one."""

    def choose(self, name: str, fn: Distribution, layout: Any) -> tuple[Tensor, Tensor | None]:
        value, _ = super().choose(name, fn, layout)
        if bijection(fn) is not None:
            try:
                mean = core(fn).mean
            except NotImplementedError:
                return value, None
            value = torch.where(mean.isfinite(), mean, value)
        return value, None


class StepContext:
    """The :class:`~pyro_pfx.resamplers.Context` of one step of a Pyro model."""

    def __init__(
        self,
        steps: tuple[Step, ...],
        parents: Population,
        trace: StepTrace,
        ess_threshold: float,
        lineage: Lineage | None,
    ) -> None:
        """``steps`` ends with this one, and ``trace`` is its first run."""
        if lineage and lineage.in_notes:
            parents = replace(
                parents, notes=parents.notes | {"parent": own_index(parents.log_weights)}
            )
        self.steps, self.parents, self.observed = steps, parents, trace.observed
        self.is_init = steps[-1].number == 0
        self.diagnostics: dict[str, Tensor] = {}
        self.evaluations = len(parents)
        self.repeated: Tensor | None = None  # in a trace, the further evaluations within loops
        self.traces = [trace]  # the first and the latest run, to explain a failure
        self._ess_threshold, self._lineage = ess_threshold, lineage
        self._piece = max(len(parents), _PIECE // parents.log_weights.shape[1])

    @cached_property
    def random(self) -> Random:
        return Random(self.parents.log_weights)

    @cached_property
    def draws(self) -> Draws:
        return _draws(self.traces[0])

    @property
    def time(self) -> Tensor:
        step, like = self.steps[-1], self.parents.log_weights
        return like.new_full((), step.number) if step.clock is None else step.clock.to(like.dtype)

    def proposed(self, *, density: bool = False) -> Candidates:
        return self._candidates(self.traces[0], None, density)

    def population(self) -> Population:
        """The particles as the model's step left them."""
        trace, (notes, lineage) = self.traces[0], self._record(self.traces[0], None)
        log_weights = trace.weigh(self.parents.log_weights)
        return Population(trace.state, log_weights, self.parents.notes | notes, lineage)

    def lineage_of(self, population: Population) -> dict[str, Any]:
        """What was recorded of one of this step's populations; nothing if the hook dropped it."""
        if self._lineage and self._lineage.in_notes:
            return {key: note for key, note in population.notes.items() if key in _LINEAGE}
        return population.lineage or {}

    def without_lineage(self, population: Population) -> Population:
        hidden = _LINEAGE if self._lineage and self._lineage.in_notes else ()
        notes = {key: note for key, note in population.notes.items() if key not in hidden}
        return Population(population.state, population.log_weights, notes)

    def _record(self, trace: StepTrace, origins: Tensor | None) -> tuple[Any, Any]:
        """The lineage of a run's particles, as further notes or else by itself."""
        if self._lineage is None:
            return {}, None
        own = own_index(self.parents.log_weights)
        record: dict[str, Any] = {"parent": own if origins is None else origins}
        if self._lineage.sites:
            sites = trace.sites.items()
            record["sites"] = {name: site.values for name, site in sites if site.kind != "delta"}
        return (record, None) if self._lineage.in_notes else ({}, record)

    def is_due(self, ess: Tensor) -> Tensor:
        if self._ess_threshold == 1:
            return torch.ones_like(ess, dtype=torch.bool)
        # As a difference, because the operands of arithmetic can change without recompiling.
        return ess - self._ess_threshold * len(self.parents) < 0

    def report(self, name: str, value: Tensor) -> None:
        self.diagnostics[name] = value.detach()

    def evaluate(
        self,
        origins: Tensor | None = None,
        free: Mapping[str, Tensor] | None = None,
        fixed: Mapping[str, Tensor] | None = None,
        *,
        redraw: Mapping[str, Tensor] | None = None,
        density: bool = False,
    ) -> Candidates:
        given = Source(free or {}, fixed or {}, redraw or {})
        if origins is None or len(origins) == len(self.parents):
            return self._evaluate(origins, given, density)
        try:
            return self._evaluate_in_pieces(origins, given, density)
        except (RuntimeError, ValueError):
            if self._piece == 0:
                raise
            self._piece = 0  # the model may have the number of particles written into it
            return self._evaluate_in_pieces(origins, given, density)

    def repeat(
        self,
        turn: Callable[[Carried], Carried],
        carried: Carried,
        goes_on: Callable[[Carried], Tensor],
    ) -> Carried:
        clock = self.steps[-1].clock
        if clock is None:
            return repeat(turn, carried, goes_on)

        def counted(both: tuple[Tensor, Carried]) -> tuple[Tensor, Carried]:
            outside, self.repeated = self.evaluations, both[0]
            result = turn(both[1])
            inside, self.evaluations = self.evaluations - outside, outside
            return self.repeated + inside, result

        count = clock.new_zeros((), dtype=torch.int64) if self.repeated is None else self.repeated
        self.repeated, carried = repeat(counted, (count, carried), lambda both: goes_on(both[1]))
        return carried

    def evaluate_centres(self) -> Candidates:
        return self._evaluate(None, _Centres(), density=False)

    def replay(
        self,
        back: int,
        parents: Values,
        free: Mapping[str, Tensor],
        fixed: Mapping[str, Tensor],
        log_weights: Tensor | None = None,
    ) -> Candidates:
        step, given = self.steps[-1 - back], Source(free, fixed)
        trace = self._rerun(step, parents, given, len(self.parents), log_weights)
        return self._candidates(trace, None, density=True)

    def _rerun(
        self, step: Step, parents: Values, given: Source, count: int, log_weights: Tensor | None
    ) -> StepTrace:
        self.evaluations += count
        self.traces[1:] = []
        self.traces.append(step.rerun(parents, given, count, log_weights))
        return self.traces[-1]

    def _evaluate(self, origins: Tensor | None, given: Source, density: bool) -> Candidates:
        parents, log_weights = self.parents.state, self.parents.log_weights
        if origins is not None:
            parents = {key: gather(value, origins) for key, value in parents.items()}
            log_weights = gather(log_weights, origins)
        trace = self._rerun(self.steps[-1], parents, given, len(log_weights), log_weights)
        return self._candidates(trace, origins, density)

    def _evaluate_in_pieces(self, origins: Tensor, given: Source, density: bool) -> Candidates:
        count, size = len(origins), len(self.parents)
        if self._piece:  # equal pieces, so that the last needs little padding
            size = math.ceil(count / math.ceil(count / self._piece))
        if size == count:
            return self._evaluate(origins, given, density)
        pieces = []
        for start in range(0, count, size):
            rows = torch.arange(start, start + size, device=origins.device).clamp(max=count - 1)
            parts = (given.free, given.fixed, given.redraw)
            piece = Source(*({name: value[rows] for name, value in part.items()} for part in parts))
            pieces.append(self._evaluate(origins[rows], piece, density))
        return Candidates.joined(pieces, count)

    def _candidates(self, trace: StepTrace, origins: Tensor | None, density: bool) -> Candidates:
        zeros = self.parents.log_weights.new_zeros(trace.layout.grid)
        densities = {}
        if density:
            started, sites = graph_clock(), trace.sites.items()
            densities = {name: site.log_density() for name, site in sites if site.kind != "delta"}
            is_learning = any(value.requires_grad for value in densities.values())
            if is_learning and trace.may_be_singular(self.parents.log_weights, self.steps[-1].wary):
                shield(densities.values(), started)  # as the step's own results are

        def coarse() -> Tensor:
            masks = (site.is_coarse() for site in trace.sites.values())
            return reduce(torch.logical_or, (m for m in masks if m is not None), zeros.bool())

        recorded, lineage = self._record(trace, origins)

        def notes() -> dict[str, Any]:
            inherited = self.parents.notes
            if inherited:
                index = own_index(zeros) if origins is None else origins
                inherited = map_nested(lambda value: gather(value, index), inherited)
            return inherited | recorded

        log_weights = trace.weigh(zeros)
        draws, elements = partial(_draws, trace), partial(_elements, trace)
        return Candidates(
            trace.state, log_weights, densities, coarse, draws, notes, lineage, elements
        )


def _elements(trace: StepTrace) -> dict[str, Tensor]:
    found = {}
    for name, site in trace.sites.items():
        if site.kind != "delta" and not has_atom(site.fn):
            with suppress(NotImplementedError):
                found[name] = site.log_densities()
    return found


def _draws(trace: StepTrace) -> Draws:
    by_kind: dict[str, dict[str, Tensor]] = {
        kind: {} for kind in ("continuous", "discrete", "delta", "other")
    }
    for name, site in trace.sites.items():
        by_kind[site.kind][name] = site.position if site.kind == "continuous" else site.values
    return Draws(**by_kind)
