"""Draws series from a model."""

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .failures import is_broken, numerical_error
from .filter import SMCFilter
from .inputs import Series
from .outcome import Outcome
from .population import Values
from .randomness import PrivateStream, stream_key
from .recording import Recorder
from .stepping import Step

_COUNTER = re.compile(r"[_\-\s]?\d+$")


def simulate(
    model: Any,
    *series: Any,
    steps: int | None = None,
    init_args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    max_plate_nesting: int = 0,
    seed: int | None = None,
    **named_series: Any,
) -> dict[Any, Tensor]:
    """Draw states and observations: ``init(*init_args)``, then one ``step`` for each row.

    Leave the observations out of the series; any that are given are drawn anew. A model that
    takes no series needs ``steps``.

    Returns:
        Every state key and sample site by name, ``(steps, [batch,] ...)``. Sites that count
        the steps, ``y_1, y_2, ...``, are gathered under ``y``.
    """
    rows = Series.read(series, named_series, steps)
    smc = SMCFilter(model, None, 1, max_plate_nesting, batch_size=batch_size, seed=seed)
    with PrivateStream(stream_key(seed, "simulate")):
        start, held = smc._new_init(tuple(init_args), {})
        outcome = _draw(start, {})
        drawn = draw_steps(smc, outcome.state, rows.like(outcome.equal_weights(held)), 1)
    recorder = Recorder(smc._layout)
    for values in drawn:
        recorder.add_row({("value", name): value[0] for name, value in values.items()})
    return recorder.field("value")


def draw_steps(smc: SMCFilter, state: Values, rows: Series, first: int) -> list[Values]:
    """Run the filter's model on from ``state`` with nothing observed; one dictionary a step."""
    drawn = []
    for number, row in enumerate(rows, first):
        outcome = _draw(smc._new_step(number, *row), state)
        state = outcome.state
        drawn.append(_by_name(outcome))
    return list(_without_counters(drawn))


def _draw(step: Step, state: Values) -> Outcome:
    step.guide, step.simulating = None, True
    outcome = step.run(state)
    for term in outcome.terms:
        if is_broken(term.log_weights).any():
            raise numerical_error(term, step.label)
    return outcome


def _by_name(outcome: Outcome) -> dict[Any, Tensor]:
    """Sites and state by name, ``(particles, batch, ...)``. A state key hides a site's name."""
    leading = outcome.layout.leading
    computed = {
        name: outcome.layout.inward(value)
        for name, value in outcome.computed.items()
        if value.shape[: len(leading)] == leading
    }
    sites = {name: site.values for name, site in outcome.sites.items()}
    return {**computed, **sites, **outcome.state}


def _without_counters(rows: list[dict[Any, Any]]) -> Iterable[dict[Any, Any]]:
    """Rename ``y_7`` to ``y`` if no other step has a ``y_7``."""
    steps_with: dict[Any, int] = {}
    for row in rows:
        for name in row:
            steps_with[name] = steps_with.get(name, 0) + 1
    for row in rows:
        stems = {
            name: _COUNTER.sub("", name)
            for name in row
            if isinstance(name, str) and steps_with[name] == 1
        }
        taken = list(stems.values())
        renamed = {name: stem for name, stem in stems.items() if taken.count(stem) == 1}
        kept = row if len(rows) == 1 else {}  # one step cannot tell a counter from a name
        yield {renamed.get(name, name): value for name, value in row.items()} | kept
