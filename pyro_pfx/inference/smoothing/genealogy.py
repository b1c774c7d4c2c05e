"""Smoothing by following each particle back through its ancestors. It serves any state."""

from collections import deque
from collections.abc import Iterable, Iterator, Reversible

from torch import Tensor

from ...core.population import Values
from ...core.tensors import gather, own_index
from ...engine.engine import Record
from .generations import Cloud, Traced, field, pick


def _ancestors(history: Reversible[Record], last: str) -> Iterator[tuple[Values, Tensor]]:
    """Each step's stored state and the latest particles' places in it, going back in time."""
    latest, *earlier = reversed(history)
    index = latest["parents", last]
    yield field(latest, last), own_index(index)
    for record in earlier:
        yield field(record, "resampled"), index
        index = gather(record["parents", "resampled"], index)


def trace_back(history: Reversible[Record], last: str, log_weights: Tensor) -> Traced:
    """The paths of the last step's ``"weighted"`` or ``"resampled"`` particles."""
    found = list(_ancestors(history, last))[::-1]
    return Traced([(pick(state, index), log_weights) for state, index in found], found[0][1])


def whole(history: Reversible[Record]) -> list[Cloud]:
    log_weights = next(reversed(history))["log_weights", None]
    return trace_back(history, "weighted", log_weights).clouds


def fixed_lag(records: Iterable[Record], lag: int) -> Iterator[Cloud]:
    window: deque[Record] = deque()
    for record in records:
        window.append(record)
        if len(window) > lag:
            *_, oldest = _ancestors(window, "weighted")
            yield pick(*oldest), record["log_weights", None]
            window.popleft()
    if window:
        yield from whole(window)
