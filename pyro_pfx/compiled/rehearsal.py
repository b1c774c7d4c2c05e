"""Takes a step eagerly and undoes it, to learn what it reads and changes besides the state."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core.internals import version
from ..core.randomness import private_stream
from ..program.attributes import ABSENT, Path, describe
from .counters import Counter, can_count, value_at
from .fingerprint import Fingerprint, form_of
from .graphs import signature
from .reasons import Uncompilable, first_line_after_which
from .request import Parameters, Request, flatten


class Rehearsal(NamedTuple):
    parameters: dict[str, Tensor]  # the pyro.params that it reads
    counters: tuple[Counter, ...]


def rehearse(request: Request) -> Rehearsal | None:
    """None if the step cannot repeat, as when it changes the state's keys or a counter's type."""
    roots, before = request.roots, Fingerprint(request.roots)
    if before.stateful:
        raise Uncompilable(f"{describe(before.stateful[0])} is an iterator or a random generator")
    with _undone(before) as changes, Parameters() as parameters:
        info = request.take(request.carry, None)
        overwritten, has_drawn = changes.overwritten(), changes.has_drawn()
        changed = [*overwritten, *before.differences(Fingerprint(roots))]
        after = {path: value_at(roots, path) for path in changed}
    counters = [Counter(path, path in overwritten) for path in after]
    for path, value in after.items():
        old = value_at(roots, path)
        is_new_attribute = old is ABSENT and hasattr(value_at(roots, path[:-1]), "__dict__")
        if not can_count(value) or not (can_count(old) or is_new_attribute):
            line = _line_of(request, before, partial(_Changes.has_changed, path=path))
            raise Uncompilable(
                f"the step changes {describe(path)}, and compiled code can follow only `state` "
                "and single numbers on the model",
                line,
            )
    if has_drawn:
        line = _line_of(request, before, _Changes.has_drawn)
        raise Uncompilable("the step draws from Python's or NumPy's random numbers", line)
    following, structure = flatten(info.resampled)
    same = structure == request.structure and signature(following) == signature(request.particles)
    same = same and all(_kind(value_at(roots, path)) == _kind(new) for path, new in after.items())
    return Rehearsal(parameters.values, tuple(counters)) if same else None


def _kind(value: Any) -> Any:
    return form_of(value) if isinstance(value, Tensor) else type(value)


class _Changes:
    """Since it was made."""

    def __init__(self, before: Fingerprint) -> None:
        self._before, self._streams = before, (random.getstate(), np.random.get_state())
        held = (entry for entry in before.held if not entry[1].is_inference())
        self._saved = [(path, value, version(value), value.clone()) for path, value in held]

    def overwritten(self) -> list[Path]:
        return [path for path, value, number, _ in self._saved if version(value) != number]

    def has_changed(self, path: Path) -> bool:
        changed = (*self.overwritten(), *self._before.changes())
        return any(path[: len(other)] == other or other[: len(path)] == path for other in changed)

    def has_drawn(self) -> bool:
        is_same = map(np.array_equal, np.random.get_state(), self._streams[1])
        return random.getstate() != self._streams[0] or not all(is_same)

    def undo(self) -> None:
        self._before.restore()
        random.setstate(self._streams[0])
        np.random.set_state(self._streams[1])
        for _, value, number, original in self._saved:
            if version(value) != number:
                value.detach().copy_(original.detach())


@contextmanager
def _undone(before: Fingerprint) -> Iterator[_Changes]:
    changes = _Changes(before)
    try:
        with private_stream(0):
            yield changes
    finally:
        changes.undo()


def _line_of(request: Request, before: Fingerprint, test: Callable[[_Changes], bool]) -> str | None:
    with _undone(before) as changes:
        return first_line_after_which(
            lambda: test(changes), lambda: request.take(request.carry, None)
        )
