"""The states of the past, given later observations too."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import selection
from ..core.arguments import check_choice, check_integer
from ..core.exclusion import exclusive
from ..core.population import Population, Values, normalise, usable
from ..core.progress import progress
from ..core.randomness import PrivateStream, stream_key
from ..core.tensors import as_rows, gather, map_nested, own_index
from ..filter import SMCFilter
from ..program.inputs import Series
from ..program.program import Step
from ..program.source import Source
from .paths import Paths, collect_paths, path_record

_PAIRS = 2**20  # of a path and a parent, evaluated at a time


class _Generation(NamedTuple):
    """A step's weighted particles, which note their ``parent`` among the last step's survivors."""

    step: Step
    weighted: Population
    survivors: Population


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
    with torch.no_grad():
        rows = smc._begin(smc._new_key(), Series.read(series, named_series), init_args)[0]
        generations = _generations(smc, rows, keep_sites=method == "backward")
        log_weights = None
        if lag is not None:
            lagged = _fixed_lag(generations, check_integer("lag", lag, 0))
            records = [path_record(*row, smc._periods, keep_paths=False) for row in lagged]
        else:
            smc._check_history_fits(4 * rows.length, 'Use method="fixed-lag".')
            history, records = list(generations), []
            if history:
                with PrivateStream(stream_key(smc._key, "smooth")):
                    states, log_weights = (
                        _backward(history, num_paths)
                        if method == "backward"
                        else _genealogy(history)
                    )
                records = [path_record(state, log_weights, smc._periods) for state in states]
    return collect_paths(
        records, log_weights, smc._layout, smc.resampler.valid, rows.index, smc._periods
    )


def _generations(smc: SMCFilter, rows: Series, keep_sites: bool) -> Iterator[_Generation]:
    smc._keep_sites = keep_sites
    try:
        for row in progress(rows, "filtering", rows.length):
            smc._notes = smc._notes | {"parent": own_index(smc._layout.inward(smc._like))}
            step, taken = smc._try_step(*row)
            smc._accept_step(step, taken)
            dead = taken.log_increment == -math.inf
            weighted = taken.weighted.with_weights(
                taken.weighted.log_weights.masked_fill(dead, -math.inf)
            )
            yield _Generation(step, _lean(weighted), _lean(taken.following))
    finally:
        smc._keep_sites = False
        smc._notes = {k: note for k, note in smc._notes.items() if k not in ("parent", "sites")}


def _lean(population: Population) -> Population:
    notes = {key: note for key, note in population.notes.items() if key in ("parent", "sites")}
    return Population(population.state, population.log_weights, notes)


def _ancestors(history: Any) -> Iterator[tuple[Values, Tensor]]:
    """Each step's stored state and the latest particles' places in it, going back in time."""
    latest, *earlier = reversed(history)
    yield latest.weighted.state, own_index(latest.weighted.log_weights)
    index = latest.weighted.notes["parent"]
    for generation in earlier:
        yield generation.survivors.state, index
        index = gather(generation.survivors.notes["parent"], index)


def _pick(state: Values, index: Tensor) -> Values:
    return {key: gather(value, index) for key, value in state.items()}


def _genealogy(history: Any) -> tuple[list[Values], Tensor]:
    states = [_pick(state, index) for state, index in _ancestors(history)]
    return states[::-1], history[-1].weighted.log_weights


def _fixed_lag(generations: Iterator[_Generation], lag: int) -> Iterator[tuple[Values, Tensor]]:
    window: deque[_Generation] = deque()
    for generation in generations:
        window.append(generation)
        if len(window) > lag:
            *_, oldest = _ancestors(window)
            yield _pick(*oldest), generation.weighted.log_weights
            window.popleft()
    if window:
        states, log_weights = _genealogy(window)
        yield from ((state, log_weights) for state in states)


def _backward(history: list[_Generation], count: int) -> tuple[list[Values], Tensor]:
    last = history[-1].weighted
    alive = last.log_total.isfinite()
    index = selection.systematic(last.weights, count)
    log_weights = last.log_weights.new_full(index.shape, -math.log(count)).masked_fill(
        ~alive, -math.inf
    )
    states = [_pick(last.state, index)]
    for place in progress(range(len(history) - 1, 0, -1), "smoothing"):
        parents = history[place - 1].weighted
        parts = index.split(max(1, _PAIRS // parents.log_weights.numel()))
        index = torch.cat([_draw_parents(history[place], part, parents, alive) for part in parts])
        states.append(_pick(parents.state, index))
    return states[::-1], log_weights


def _draw_parents(later: _Generation, index: Tensor, parents: Population, alive: Tensor) -> Tensor:
    """For each chosen child, a parent by its weight times the density of the child's step."""
    step, size, count = dataclasses.replace(later.step, guide=None), len(parents), len(index)
    children = later.weighted.take(index.repeat(size, 1), later.weighted.log_weights)
    pairs = _pick(parents.state, own_index(parents.log_weights).repeat_interleave(count, 0))
    carried, given = parents.log_weights.repeat_interleave(count, 0), children.notes["sites"]
    trace = step.rerun(pairs, Source(fixed=given), size * count, step.layout.outward(carried))
    log_chances = trace.weigh(carried)
    for site in trace.sites.values():
        if site.kind != "delta":
            log_chances = log_chances + site.log_density(unconstrained=False)
    log_chances = usable(log_chances)
    _check_same_state(trace.state, children.state, (log_chances > -math.inf) & alive, step)
    reach = normalise(log_chances.view(size, count, -1))[0].cumsum(0, dtype=torch.float64)
    return (reach[:-1] <= torch.rand_like(reach[-1]) * reach[-1]).sum(0)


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
