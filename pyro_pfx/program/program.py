"""Runs one step of a model and its guide, once or again."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyro.poutine.runtime import _DIM_ALLOCATOR
from torch import Tensor

from ..core.population import Values
from ..core.tensors import holds, map_nested
from ..distributions.validation import OwnValidation
from .attributes import Snapshot
from .clocks import ADVICE, rounded
from .computed_nan import MADE, WithoutNewNan, without_own_nan
from .dead_particles import Again, LenientCholesky, zero_weight
from .shapes import by_event
from .singularities import graph_clock, shield
from .source import Source
from .state import Layout, State
from .trace import StepTrace
from .weighing import WeightMessenger

RANDOM = Source()


@dataclass
class Step:
    """One call of ``init`` (number 0) or ``step``, which can be run again from other parents."""

    model: Any
    guide: Any
    layout: Layout
    number: int
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    before: Snapshot
    differentiable: bool = False
    pathwise: bool = True  # whether gradients pass through draws that have an rsample
    simulating: bool = False
    dropped_gradient: bool = False
    clock: Tensor | None = None  # stands for `number` in a trace, which would freeze an int
    subsamples: dict[str, Tensor] = field(default_factory=dict)
    weigher: Callable[..., WeightMessenger] = WeightMessenger

    @property
    def label(self) -> str:
        return f"step {self.number} (row index {self.number - 1})" if self.number else "init"

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (*self.args, *self.kwargs.values())

    def run(
        self,
        parents: Values,
        given: Source = RANDOM,
        particles: int | None = None,
        log_weights: Tensor | None = None,
    ) -> StepTrace:
        """Call the guide and the model on a copy of ``parents``, and show them ``log_weights``."""
        layout = self.layout if particles is None else self.layout.resized(particles)
        started, trace = graph_clock(), StepTrace(layout)
        try:
            self._call(trace, parents, given, log_weights)
        except (RuntimeError, ValueError, IndexError) as error:
            if self._refuses_float64(error, parents):
                return self._run_rounded(error, parents, given, particles, log_weights)
            trace = self._without_the_dead(error, trace, parents, given, log_weights)
        if trace.computed_observations:
            self._flag_computed_nan(trace, given, log_weights)
        if self.differentiable and trace.may_be_singular(log_weights):
            shield(trace.results(), started)
        return trace

    def rerun(
        self, parents: Values, given: Source, particles: int, log_weights: Tensor | None = None
    ) -> StepTrace:
        """Run again with the model's own attributes as they were the first time."""
        with self._rewound():
            return self.run(parents, given, particles, log_weights)

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        now = Snapshot.of(self.before.roots, self.before)
        if now is not self.before:
            self.before.restore()
        try:
            yield
        finally:
            if not now.is_current():
                now.restore()

    def _call(
        self, trace: StepTrace, parents: Values, given: Source, log_weights: Tensor | None
    ) -> None:
        """Fill ``trace``, as far as the model gets."""
        layout, trace.parents = trace.layout, parents
        # Copies, because `state["x"] += noise` would otherwise overwrite the parents.
        state = State(layout, {k: layout.outward(value).clone() for k, value in parents.items()})
        state._step_number = self.number
        if log_weights is not None:
            state._log_weights = log_weights
        method = "step" if self.number else "init"
        with OwnValidation() as validate, self.weigher(self, trace, given, validate) as weigher:
            # The plates of an enclosing model do not reach into the filter.
            enclosing, _DIM_ALLOCATOR._stack = _DIM_ALLOCATOR._stack, []
            try:
                if self.guide is not None:
                    with state._lock(), weigher.in_guide():
                        getattr(self.guide, method)(state, *self.args, **self.kwargs)
                getattr(self.model, method)(state, *self.args, **self.kwargs)
                weigher.finish(state)
            except Exception as error:
                error.add_note(f"Raised at {self.label}{weigher.whereabouts}.")
                raise
            finally:
                _DIM_ALLOCATOR._stack = enclosing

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
        warnings.warn(
            f"the model takes no float64, so data far from zero are rounded to float32; {ADVICE}",
            stacklevel=2,
        )
        return trace

    def _without_the_dead(
        self,
        error: Exception,
        trace: StepTrace,
        parents: Values,
        given: Source,
        log_weights: Tensor | None,
    ) -> StepTrace:
        """Go on from a call that raised, for as long as particles of zero weight may be why."""
        layout, known = trace.layout, 0
        like = trace.equal_weights(log_weights)
        carried = like if log_weights is None else layout.inward(log_weights)
        while holds(dead := trace.weigh(carried) == -math.inf) and dead.sum() > known:
            known, kept_dead = int(dead.sum()), zero_weight(trace, dead, carried)
            if known == dead.numel():
                trace.state, trace.computed_observations = parents, []
                trace.potentials.append(kept_dead)
                return trace
            again, trace = (
                Again.after(trace, given, dead),
                StepTrace(layout, potentials=[kept_dead]),
            )
            self.before.restore()
            try:
                with LenientCholesky():  # a dead filter's own parameters may be to blame
                    self._call(trace, map_nested(again.copied, parents), again, log_weights)
                return trace
            except (RuntimeError, ValueError, IndexError) as later:
                error = later
        raise error

    def _flag_computed_nan(
        self, trace: StepTrace, given: Source, log_weights: Tensor | None
    ) -> None:
        mended, parents = StepTrace(trace.layout), map_nested(without_own_nan, trace.parents)
        with self._rewound(), LenientCholesky(), WithoutNewNan():
            self._call(mended, parents, Again.after(trace, given), log_weights)
        seen = {term.name: term.value for term in mended.potentials if term.observed}
        for term in trace.computed_observations:
            made = by_event(term.value.isnan() & ~seen[term.name].isnan(), term.fn)
            trace.flag(term, made, MADE)
