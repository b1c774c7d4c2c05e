"""Conditions under which Python would do otherwise than the trace, such as a division by zero.

A compiled step in which one of them holds is taken again eagerly.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

_noted: list[Tensor] | None = None


def doubt(condition: Tensor) -> None:
    if _noted is not None:
        _noted.append(condition)


@contextmanager
def noting(notebook: list[Tensor] | None) -> Iterator[None]:
    global _noted
    before, _noted = _noted, notebook
    try:
        yield
    finally:
        _noted = before
