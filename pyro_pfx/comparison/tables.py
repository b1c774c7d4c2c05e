"""Tables that read well as plain text and as Markdown."""

import math
from collections.abc import Sequence


def escape(text: object) -> str:
    """Text that cannot break out of its cell, nor steer a terminal."""
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
    for char in "|<*`[":
        shown = shown.replace(char, "\\" + char)
    return shown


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
