"""The states of the past, given later observations too."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import selection
from ..core.arguments import check_choice, check_integer
from ..core.exclusion import exclusive
from ..core.origins import is_framework
from ..core.population import Population, Values, normalise, usable
from ..core.progress import progress
from ..core.randomness import private_stream, stream_key
from ..core.tensors import as_rows, gather, map_nested, own_index
from ..engine.context import Lineage
from ..engine.engine import Info
from ..engine.supervision import new_key
from ..filter import SMCFilter, driver_of, engine_of
from ..program.columns import read_series
from ..program.program import Step
from ..program.source import Source
from .paths import Paths, collect_paths

_PAIRS = 2**20  # of a path and a parent, evaluated at a time


class _Generation(NamedTuple):
    """A step's particles before and after resampling, each with its lineage."""

    step: Step
    weighted: Population
    resampled: Population


@exclusive
def smooth(
    smc: SMCFilter,
    *series: Any,
    method: str = "backward",
    lag: int | None = None,
    num_paths: int = 256,
    init_args: tuple[Any, ...] = (),
    **named_series: Any,
) -> Paths:
    """Run the filter on the series, eagerly and without gradients, and smooth its state.

    Args:
        method: ``"backward"`` samples ``num_paths`` trajectories, at ``num_paths`` times the cost
            of filtering; the state must be a function of the step's sample sites alone.
            ``"genealogy"`` traces the last particles' ancestors, of which few are left far back.
            ``"fixed-lag"`` traces back ``lag`` steps only, and stores no more than those.
    """
    check_choice("method", method, ("backward", "genealogy", "fixed-lag"))
    check_integer("num_paths", num_paths)
    if (lag is None) == (method == "fixed-lag"):
        raise ValueError('lag goes with method="fixed-lag", which needs it')
    if method != "backward" and not smc.resampler.keeps_ancestry:
        raise ValueError(f'{smc.resampler!r} keeps no ancestry to trace; use method="backward"')
    lag = None if lag is None else check_integer("lag", lag, 0)
    rows, key = read_series(smc.model, series, named_series), new_key(smc.seed, smc.resampler)
    methods = type(smc.resampler).improve, type(smc.resampler).resample
    lineage = Lineage(method == "backward", not all(is_framework(m.__module__) for m in methods))
    own, driver = engine_of(smc), driver_of(smc)
    engine = dataclasses.replace(own, settings=own.settings._replace(lineage=lineage))
    with torch.no_grad():
        steps = driver.steps(engine, driver.begin(engine, key, rows, init_args)[0])
        generations = (_generation(info) for _, info in steps)
        estimates: Iterable[tuple[Values, Tensor]] = ()
        if lag is not None:
            estimates = _fixed_lag(generations, lag)
        elif rows.length:
            driver.check_history_fits(4 * rows.length, 'Use method="fixed-lag".')
            history = list(generations)
            with private_stream(stream_key(key, "smooth")):
                estimates = _backward(history, num_paths) if lineage.sites else _genealogy(history)
        return dataclasses.replace(collect_paths(smc, estimates, lag is None), index=rows.index)


def _generation(info: Info) -> _Generation:
    """Without the hook's notes, which may be large."""

    both, context = (info.weighted.with_weights(info.log_weights), info.resampled), info.context
    lean = (Population(each.state, each.log_weights, {}, context.lineage_of(each)) for each in both)
    return _Generation(context.steps[-1], *lean)


def _recorded(population: Population, name: str) -> Any:
    if name not in (population.lineage or {}):
        raise ValueError(
            "smoothing needs each particle's past, and the resampler has dropped it; build its "
            "populations with take() or resampled()"
        )
    return (population.lineage or {})[name]


def _ancestors(history: Any) -> Iterator[tuple[Values, Tensor]]:
    """Each step's stored state and the latest particles' places in it, going back in time."""
    latest, *earlier = reversed(history)
    yield latest.weighted.state, own_index(latest.weighted.log_weights)
    index = _recorded(latest.weighted, "parent")
    for generation in earlier:
        yield generation.resampled.state, index
        index = gather(_recorded(generation.resampled, "parent"), index)


def _pick(state: Values, index: Tensor) -> Values:
    return {key: gather(value, index) for key, value in state.items()}


def _genealogy(history: Any) -> list[tuple[Values, Tensor]]:
    log_weights = history[-1].weighted.log_weights
    return [(_pick(state, index), log_weights) for state, index in _ancestors(history)][::-1]


def _fixed_lag(generations: Iterator[_Generation], lag: int) -> Iterator[tuple[Values, Tensor]]:
    window: deque[_Generation] = deque()
    for generation in generations:
        window.append(generation)
        if len(window) > lag:
            *_, oldest = _ancestors(window)
            yield _pick(*oldest), generation.weighted.log_weights
            window.popleft()
    if window:
        yield from _genealogy(window)


def _backward(history: list[_Generation], count: int) -> list[tuple[Values, Tensor]]:
    last = history[-1].weighted
    alive = last.log_total.isfinite()
    index = selection.systematic(last.weights, count)
    log_weights = last.log_weights.new_full(index.shape, -math.log(count)).where(alive, -math.inf)
    states = [_pick(last.state, index)]
    for place in progress(range(len(history) - 1, 0, -1), "smoothing"):
        parents = history[place - 1].weighted
        parts = index.split(max(1, _PAIRS // parents.log_weights.numel()))
        index = torch.cat([_draw_parents(history[place], part, parents, alive) for part in parts])
        states.append(_pick(parents.state, index))
    return [(state, log_weights) for state in reversed(states)]


def _draw_parents(later: _Generation, index: Tensor, parents: Population, alive: Tensor) -> Tensor:
    """For each chosen child, a parent by its weight times the density of the child's step."""
    step, size, count = dataclasses.replace(later.step, guide=None), len(parents), len(index)
    children = later.weighted.take(index.repeat(size, 1), later.weighted.log_weights)
    pairs = _pick(parents.state, own_index(parents.log_weights).repeat_interleave(count, 0))
    carried, given = parents.log_weights.repeat_interleave(count, 0), _recorded(children, "sites")
    trace = step.rerun(pairs, Source(fixed=given), size * count, carried)
    log_chances = trace.weigh(carried)
    for site in trace.sites.values():
        if site.kind != "delta":
            log_chances = log_chances + site.log_density(unconstrained=False)
    log_chances = usable(log_chances)
    _check_same_state(trace.state, children.state, (log_chances > -math.inf) & alive, step)
    chances = normalise(log_chances.view(size, count, -1))[0]
    return selection.inverse_cdf(chances, torch.rand_like(chances[:1], dtype=torch.float64))[0]


def _check_same_state(replayed: Values, stored: Values, possible: Tensor, step: Step) -> None:
    def differs(one: Tensor, other: Tensor) -> Tensor:
        if one.is_floating_point():
            rounding = 8 * torch.finfo(one.dtype).eps * other.abs().nan_to_num(0.0, 0.0).amax(0)
            return as_rows((one - other).abs() > rounding).any(-1)
        return as_rows(one != other).any(-1)

    for key, different in map_nested(differs, replayed, stored).items():
        if (different & possible).any():
            raise ValueError(
                f"backward sampling cannot smooth state[{key!r}]: at {step.label} it depends on "
                "the previous state, not on the sample sites alone. "
                'Use method="genealogy" or "fixed-lag".'
            )
