"""A loop whose length depends on the data, and which a compiler can build once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from .randomness import private_stream, stream_key
from .tensors import holds

Carried = TypeVar("Carried")


def repeat(
    turn: Callable[[Carried], Carried], carried: Carried, goes_on: Callable[[Carried], Tensor]
) -> Carried:
    """``carried = turn(carried)`` for as long as any element of ``goes_on(carried)`` is true.

    ``carried`` is tensors in tuples and dictionaries, and keeps its shapes and precisions. Nothing
    else may leave a turn, and no gradient does. The loop has a random stream of its own, so that
    later draws do not depend on how many turns the other filters of a batch needed.
    """
    with torch.no_grad():
        return _runner(turn, carried, goes_on)


def _in_python(turn: Any, carried: Any, goes_on: Any) -> Any:
    key, first = stream_key(None), goes_on(carried)
    if not (first.is_meta or holds(first)):  # without data, one turn shows that the shapes fit
        return carried
    with private_stream(key):
        carried = turn(carried)
        while holds(goes_on(carried)):
            carried = turn(carried)
    return carried


_runner = _in_python


@contextmanager
def run_by(runner: Any) -> Iterator[None]:
    """Put ``runner`` in the place of :func:`repeat`."""
    global _runner
    before, _runner = _runner, runner
    try:
        yield
    finally:
        _runner = before
