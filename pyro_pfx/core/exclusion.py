"""Makes threads take turns, since Pyro's handlers and torch's generators belong to the process."""

import functools
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TURN = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from the middle of a step
    os.register_at_fork(
        before=TURN.acquire, after_in_parent=TURN.release, after_in_child=TURN.release
    )


def exclusive(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``function``, run by one thread at a time along with every other that is marked so."""

    @functools.wraps(function)
    def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with TURN:
            return function(*args, **kwargs)

    return in_turn
