"""What the pictures share: axes, labels that stay text, and the axis of time."""

from typing import Any

import numpy as np

from ..program.indexes import is_default
from ..program.inputs import to_tensor

try:
    from matplotlib import dates, pyplot, ticker
except ImportError as error:
    raise ImportError("pyro_pfx.plots needs matplotlib: pip install matplotlib") from error

Selection = int | tuple[int, ...]


def new_axes(ax: Any) -> Any:
    return pyplot.subplots(figsize=(8, 3.6), layout="constrained")[1] if ax is None else ax


def new_figure(width: float, height: float) -> Any:
    return pyplot.figure(figsize=(width, height), layout="constrained")


def text(label: object) -> str:
    """Matplotlib reads ``$`` as mathematics, and drops a legend entry that starts with ``_``."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def series(rows: Any, select: Selection, dims: int = 1) -> np.ndarray:
    values = to_tensor(rows).detach().cpu().numpy()
    index: Any = (select,) if isinstance(select, int) else select
    picked = values[(slice(None), *index)] if values.ndim > dims else values
    while picked.ndim > dims and picked.shape[-1] == 1:
        picked = picked[..., 0]
    if picked.ndim != dims:
        raise ValueError(f"the rows have shape {values.shape[1:]}; pick one series with select=")
    return picked


def legend_above(ax: Any) -> None:
    """With each label once, though several results may have been drawn."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.99)}
    ax.legend(entries.values(), entries, ncols=6, fontsize="small", frameon=False, **place)


def _label(ax: Any, name: str | None, otherwise: str) -> None:
    ax.set_xlabel(name or ax.get_xlabel() or otherwise)


def whole_numbers(ax: Any, name: str | None, otherwise: str = "") -> None:
    _label(ax, name, otherwise)
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def times(ax: Any, index: Any, length: int, first_step: int = 1) -> Any:
    """Where ``length`` rows lie: at the labels of their pandas index, or else at their steps."""
    if index is None:
        whole_numbers(ax, None, "step")
        return first_step + np.arange(length)
    name = None if index.name is None else text(index.name)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind == "m":
        ax.set_xlabel(f"{name or 'time'}, in days")
        return index.total_seconds() / 86_400
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        zone = getattr(index, "tz", None)
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        _label(ax, name, "date")
        return index
    if index.dtype.kind == "f":
        _label(ax, name, "time")
        return index
    if index.dtype.kind in "iu":
        whole_numbers(ax, name, "row" if is_default(index) else "time")
        return index + first_step - 1 if is_default(index) else index
    # By position, since matplotlib would merge labels that repeat, and show every one.
    known = vars(ax).setdefault("pyro_pfx_labels", {})
    known |= {first_step + row: text(label) for row, label in enumerate(index)}
    whole_numbers(ax, name, "step")
    ax.xaxis.set_major_formatter(lambda step, _: known.get(step, ""))
    return first_step + np.arange(length)
