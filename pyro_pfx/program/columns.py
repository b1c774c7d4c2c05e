"""Hands the columns of a table, or of one row, to the arguments of ``step`` that they name."""

import functools
import inspect
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..core.origins import warn
from .attributes import is_table
from .inputs import Row, Series, to_tensor

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class _Signature(NamedTuple):
    """Of a step, without the state."""

    positional: tuple[str, ...]
    names: tuple[str, ...]
    required: tuple[str, ...]
    takes_any: bool


def read_series(
    model: Any, args: tuple[Any, ...], kwargs: dict[str, Any], steps: int | None = None
) -> Series:
    return Series.read(*_by_column(model, args, kwargs, is_row=False), steps)


def read_row(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Row]:
    """The ways to read them. ``{"y": 1.0}`` may be the value of ``y``, or may hold it."""
    first = Row(*_by_column(model, args, kwargs, is_row=True))
    if first.args is not args or len(args) != 1 or is_table(args[0]):
        return [first]
    columns = _columns(args[0], is_row=True)
    name = next(iter(_signature(model.step).positional), None) if columns else None
    return [first, Row((columns[name],), kwargs)] if name and name in columns else [first]


def explain_table(error: Exception, model: Any, args: tuple[Any, ...], is_row: bool) -> None:
    """Note that a table was taken whole, where its columns may have been meant one by one."""
    columns = _columns(args[0], is_row) if len(args) == 1 else None
    if columns and _is_one_argument(args[0], is_row, step := _signature(model.step), columns, {}):
        error.add_note(
            f"The columns {list(columns)} were given to the step together, as its first argument. "
            f"It takes {list(step.names)}; to pass columns by those names, use a dictionary."
        )


def _by_column(
    model: Any, args: tuple[Any, ...], kwargs: dict[str, Any], is_row: bool
) -> Arguments:
    """The arguments with a lone table taken apart, or as they are if it is one argument itself."""
    columns = _columns(args[0], is_row) if len(args) == 1 else None
    if columns is None:
        return args, kwargs
    step = _signature(model.step)
    if _is_one_argument(args[0], is_row, step, columns, kwargs):
        return args, kwargs
    named = {name: columns[name] for name in step.names if name in columns}
    others = [name for name in columns if name not in named]
    if step.takes_any:
        named, others = named | {str(name): columns[name] for name in others}, []
    _check(step, named, others, kwargs)
    given = named | kwargs
    # By position where possible, since a guide may call its arguments otherwise.
    leading = list(itertools.takewhile(given.__contains__, step.positional))
    return tuple(map(given.pop, leading)), given


def _columns(given: Any, is_row: bool) -> Any:
    if type(given) in (Tensor, float):  # the usual case, before the slower tests
        return None
    if isinstance(given, Mapping):
        return given
    if is_row and isinstance(given, tuple) and hasattr(given, "_fields"):
        return {key: x for key, x in zip(given._fields, given, strict=True) if key != "Index"}
    is_labelled = is_table(given) and hasattr(given, "items") and given.ndim == (1 if is_row else 2)
    if not is_labelled:
        return None
    columns = dict(given.items())
    return columns if len(columns) == given.shape[-1] else None


def _is_one_argument(
    given: Any, is_row: bool, step: _Signature, columns: Any, kwargs: dict[str, Any]
) -> bool:
    """A table with the columns x and y may well be the series of a vector that is called y."""
    named = [name for name in step.names if name in columns]
    if isinstance(given, Mapping) and not is_row:
        return False
    if not named:
        return True
    has_labels = is_table(given) and not all(map(_is_numeric, columns.values()))
    if has_labels or not step.positional or any(name not in kwargs for name in step.required[1:]):
        return False  # as one argument it could not be taken
    return len(named) == 1 and (named[0] == step.positional[0] or len(columns) > 1)


def _is_numeric(column: Any) -> bool:
    try:
        to_tensor(column)
    except (TypeError, ValueError):
        return False
    return True


def _check(step: _Signature, named: dict[str, Any], others: list[Any], kwargs: Any) -> None:
    if twice := [name for name in named if name in kwargs]:
        raise ValueError(f"{twice} is given both as a column and by name")
    left = [name for name in step.names if name not in named and name not in kwargs]
    if not named or any(name in step.required for name in left):
        raise ValueError(
            f"the model's step takes {list(step.names)}, and the columns are {[*named, *others]}; "
            f"there is none for {left}"
        )
    if left and others:
        warn(
            f"the columns {others} name no argument of the model's step, and {left} got none. "
            "If one is misspelt, its data are ignored; otherwise leave those columns out."
        )


def _signature(step: Any) -> _Signature:
    function = getattr(step, "__func__", None)
    return _read(step, 1) if function is None else _read_once(function, 2)


def _read(step: Any, skipped: int) -> _Signature:
    parts = list(inspect.signature(step).parameters.values())
    takes_any = any(part.kind is part.VAR_KEYWORD for part in parts)
    parts = [p for p in parts if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)][skipped:]
    return _Signature(
        tuple(part.name for part in parts if part.kind is not part.KEYWORD_ONLY),
        tuple(part.name for part in parts),
        tuple(part.name for part in parts if part.default is part.empty),
        takes_any,
    )


_read_once = functools.lru_cache(maxsize=256)(_read)
