"""Tries whether a model is right with parameters that differ by particle.

Its first steps are run so, and then again with each of two shared values and the same draws.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.population import Values, usable
from ...core.randomness import private_stream
from ...core.tensors import as_rows, gather, own_index
from ...distributions.validation import validating
from ...program.inputs import Row
from ...program.parameters import Parameter
from ...program.program import Program
from ...program.source import Source
from ...program.trace import StepTrace
from ...program.varying import CannotVary
from ..aside import model_restored
from .problem import Problem
from .space import store_restored

_ROWS = 3
_Inputs = Callable[[int, Values], tuple[Values, Source]]  # from a step's number and its parents


class Verdict(NamedTuple):
    objection: str | None  # why the model cannot be run so
    used: frozenset[str] = frozenset()  # the parameters that its steps used, if only from init


def try_varying(problem: Problem, program: Program, point: Tensor) -> Verdict:
    space, grid = problem.space, program.layout.grid
    if of_modules := [name for name in space.names if "$$$" in name]:
        return Verdict(f"{of_modules[0]!r} belongs to a torch.nn.Module, which keeps its own value")
    shift = 0.1 * torch.where(space.is_real, point.abs() + 0.01, 1.0)
    points = torch.stack([point, point + shift * (0.5 + torch.rand_like(point))])
    rows = own_index(point.new_empty(grid))

    def choice(number: int) -> Tensor:
        return (rows + number) % 2  # it changes, as in iterated filtering

    def varying(number: int, parents: Values) -> Values:
        values = space.values(points[choice(number)])
        return parents | {Parameter(name): value for name, value in values.items()}

    def drawing(number: int, parents: Values) -> tuple[Values, Source]:
        return varying(number, parents), Source()

    def again(number: int, _: Values) -> tuple[Values, Source]:
        sites = first[number].sites.items()
        fixed = {name: site.values for name, site in sites if site.kind != "delta"}
        return first[number].parents, Source(fixed=fixed)

    def shared(number: int, _: Values) -> tuple[Values, Source]:
        parents, source = again(number, {})
        return {key: x for key, x in parents.items() if type(key) is not Parameter}, source

    alone = program._replace(guide=None, differentiable=False)
    try:
        with torch.no_grad(), validating(), store_restored(always=True):
            if program.guide is not None:
                _first_steps(problem, program, drawing)
            first = _first_steps(problem, alone, drawing)
            traces = _first_steps(problem, alone, again)  # so that draws outside sites agree too
            for which, values in enumerate(points):
                space.write(values)
                for number, trace in enumerate(_first_steps(problem, alone, shared)):
                    if name := _disagreement(traces[number], trace, choice(number) == which):
                        return Verdict(f"{name} then differs from what shared parameters give")
    except CannotVary as error:
        return Verdict(error.with_place())
    except (RuntimeError, ValueError, TypeError, LookupError, AssertionError) as error:
        return Verdict(f"it then raises {error!r}")
    bindings = (trace.binding for trace in traces[1:] if trace.binding)
    return Verdict(None, frozenset().union(*(binding.used for binding in bindings)))


def _first_steps(problem: Problem, program: Program, inputs: _Inputs) -> list[StepTrace]:
    with model_restored(problem.smc), private_stream(0):
        start = program.init(Row(tuple(problem.init_args), {}))
        traces = [start.run(*inputs(0, {}))]
        weights = traces[0].equal_weights(start.held)
        for number, row in enumerate(islice(problem.series.like(weights), _ROWS), 1):
            # Particles that the data rule out may hold anything, and make the model raise.
            alive = traces[-1].weigh(weights) > -torch.inf
            donors = own_index(alive).where(alive, alive.int().argmax(0))
            living = {key: gather(value, donors) for key, value in traces[-1].state.items()}
            parents, source = inputs(number, living)
            traces.append(program.step(number, row).run(parents, source, log_weights=weights))
    return traces


def _disagreement(one: StepTrace, other: StepTrace, where: Tensor) -> str | None:
    zeros = one.equal_weights(None) * 0
    is_alive = one.weigh(zeros).isfinite()
    where = where & (is_alive | other.weigh(zeros).isfinite()) & is_alive.any(0)
    expected = dict(_results(other, zeros))
    for name, first in _results(one, zeros):
        second = expected[name]
        first, second = as_rows(first.double()), as_rows(second.double())
        size = second.abs().nan_to_num(0.0, 0.0).mean(0)
        is_close = torch.isclose(first, second, rtol=1e-4, atol=0, equal_nan=True)
        differs = ~(is_close | ((first - second).abs() <= 1e-4 * size)).all(-1) & where
        if 100 * differs.sum() > where.sum():  # rounding may tip a few over a threshold
            return name
    return None


def _results(trace: StepTrace, zeros: Tensor) -> Iterator[tuple[str, Tensor]]:
    yield "the weight of a particle", usable(trace.weigh(zeros))
    yield from ((f"state[{key!r}]", value) for key, value in trace.state.items())
    for name, site in trace.sites.items():
        with suppress(NotImplementedError):
            yield f"the density of site {name!r}", site.log_density(unconstrained=False)
