"""Suspends torch's validation in favour of the filter's own.

Torch raises if any particle is out of bounds, even one of zero weight, and names no site.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_BASE: Any = torch.distributions.Distribution


class _Suspended(int):
    """False to torch, but not the ``False`` of a user's own ``validate_args``."""

    def __get__(self, fn: Any, kind: type) -> "_Suspended":
        if _scored is not None and (caller := sys._getframe(1)).f_code.co_name == "log_prob":
            _scored.append((fn, caller.f_locals.get("value")))
        return self


_scored: list[Any] | None = None


def note_scored(notebook: list[Any] | None) -> list[Any] | None:
    """From now on, list there the distribution and value of each ``log_prob``. Returns the last."""
    global _scored
    before, _scored = _scored, notebook
    return before


_WAS_ON, _WAS_OFF = _Suspended(), _Suspended()


def wants_validation() -> bool:
    """The user's setting, whether or not it is suspended."""
    return _BASE._validate_args is _WAS_ON or bool(_BASE._validate_args)


@contextmanager
def validating() -> Iterator[None]:
    """Turns validation on, whatever the user's setting."""
    before = _BASE._validate_args
    _BASE._validate_args = _WAS_ON if type(before) is _Suspended else True
    try:
        yield
    finally:
        _BASE._validate_args = before


class OwnValidation:
    """Suspends validation, and gives the user's setting.

    Writing to the class empties Python's caches for every distribution, so a loop over steps
    should enter once around them all.
    """

    def __enter__(self) -> bool:
        self._before, wanted = _BASE._validate_args, wants_validation()
        if type(self._before) is not _Suspended:
            _BASE._validate_args = _WAS_ON if wanted else _WAS_OFF
        return wanted

    def __exit__(self, *_: object) -> None:
        if _BASE._validate_args is not self._before:
            _BASE._validate_args = self._before
