"""The pandas indexes that label the rows of a series. Pandas is used only if a user has."""

import sys
from typing import Any

import numpy as np

from .attributes import is_table


def is_default(index: Any) -> bool:
    """Whether ``index`` only counts the rows from 0."""
    return isinstance(index, sys.modules["pandas"].RangeIndex) and index.start == 0


def shared_index(given: dict[str, Any]) -> Any:
    """That of some series by name. Two that disagree would pair the wrong rows."""
    indexes = {
        label: data.index
        for label, data in given.items()
        if is_table(data) and hasattr(data, "index")
    }
    counting = sys.modules["pandas"].RangeIndex if indexes else ()
    labelled = {k: index for k, index in indexes.items() if not isinstance(index, counting)}
    first = next(iter((labelled or indexes).values()), None)
    if any(not index.equals(first) for index in labelled.values()):
        raise ValueError(f"{' and '.join(labelled)} have different indexes; align them first")
    return first


def following(past: Any, taken: int, count: int, given: Any) -> Any:
    """The labels of ``count`` rows after ``taken``, unless those ``given`` say more."""
    if past is None or (given is not None and (not is_default(given) or is_default(past))):
        return given
    extended = _extended(past, taken + count)
    return given if extended is None else extended[taken:].rename(past.name)


def preceding(index: Any, count: int) -> Any:
    """``index`` with the labels of ``count`` earlier rows before it."""
    backwards = _extended(index[::-1], len(index) + count)
    if backwards is None:
        raise ValueError("the times of the earlier rows are not known; pass a pandas Series")
    return backwards[::-1].rename(index.name)


def _extended(index: Any, length: int) -> Any:
    """``index`` at this length, or None if it is not evenly spaced."""
    pandas = sys.modules["pandas"]
    if not len(index):
        return None
    if isinstance(index, pandas.PeriodIndex) or index.inferred_type == "date":
        gap = index[1] - index[0] if len(index) > 1 else getattr(index, "freq", None)
        if gap is None:
            return None
        whole = pandas.Index([index[0] + gap * row for row in range(max(length, len(index)))])
    elif isinstance(index, pandas.DatetimeIndex):
        spacing = index.freq or pandas.DatetimeIndex(index, freq="infer").freq
        if spacing is None:
            return None
        whole = pandas.date_range(index[0], periods=max(length, len(index)), freq=spacing)
    elif index.dtype.kind in "iufm" and len(index) > 1:
        gap = np.diff(index.to_numpy()).mean().astype(index.to_numpy().dtype)
        whole = pandas.Index(index[0] + gap * np.arange(max(length, len(index))))
        is_even = (abs(whole[: len(index)] - index) <= abs(gap) * 0.01).all()
        return whole[:length] if is_even else None
    else:
        return None
    return whole[:length] if (whole[: len(index)] == index).all() else None
