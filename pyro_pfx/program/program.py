"""Runs one step of a model and its guide, once or again."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from ..core.internals import graph_clock
from ..core.origins import warn
from ..core.population import Values
from ..core.tensors import holds, map_nested
from ..distributions.validation import OwnValidation
from .attributes import Snapshot
from .call import Call
from .clocks import ADVICE, FAR_START, rounded
from .computed_nan import MADE, WithoutNewNan, without_own_nan
from .dead_particles import Again, LenientCholesky, find_dead, zero_weight
from .inputs import Row
from .internals import swap_plates
from .parameters import Parameter, by_particle
from .shapes import by_event
from .singularities import shield
from .source import Source
from .state import Layout, State
from .trace import StepTrace
from .weighing import WeightMessenger

RANDOM = Source()
_SHARED = nullcontext()
_RETRIED = (RuntimeError, ValueError, IndexError)  # dead particles or float64 may be the cause


class Program(NamedTuple):
    """A model, its guide, and how to run them."""

    model: Any
    guide: Any
    layout: Layout
    differentiable: bool = False
    pathwise: bool = True
    simulating: bool = False
    wary: bool = True

    @property
    def roots(self) -> dict[str, Any]:
        return {"model": self.model, "guide": self.guide}

    def init(self, row: Row, before: Snapshot | None = None) -> "Step":
        step = self.step(0, row, before)
        step.args, step.kwargs = row.like(step.held, FAR_START)
        return step

    def step(self, number: int, row: Row, before: Snapshot | None = None) -> "Step":
        """``before`` holds the model's attributes as they are now, if that is at hand."""
        return Step(*self, number, *row, before or Snapshot(self.roots))


class Step(Call):
    """A call that can be run, and run again from other parents or with other draws."""

    weigher: Callable[..., WeightMessenger] = WeightMessenger

    def run(
        self,
        parents: Values,
        source: Source = RANDOM,
        particles: int | None = None,
        log_weights: Tensor | None = None,
    ) -> StepTrace:
        """Call the guide and the model on a copy of ``parents``, and show them ``log_weights``."""
        layout = self.layout if particles is None else self.layout.resized(particles)
        started, trace = graph_clock(), StepTrace(layout)
        try:
            self._call(trace, parents, source, log_weights)
        except _RETRIED as error:
            if self._refuses_float64(error, parents):
                return self._run_rounded(error, parents, source, particles, log_weights)
            trace = self._without_the_dead(error, trace, parents, source, log_weights)
        if trace.computed_observations:
            self._flag_computed_nan(trace, source, log_weights)
        if self.differentiable and trace.may_be_singular(log_weights, self.wary):
            shield(trace.results(), started)
        return trace

    def rerun(
        self, parents: Values, source: Source, particles: int, log_weights: Tensor | None = None
    ) -> StepTrace:
        """Run again with the model's own attributes as they were the first time."""
        with self.before.rewound():
            return self.run(parents, source, particles, log_weights)

    def _call(
        self, trace: StepTrace, parents: Values, source: Source, log_weights: Tensor | None
    ) -> None:
        """Fill ``trace``, as far as the model gets."""
        layout, trace.parents = trace.layout, parents
        # Copies, because `state["x"] += noise` would otherwise overwrite the parents.
        state = State(layout, {k: layout.outward(value).clone() for k, value in parents.items()})
        state.step_number = self.number
        if self.number == 0:
            state.starting_with, state.like = self.layout.leading[0], self.held
        if log_weights is not None:
            state.log_weights = layout.outward(log_weights)
        keys = [key for key in parents if type(key) is Parameter]
        with OwnValidation() as validate, self.weigher(self, trace, source, validate) as weigher:
            # The plates of an enclosing model do not reach into the filter.
            enclosing = swap_plates([])
            try:
                with by_particle(state, keys) if keys else _SHARED as trace.binding:
                    self._guide_and_model(state, weigher, keys)
            except Exception as error:
                error.add_note(f"Raised at {self.label}{weigher.whereabouts}.")
                raise
            finally:
                swap_plates(enclosing)

    def _guide_and_model(self, state: State, weigher: WeightMessenger, hidden: list[Any]) -> None:
        method = "step" if self.number else "init"
        if self.guide is not None:
            with state.lock(), weigher.in_guide():
                getattr(self.guide, method)(state, *self.args, **self.kwargs)
        for key in hidden:
            del state[key]
        getattr(self.model, method)(state, *self.args, **self.kwargs)
        weigher.finish(state)

    def _refuses_float64(self, error: Exception, parents: Values) -> bool:
        """Data far from zero stay in float64, which a model in float32 may not take."""
        is_wide = any(rounded(value) is not value for value in (*self.arguments, *parents.values()))
        return is_wide and bool(re.search("dtype|[Dd]ouble|scalar type", str(error)))

    def _run_rounded(self, error: Exception, parents: Values, *others: Any) -> StepTrace:
        self.before.restore()
        self.args, self.kwargs = tuple(map(rounded, self.args)), map_nested(rounded, self.kwargs)
        try:
            trace = self.run(map_nested(rounded, parents), *others)
        except RuntimeError:
            raise error from None
        warn(f"the model takes no float64, so data far from zero are rounded to float32; {ADVICE}")
        return trace

    def _without_the_dead(
        self,
        error: Exception,
        trace: StepTrace,
        parents: Values,
        source: Source,
        log_weights: Tensor | None,
    ) -> StepTrace:
        """Go on from a call that raised, for as long as particles of zero weight may be why."""
        layout, known = trace.layout, 0
        carried = trace.equal_weights(None) if log_weights is None else log_weights
        while holds(dead := find_dead(trace, source, carried)) and dead.sum() > known:
            known, kept_dead = int(dead.sum()), zero_weight(trace, dead, carried)
            if known == dead.numel():
                trace.state, trace.computed_observations = parents, []
                trace.potentials.append(kept_dead)
                return trace
            again = Again.after(trace, source, dead)
            trace = StepTrace(layout, potentials=[kept_dead])
            self.before.restore()
            try:
                with LenientCholesky():  # a dead filter's own parameters may be to blame
                    self._call(trace, map_nested(again.copied, parents), again, log_weights)
                return trace
            except _RETRIED as later:
                error = later
        raise error

    def _flag_computed_nan(
        self, trace: StepTrace, source: Source, log_weights: Tensor | None
    ) -> None:
        mended, parents = StepTrace(trace.layout), map_nested(without_own_nan, trace.parents)
        with self.before.rewound(), LenientCholesky(), WithoutNewNan():
            self._call(mended, parents, Again.after(trace, source), log_weights)
        seen = {term.name: term.value for term in mended.potentials if term.observed}
        for term in trace.computed_observations:
            made = by_event(term.value.isnan() & ~seen[term.name].isnan(), term.fn)
            trace.flag(term, made, MADE)
