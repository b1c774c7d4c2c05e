"""Runs one step of a model and its guide, once or again."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from pyro.poutine.runtime import _DIM_ALLOCATOR
from torch import Tensor

from .given import Given
from .outcome import Outcome
from .population import Values
from .snapshot import Snapshot, describe
from .state import Layout, State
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

    @property
    def label(self) -> str:
        return f"step {self.number} (row index {self.number - 1})" if self.number else "init"

    def run(
        self,
        parents: Values,
        given: Given = NOTHING_GIVEN,
        particles: int | None = None,
        log_weights: Tensor | None = None,
    ) -> Outcome:
        """Call the guide and the model on a copy of ``parents``, and show them ``log_weights``."""
        layout = self.layout if particles is None else self.layout.resized(particles)
        # Copies, because `state["x"] += noise` would otherwise overwrite the parents.
        state = State(layout, {k: layout.outward(value).clone() for k, value in parents.items()})
        state._step_number = self.number
        if log_weights is not None:
            state._log_weights = log_weights
        method = "step" if self.number else "init"
        with OwnValidation() as validate, Weigher(self, layout, given, validate) as weigher:
            # The plates of an enclosing model do not reach into the filter.
            enclosing, _DIM_ALLOCATOR._stack = _DIM_ALLOCATOR._stack, []
            try:
                if self.guide is not None:
                    with state._lock(), weigher.in_guide():
                        getattr(self.guide, method)(state, *self.args, **self.kwargs)
                getattr(self.model, method)(state, *self.args, **self.kwargs)
                return weigher.finish(state._collect())
            except Exception as error:
                error.add_note(f"Raised at {self.label}{weigher.whereabouts}.")
                raise
            finally:
                _DIM_ALLOCATOR._stack = enclosing

    def rerun(self, parents: Values, given: Given, particles: int) -> Outcome:
        """Run again with the model's own attributes as they were the first time."""
        now = Snapshot.of(self.before.roots, self.before)
        if now is not self.before:
            self.before.restore()
        try:
            return self.run(parents, given, particles)
        finally:
            if not now.is_current():
                now.restore()

    def warn_of_stray_particles(self) -> None:
        leading, data = self.layout.leading, (*self.args, *self.kwargs.values())
        for path, value in self.before.changes().items():
            for item in value[-1:] if isinstance(value, list | tuple) else [value]:
                is_per_particle = isinstance(item, Tensor) and item.shape[: len(leading)] == leading
                is_own = path[0] != "resampler" and all(item is not given for given in data)
                if is_per_particle and is_own and self.layout.particles > 1:
                    warnings.warn(
                        f"{describe(path)} holds one value for each particle, but only `state` is "
                        "resampled, so it will not follow its particles. Keep it in `state`.",
                        stacklevel=2,
                    )
