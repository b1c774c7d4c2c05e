"""Says why a step cannot be compiled, where in the user's code, and whether that is to blame."""

import inspect
import itertools
import linecache
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

import torch

from ..core.origins import is_framework, is_installed

Frames = list[tuple[FrameType, int]]  # from the outside in, each with its line

_TRACING = ("torch._", "torch.fx", "torch.overrides")
_READS_DATA = ("DataDependentOutputException", "DynamicOutputShapeException")


class Uncompilable(BaseException):
    """Says why a step has to run eagerly, and at which of the user's lines if that is known.

    It is no ``Exception``, so that a model's own ``except`` does not take it and go another way.
    """

    def __init__(self, cause: str, line: str | None = None) -> None:
        super().__init__(cause)
        self.line = line


def explain(error: BaseException, model: Any) -> Uncompilable:
    """With the user's line at which ``error`` arose, or else that at which the step begins."""
    frames = list(traceback.walk_tb(error.__traceback__))
    last = _last_of_user(frames)
    line = error.line if isinstance(error, Uncompilable) else None
    line = line or (_definition(model.step) if last is None else _describe(*frames[last]))
    if isinstance(error, Uncompilable):
        return Uncompilable(str(error), line)
    name, text = type(error).__name__, str(error).strip().partition("\n")[0]
    if "InvalidCxxCompiler" in f"{name} {text}":
        return Uncompilable(f"there is no C++ compiler ({text})")
    if last is None:
        cause = f"this library or torch failed to compile the step ({name}: {text})"
    elif culprit := _library_code(frames[last + 1 :]):
        cause = f"{culprit} cannot be traced ({name}: {text}); the model only calls it"
    elif name in _READS_DATA:
        cause = f"the step reads a tensor's value, by `if`, .item() or a mask ({text})"
    else:
        cause = f"the step cannot be traced ({name}: {text})"
    return Uncompilable(cause, line)


def users_line() -> str | None:
    """The innermost one that is running."""
    frames = list(traceback.walk_stack(inspect.currentframe()))[::-1]
    last = _last_of_user(frames)
    return None if last is None else _describe(*frames[last])


def first_line_after_which(holds: Callable[[], bool], work: Callable[[], Any]) -> str | None:
    """Does ``work`` one of the user's lines at a time."""
    found: list[str] = []
    running: list[str] = []

    def follow(frame: FrameType, event: str, _: Any) -> Any:
        if found or is_framework(_module(frame)):
            return None
        if running and holds():
            found.append(running[0])
        at = frame.f_back if event == "return" else frame
        if at is not None and not is_framework(_module(at)):
            running[:] = [_describe(at, at.f_lineno)]
        return follow

    before = sys.gettrace()
    sys.settrace(follow)
    try:
        with suppress(Exception):
            work()
    finally:
        sys.settrace(before)
    return next(iter(found), None)


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _last_of_user(frames: Frames) -> int | None:
    """A package that is installed counts as the user's only if nothing else does."""
    outside = [at for at, (frame, _) in enumerate(frames) if not is_framework(_module(frame))]
    within_step = [at for at in outside if any(_is_tracing(frame) for frame, _ in frames[:at])]
    own = [at for at in within_step if not is_installed(_module(frames[at][0]))]
    return max(own or within_step, default=None)


def _is_tracing(frame: FrameType) -> bool:
    return _module(frame).startswith(f"{__package__}.")


def _library_code(frames: Frames) -> str | None:
    """Among the frames below the user's: the innermost distribution, or else the first function."""
    deciding = [frame for frame, _ in itertools.takewhile(_decides, frames)]
    for frame in reversed(deciding):
        if isinstance(owner := frame.f_locals.get("self"), torch.distributions.Distribution):
            package = _module(frame).partition(".")[0]
            return f"{package}'s {type(owner).__name__}.{frame.f_code.co_name}"
    return f"{_module(deciding[0])}.{deciding[0].f_code.co_qualname}" if deciding else None


def _decides(entry: tuple[FrameType, int]) -> bool:
    """False once an operation is only being passed on to the trace."""
    frame, _ = entry
    return frame.f_code.co_name != "__torch_function__" and not _module(frame).startswith(_TRACING)


def _describe(frame: FrameType, number: int) -> str:
    return _line(frame.f_code.co_filename, number)


def _definition(step: Any) -> str | None:
    code = getattr(inspect.unwrap(step), "__code__", None)
    return None if code is None else _line(code.co_filename, code.co_firstlineno)


def _line(file: str, number: int) -> str:
    return f'File "{file}", line {number}\n    {linecache.getline(file, number).strip()}'.rstrip()
