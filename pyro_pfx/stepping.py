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

from .casualties import Again, LenientCholesky, epitaph
from .clocks import ADVICE, rounded
from .computed_nan import MADE, WithoutNewNan, without_own_nan
from .given import Given
from .outcome import Outcome
from .population import Values
from .shapes import by_event
from .singularities import graph_clock, shield
from .snapshot import Snapshot
from .state import Layout, State
from .tensors import holds, map_nested
from .validation import OwnValidation
from .weighing import Weigher

NOTHING_GIVEN = Given()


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
    weigher: Callable[..., Weigher] = Weigher

    @property
    def label(self) -> str:
        return f"step {self.number} (row index {self.number - 1})" if self.number else "init"

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (*self.args, *self.kwargs.values())

    def run(
        self,
        parents: Values,
        given: Given = NOTHING_GIVEN,
        particles: int | None = None,
        log_weights: Tensor | None = None,
    ) -> Outcome:
        """Call the guide and the model on a copy of ``parents``, and show them ``log_weights``."""
        layout = self.layout if particles is None else self.layout.resized(particles)
        started, outcome = graph_clock(), Outcome(layout)
        try:
            self._call(outcome, parents, given, log_weights)
        except (RuntimeError, ValueError, IndexError) as error:
            if self._refuses_float64(error, parents):
                return self._run_rounded(error, parents, given, particles, log_weights)
            outcome = self._without_the_dead(error, outcome, parents, given, log_weights)
        if outcome.computed_observations:
            self._flag_computed_nan(outcome, given, log_weights)
        if self.differentiable and outcome.may_be_singular(log_weights):
            shield(outcome.results(), started)
        return outcome

    def rerun(
        self, parents: Values, given: Given, particles: int, log_weights: Tensor | None = None
    ) -> Outcome:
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
        self, outcome: Outcome, parents: Values, given: Given, log_weights: Tensor | None
    ) -> None:
        """Fill ``outcome``, as far as the model gets."""
        layout, outcome.parents = outcome.layout, parents
        # Copies, because `state["x"] += noise` would otherwise overwrite the parents.
        state = State(layout, {k: layout.outward(value).clone() for k, value in parents.items()})
        state._step_number = self.number
        if log_weights is not None:
            state._log_weights = log_weights
        method = "step" if self.number else "init"
        with OwnValidation() as validate, self.weigher(self, outcome, given, validate) as weigher:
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

    def _run_rounded(self, error: Exception, parents: Values, *others: Any) -> Outcome:
        self.before.restore()
        self.args, self.kwargs = tuple(map(rounded, self.args)), map_nested(rounded, self.kwargs)
        try:
            outcome = self.run(map_nested(rounded, parents), *others)
        except RuntimeError:
            raise error from None
        warnings.warn(
            f"the model takes no float64, so data far from zero are rounded to float32; {ADVICE}",
            stacklevel=2,
        )
        return outcome

    def _without_the_dead(
        self,
        error: Exception,
        outcome: Outcome,
        parents: Values,
        given: Given,
        log_weights: Tensor | None,
    ) -> Outcome:
        """Go on from a call that raised, for as long as particles of zero weight may be why."""
        layout, known = outcome.layout, 0
        like = outcome.equal_weights(log_weights)
        carried = like if log_weights is None else layout.inward(log_weights)
        while holds(dead := outcome.weigh(carried) == -math.inf) and dead.sum() > known:
            known, kept_dead = int(dead.sum()), epitaph(outcome, dead, carried)
            if known == dead.numel():
                outcome.state, outcome.computed_observations = parents, []
                outcome.terms.append(kept_dead)
                return outcome
            again, outcome = Again.after(outcome, given, dead), Outcome(layout, terms=[kept_dead])
            self.before.restore()
            try:
                with LenientCholesky():  # a dead filter's own parameters may be to blame
                    self._call(outcome, map_nested(again.copied, parents), again, log_weights)
                return outcome
            except (RuntimeError, ValueError, IndexError) as later:
                error = later
        raise error

    def _flag_computed_nan(
        self, outcome: Outcome, given: Given, log_weights: Tensor | None
    ) -> None:
        mended, parents = Outcome(outcome.layout), map_nested(without_own_nan, outcome.parents)
        with self._rewound(), LenientCholesky(), WithoutNewNan():
            self._call(mended, parents, Again.after(outcome, given), log_weights)
        seen = {term.name: term.value for term in mended.terms if term.observed}
        for term in outcome.computed_observations:
            made = by_event(term.value.isnan() & ~seen[term.name].isnan(), term.fn)
            outcome.flag(term, made, MADE)
