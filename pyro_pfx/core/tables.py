"""Tables that read well as plain text and as Markdown, and tables for pandas."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

_MARKUP = re.compile(r"[|<*`]|\[(?![-\d, ]+\]$)")  # a last index, as in x[0], is no link


def escape(text: object) -> str:
    """Text that cannot break out of its cell, nor steer a terminal."""
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
    return _MARKUP.sub(r"\\\g<0>", shown)


def element_names(name: object, shape: Sequence[int]) -> list[str]:
    """``x`` for a scalar, and otherwise ``x[0, 0]``, ``x[0, 1]`` and so on."""
    places = itertools.product(*map(range, shape))
    return [f"{name}{list(place) if place else ''}" for place in places]


def to_dataframe(columns: Mapping[str, Tensor], index: Any) -> Any:
    """A pandas table of tensors with one row a step, and a column for each element of a row."""
    import pandas as pd

    flat: dict[str, Any] = {}
    for name, rows in columns.items():
        table = rows.detach().reshape(len(rows), math.prod(rows.shape[1:])).cpu().numpy()
        flat |= dict(zip(element_names(name, rows.shape[1:]), table.T, strict=True))
    return pd.DataFrame(flat, index=index)


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[escape(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def format_number(value: float, error: float | None = None) -> str:
    """Three digits, or with an error as many as that error leaves meaningful."""
    if math.isnan(value):
        return "-"
    if error is None or not 0 < error < math.inf:
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    decimals = max(0, 1 - math.floor(math.log10(error * 3)))
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"
