"""Pictures of results. Needs matplotlib, the ``plot`` extra.

Each function draws on the given axes, or on new ones, and returns them. ``select`` picks one
series out of a row: a batch member, a component, or a tuple of both.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from .comparison import Comparison
from .core.arguments import check_choice
from .exact import ExactResult
from .program.inputs import to_tensor
from .result import FilterResult

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError("pyro_pfx.plots needs matplotlib: pip install matplotlib") from error

Selection = int | tuple[int, ...]


def _axes(ax: Any) -> Any:
    return pyplot.subplots(figsize=(8, 3.6), layout="constrained")[1] if ax is None else ax


def _text(label: object) -> str:
    """Matplotlib reads ``$`` as mathematics, and drops a legend entry that starts with ``_``."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _series(rows: Any, select: Selection, dims: int = 1) -> np.ndarray:
    values = to_tensor(rows).detach().cpu().numpy()
    index: Any = (select,) if isinstance(select, int) else select
    picked = values[(slice(None), *index)] if values.ndim > dims else values
    while picked.ndim > dims and picked.shape[-1] == 1:
        picked = picked[..., 0]
    if picked.ndim != dims:
        raise ValueError(f"the rows have shape {values.shape[1:]}; pick one series with select=")
    return picked


def _steps(result: Any, length: int, ax: Any) -> Any:
    index = result.index
    ax.set_xlabel("step" if index is None or index.name is None else _text(index.name))
    if index is None:
        return np.arange(1, length + 1)
    if index.dtype.kind in "iufM" and not hasattr(index, "to_timestamp"):
        return index
    return index.to_timestamp() if hasattr(index, "to_timestamp") else [_text(x) for x in index]


def _period(result: Any, key: Hashable, select: Selection) -> float | None:
    period = getattr(result, "circular", {}).get(key)
    if not isinstance(period, tuple):
        return period
    return period[select if isinstance(select, int) else select[-1] if select else 0]


def _turns(values: np.ndarray, period: float | None) -> list[Any]:
    """Shifts that join a curve up across the seam, one for each time that it shows on the axes."""
    if period is None:
        return [0]
    known = np.nan_to_num(values)
    joined = np.unwrap(known, period=period)
    first, last = (round(end / period) for end in (joined.min(initial=0), joined.max(initial=0)))
    return [joined - known - turn * period for turn in range(first - 1, last + 2)]


def estimate(
    result: Any,
    key: Hashable,
    *,
    truth: Any = None,
    observations: Any = None,
    select: Selection = (),
    ax: Any = None,
) -> Any:
    """The mean of a filter, smoother or forecast, with a 95 % band, against truth or data.

    The band is from quantiles where the result has particles, and else ±1.96 standard deviations.
    A circular key fills one turn, and leaves at the top to come back at the bottom.
    """
    ax, mean = _axes(ax), _series(result.mean[key], select)
    steps = _steps(result, len(mean), ax)
    try:
        (lower, upper), band = (
            (_series(end, select) for end in result.interval(key)),
            "95 % interval",
        )
    except ValueError:
        width = 1.96 * np.sqrt(_series(result.variance[key], select))
        lower, upper, band = mean - width, mean + width, "±1.96 s.d."
    period = _period(result, key, select)
    for number, shift in enumerate(_turns(mean, period)):
        names = (None, None) if number else (band, "mean" if result.valid else "mean (heuristic)")
        ends = lower + shift, upper + shift
        ax.fill_between(steps, *ends, color="C0", alpha=0.2, linewidth=0, label=names[0])
        ax.plot(steps, mean + shift, color="C0", label=names[1])
    if truth is not None:
        path = _series(truth, select)
        for number, shift in enumerate(_turns(path, period)):
            name = None if number else "truth"
            ax.plot(steps, path + shift, "k.--", linewidth=0.7, markersize=4, label=name)
    low = 0 if period is None or (mean >= 0).all() else -period / 2
    if observations is not None:
        seen = _series(observations, select)
        seen = seen if period is None else (seen - low) % period + low
        ax.plot(steps, seen, ".", color="C1", label="data")
    if period is not None:
        ax.set_ylim(low, low + period)
    ax.set_ylabel(_text(key))
    ax.legend(
        ncols=4, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 0.99), frameon=False
    )
    return ax


