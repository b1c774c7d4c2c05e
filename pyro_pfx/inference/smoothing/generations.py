"""The forward pass of a smoother: a filter that reports every step's particles and parents."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ...core.hook import Resampler
from ...core.origins import is_framework
from ...core.population import Population, Values
from ...core.tensors import gather
from ...engine.carry import Carry
from ...engine.context import Lineage
from ...engine.engine import Engine, Info, Record, Settings
from ...program.program import Program, Step

Cloud = tuple[Values, Tensor]  # particles and their log-weights


class Traced(NamedTuple):
    """Paths, and their places among the first step's particles."""

    clouds: list[Cloud]
    starts: Tensor


@dataclasses.dataclass(frozen=True)
class Remembering(Engine):
    """Records the state and the parents of each step's particles, before and after resampling.

    A parent is a place among the resampled particles of the step before.
    """

    def advance(self, carry: Carry, step: Step) -> Info:
        info = super().advance(carry, step)
        record = stage("weighted", info, info.weighted) | stage("resampled", info, info.resampled)
        return info._replace(record=record | {("log_weights", None): info.log_weights})


def stage(name: str, info: Info, population: Population) -> Record:
    # Copies, because the model may hold a value, and change it later.
    record: Record = {(name, key): value.clone() for key, value in population.state.items()}
    return record | {("parents", name): recorded(info, population, "parent").int()}


def with_lineage(engine: Engine, sites: bool) -> tuple[Program, Resampler, Settings]:
    """The fields of ``engine``, set to record parents, and perhaps the values of sites."""
    methods = type(engine.resampler).improve, type(engine.resampler).resample
    lineage = Lineage(sites, not all(is_framework(method.__module__) for method in methods))
    return engine.program, engine.resampler, engine.settings._replace(lineage=lineage)


def recorded(info: Info, population: Population, name: str) -> Any:
    lineage = info.context.lineage_of(population)
    if name not in lineage:
        raise ValueError(
            "smoothing needs each particle's past, and the resampler has dropped it; build its "
            "populations with take() or resampled()"
        )
    return lineage[name]


def rows_of(taken: Info | Record) -> Iterator[Record]:
    """The record of an eager step, or those of a compiled block."""
    if isinstance(taken, Info):
        return iter([taken.record or {}])
    return (dict(zip(taken, row, strict=True)) for row in zip(*taken.values(), strict=True))


def field(record: Record, name: str) -> dict[Hashable, Tensor]:
    return {key: value for (of, key), value in record.items() if of == name}


def pick(state: Values, index: Tensor) -> Values:
    return {key: gather(value, index) for key, value in state.items()}
