"""Forecasts from a filter's present state."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import selection
from ..core.circle import with_angles
from ..core.exclusion import exclusive
from ..core.population import Population, Values
from ..core.randomness import PrivateStream, stream_key
from ..core.tensors import gather, may_hold, own_index
from ..distributions.supports import is_angle
from ..engine.engine import Record, failures
from ..engine.recording import Recorder
from ..filter import SMCFilter
from ..program.attributes import Snapshot
from ..program.checks import warn
from ..program.failures import explain
from ..program.inputs import Series
from ..program.trace import StepTrace
from .paths import Paths, collect_paths, path_record
from .simulation import by_name, counted_names, draw_step


class _Ahead(NamedTuple):
    """One future step: its weighted values, and which of them the next step descends from."""

    values: Values
    angles: set[Hashable]
    log_weights: Tensor
    is_reweighted: bool
    survivors: Tensor | None


@exclusive
def forecast(smc: SMCFilter, *series: Any, steps: int | None = None, **named_series: Any) -> Paths:
    """Simulate every particle onwards, and leave the filter and its model as they are.

    The series hold the future steps' other arguments; a model that has none needs ``steps``.
    The result has the state keys and the sample sites, observations among them. A ``pyro.factor``
    counts as it does in filtering: each row's estimates allow for the factors up to that step.
    """
    smc._require_init("forecast")
    rows = Series.read(series, named_series, steps).like(smc._like)
    population, before = smc._population(), Snapshot(smc._roots)
    try:
        with PrivateStream(stream_key(smc._key, "forecast"), smc._steps):
            future = _simulate(smc, population, rows)
    finally:
        before.restore()
    with torch.set_grad_enabled(smc.differentiable and torch.is_grad_enabled()):
        return _paths(smc, future, population.log_weights, rows.index)


def _simulate(smc: SMCFilter, population: Population, rows: Series) -> list[_Ahead]:
    future = []
    for number, row in enumerate(rows, smc._steps + 1):
        step, carried = smc._new_step(number, *row), population.log_weights
        trace = draw_step(step, population.state, carried)
        population, survivors = Population(trace.state, trace.weigh(carried)), None
        if failures(population.log_total, smc._settings) is not None:
            raise explain(step.label, [trace], carried, population.log_total)
        _warn_of_overruling(trace)
        log_weights, has_factor = population.log_weights, any(t.observed for t in trace.potentials)
        if has_factor and may_hold(due := population.ess < 0.5 * len(population)):
            survivors = selection.systematic(population.weights).where(due, own_index(carried))
            population = population.resampled(survivors).where(due, population)
        angles = trace.angles | {name for name, site in trace.sites.items() if is_angle(site.fn)}
        future.append(_Ahead(by_name(trace), angles, log_weights, has_factor, survivors))
    return future


def _warn_of_overruling(trace: StepTrace) -> None:
    for name in trace.overruled:
        warn(
            f"a forecast draws the observed site {name!r} anew, whatever value it is given; "
            "if it is a constraint, write it as a pyro.factor"
        )


def _paths(smc: SMCFilter, future: list[_Ahead], log_weights: Tensor, index: Any) -> Paths:
    names = counted_names([ahead.values for ahead in future])
    angles, clouds = set(smc._angles), []
    for ahead, renamed in zip(future, names, strict=True):
        angles |= {new for new, old in renamed.items() if old in ahead.angles}
        clouds.append({new: ahead.values[old] for new, old in renamed.items()})
    periods = with_angles(smc.circular, angles)
    records = [
        path_record(cloud, ahead.log_weights, periods)
        for cloud, ahead in zip(clouds, future, strict=True)
    ]
    log_weights = future[-1].log_weights if future else log_weights
    if any(ahead.is_reweighted for ahead in future):
        log_weights = log_weights - log_weights.logsumexp(0).nan_to_num(neginf=0.0)
    paths = collect_paths(records, log_weights, smc._layout, smc.resampler.valid, index, periods)
    if not any(ahead.is_reweighted for ahead in future):
        return paths

    # Whole paths allow for later factors too, so intervals need each step's own particles.
    recorder, lineage = Recorder(smc._layout), own_index(log_weights)
    traced: list[Record] = []
    for ahead, cloud in reversed(list(zip(future, clouds, strict=True))):
        if ahead.survivors is not None and traced:
            lineage = gather(ahead.survivors, lineage)
        traced.append({("paths", k): gather(v, lineage).transpose(0, 1) for k, v in cloud.items()})
    for record in reversed(traced):
        recorder.add_row(record)
    each = torch.stack([smc._layout.outward(ahead.log_weights) for ahead in future], 1)
    return dataclasses.replace(
        paths, paths=recorder.particles("paths"), _clouds=(paths.paths, each)
    )