def cloud(
    result: FilterResult,
    key: Hashable,
    row: int,
    *,
    exact: ExactResult | None = None,
    select: Selection = (),
    ax: Any = None,
) -> Any:
    """The weighted particles of one row, against the density of a grid or Kalman filter."""
    ax, history = _axes(ax), result.history
    member = (select,) if isinstance(select, int) else select
    member = member[: history.log_weights.dim() - 2]
    values = _series(history.particles[key][row], select)
    weights = np.exp(_series(history.log_weights[row], member))
    period = _period(result, key, select)
    if period is not None:  # centred on the mean, so that the seam does not cut the cloud in two
        centre = _series(result.mean[key], select)[row]
        values = (values - centre + period / 2) % period + centre - period / 2
    ax.hist(values, bins=60, weights=weights, density=True, alpha=0.5, label="weighted particles")
    ax.plot(values, np.zeros_like(values), "|", color="C0", alpha=0.3)
    if exact is not None:
        points, density = _exact_density(exact, key, row, select)
        if period is not None:
            points = (points - centre + period / 2) % period + centre - period / 2
            points, density = np.sort(points), density[np.argsort(points)]
        shown = np.flatnonzero(density > 1e-3 * density.max())
        inside = slice(shown[0], shown[-1] + 1)
        ax.plot(points[inside], density[inside], "k", linewidth=1, label="exact")
    ax.set(xlabel=_text(key), ylabel="density")
    ax.legend(fontsize="small")
    return ax


def _exact_density(exact: ExactResult, key: Hashable, row: int, select: Selection) -> Any:
    if exact.grid is not None and exact.density is not None:
        return _series(exact.grid, ()), _series(exact.density[row], select)
    mean, variance = (_series(part[key], select)[row] for part in (exact.mean, exact.variance))
    scores = np.linspace(-4, 4, 200)
    return mean + scores * np.sqrt(variance), np.exp(-(scores**2) / 2) / np.sqrt(
        2 * np.pi * variance
    )


def _labelled(results: Any) -> Mapping[str, FilterResult]:
    return results if isinstance(results, Mapping) else {"filter": results}


def _batch_mean(rows: Tensor) -> np.ndarray:
    return _series(rows.double().mean(1) if rows.dim() > 1 else rows, ())


def diversity(results: FilterResult | Mapping[str, FilterResult], *, ax: Any = None) -> Any:
    """The ESS over time, and the distinct particles if history was kept; a batch is averaged."""
    ax = _axes(ax)
    for label, result in _labelled(results).items():
        steps = _steps(result, len(result.ess), ax)
        (line,) = ax.plot(steps, _batch_mean(result.ess), label=_text(f"{label}: ESS"))
        with suppress(ValueError):  # no history was kept
            distinct = _batch_mean(result.distinct)
            ax.plot(steps, distinct, ":", color=line.get_color(), label=_text(f"{label}: distinct"))
    ax.set_ylabel("particles")
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def track(
    results: FilterResult | Mapping[str, FilterResult],
    key: Hashable = "x",
    *,
    truth: Any = None,
    components: tuple[int, int] = (0, 2),
    select: Selection = (),
    ax: Any = None,
) -> Any:
    """Two components of the mean against each other, with the observer at the origin."""
    ax = _axes(ax)
    for label, result in _labelled(results).items():
        ax.plot(*_series(result.mean[key], select, 2).T[list(components)], ".-", label=_text(label))
    if truth is not None:
        ax.plot(*_series(truth, select, 2).T[list(components)], "k.--", label="truth")
    ax.plot(0, 0, "k^", label="observer")
    ax.set(xlabel=_text(f"{key}[{components[0]}]"), ylabel=_text(f"{key}[{components[1]}]"))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def errors(
    comparison: Comparison, against: str = "particles", metric: str = "distance", *, ax: Any = None
) -> Any:
    """``"distance"`` or ``"rmse"`` against ``"particles"``, ``"evaluations"`` or ``"time"``."""
    fields = {"particles": "num_particles", "evaluations": "evaluations", "time": "seconds"}
    field = fields[check_choice("against", against, fields)]
    check_choice("metric", metric, ("distance", "rmse"))
    ax = _axes(ax)
    for method in dict.fromkeys(row.method for row in comparison):
        rows = [row for row in comparison if row.method == method]
        x, y, error = (
            [getattr(row, name) for row in rows] for name in (field, metric, f"{metric}_error")
        )
        ax.errorbar(
            x, y, error, fmt="o-" if rows[0].valid else "s--", markersize=4, label=_text(method)
        )
    if metric == "rmse" and not np.isnan(comparison.reference_rmse):
        ax.axhline(comparison.reference_rmse, color="k", linewidth=1, label=comparison.reference)
    ax.set(
        xscale="log",
        yscale="log" if metric == "distance" else "linear",
        xlabel={"time": "seconds for one series", "evaluations": "model evaluations in a step"}.get(
            against, against
        ),
        ylabel="distance from the reference" if metric == "distance" else "RMSE",
    )
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
