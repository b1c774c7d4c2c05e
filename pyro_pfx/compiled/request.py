"""A step that is to be compiled, and how to take it as a pure function of flat tensors."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.loops import run_by
from ..core.population import Population
from ..core.tensors import without_shortcuts
from ..engine.carry import Carry
from ..engine.engine import Engine, Info, Record
from ..engine.recording import INCREMENT, summarise
from ..program.attributes import Snapshot, assign, describe, follow
from ..program.dead_particles import LenientCholesky
from ..program.flow import READINGS
from ..program.inputs import Row
from ..program.program import Step
from ..program.varying import Varying
from . import trees
from .counter_random import CounterRandom
from .counters import Counter, Uncounted, as_tensor, can_count, value_at, written_numbers
from .doubts import noting
from .fingerprint import Fingerprint
from .graphs import copies, signature
from .labels import Labels, written
from .lookups import Lookups, indexable
from .numbers import Number, unwrap
from .operators import NativeSelection
from .reasons import Uncompilable
from .repetition import repeat_purely
from .scan import Scan

REPEATED = ("evaluations", None)  # the column of those in loops, which vary by step
DOUBTFUL = ("doubtful", None)  # that of the steps which have to be taken eagerly
UNKNOWN_TENSOR = (
    "the step reads a tensor that is not an argument, an attribute, a closure, a global "
    "or a pyro.param, and compiled code would freeze it"
)


def flatten(population: Population) -> tuple[list[Tensor], Any]:
    """The tensors, and a hashable description of where they go."""
    return trees.flatten((population.state, population.log_weights, population.notes))


def unflatten(tensors: Any, structure: Any) -> Population:
    return Population(*trees.unflatten(tensors, structure))


@dataclass
class Request:
    """Its inputs are ``carry``, the key, ``row`` and what the model holds."""

    engine: Engine
    start: Carry
    make_row: Callable[[Any], Row]  # from the tensors of a row, or from None for the real one
    roots: dict[str, Any]
    structure: Any
    particles: list[Tensor]
    row: list[Tensor]
    counters: tuple[Counter, ...] = ()
    counts: tuple[Any, ...] = ()  # what those hold at the start

    @functools.cached_property
    def carry(self) -> list[Tensor]:
        device = self.particles[0].device
        return [*self.particles, *(as_tensor(count, device).clone() for count in self.counts)]

    def counting(self, counters: tuple[Counter, ...]) -> "Request":
        counts = tuple(follow(self.roots, counter.path) for counter in counters)
        return replace(self, counters=counters, counts=counts)

    def new_step(self, row: Any) -> Step:
        before = Snapshot(self.engine.roots)
        return self.engine.program.step(self.start.number + 1, self.make_row(row), before)

    def take(self, carry: Any, row: Any) -> Info:
        return self.advance(carry, self.new_step(row))

    def advance(self, carry: Any, step: Step) -> Info:
        population = unflatten(carry, self.structure)
        info = self.engine.advance(self.start._replace(population=population), step)
        return info._replace(resampled=info.context.without_lineage(info.resampled))

    @contextmanager
    def with_counts(self, model: Fingerprint, counts: Sequence[Tensor]) -> Iterator[None]:
        """Put these in the place of the counters, other than those that are changed in place."""
        like, paths = self.start.population.log_weights, [each.path for each in self.counters]
        for (path, in_place), start, count in zip(self.counters, self.counts, counts, strict=True):
            if not in_place:
                is_tensor = isinstance(start, Tensor)
                assign(self.roots, path, count if is_tensor else Number(count, like.dtype, start))
        with indexable(model, like, paths) if paths else nullcontext():
            yield


class Parameters(Messenger):
    """Notes the ``pyro.param``s that a step reads, or, once they are known, stands in for them."""

    def __init__(self, values: dict[str, Tensor] | None = None) -> None:
        self.substituting, self.values = values is not None, values or {}

    def _pyro_param(self, msg: Any) -> None:
        if self.substituting:
            if msg["name"] not in self.values:
                raise Uncompilable("the name of a pyro.param changes from step to step")
            msg["value"], msg["stop"] = self.values[msg["name"]], True

    def _pyro_post_param(self, msg: Any) -> None:
        self.values.setdefault(msg["name"], msg["value"])


class _Substitution(TorchFunctionMode):
    """Puts the trace's inputs in place of the tensors that the model holds."""

    def __init__(self, by_identity: dict[int, Tensor], is_tracing: bool) -> None:
        super().__init__()
        self._by_identity, self._is_tracing = by_identity, is_tracing

    def swap(self, value: Any) -> Any:
        if (kind := getattr(type(value), "stands_for", type(value))) in (list, tuple):
            return kind(map(self.swap, value))
        return unwrap(self._by_identity.get(id(value), value))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, name = self.swap(args), getattr(func, "__name__", "")
        if self._is_tracing and name in READINGS and type(args[0]) in (Tensor, torch.nn.Parameter):
            raise Uncompilable(UNKNOWN_TENSOR)
        if self._is_tracing and name == "__format__":
            return written("0", args[0])
        if name == "as_tensor" and args and type(args[0]) is Varying:
            func = Tensor.to  # which asks the tensor first
        return func(*args, **{key: self.swap(value) for key, value in (kwargs or {}).items()})


def take_purely(
    request: Request, before: Fingerprint, names: Iterable[str], scan: Scan, given: Sequence[Tensor]
) -> tuple[list[Tensor], Info, Record]:
    """The step as a function of flat inputs, traced or real, on the model in ``before``."""
    carry, (key, *row), fixed = scan.split(given)
    values = dict(zip(names, fixed[len(before.tensors) :], strict=True))
    carry, row = copies(carry), copies(row)  # the step may change them in place
    counts, paths = carry[len(request.particles) :], [each.path for each in request.counters]
    substitutes = {id(own): new for own, new in zip(before.tensors, fixed, strict=False)}
    for counter, count in zip(request.counters, counts, strict=True):
        if counter.in_place:
            substitutes[id(follow(request.roots, counter.path))] = count
    substitution = _Substitution(substitutes, is_tracing=type(key) is not Tensor)
    labels, lookups, doubts = Labels(), Lookups(), list[Tensor]()
    try:
        with (
            without_shortcuts(),
            CounterRandom(key) as draws,
            draws.replacing_von_mises(),
            run_by(functools.partial(repeat_purely, draws)),
            NativeSelection(),
            LenientCholesky(),  # a trace would drop its check
            lookups,
            substitution,
            Parameters(values),
            labels.marking(),
            noting(doubts),
            request.with_counts(before, counts),
        ):
            step = request.new_step(row)
            step.clock, lookups.found = key[2], step.before.tensors
            info = request.advance(carry, step)
            record = summarise(info, request.engine.settings)
            del record[INCREMENT]  # which has a place of its own
            if info.context.repeated is not None:
                record[REPEATED] = info.context.repeated
        ends = (as_tensor(follow(request.roots, path), key.device) for path in paths)
        following = [*flatten(info.resampled)[0], *map(substitution.swap, ends)]
        uncounted = [path for path in written_numbers(before) if path not in paths]
    finally:
        before.restore()
    _check_writes(uncounted, before)
    labels.check(before.texts())
    lookups.check()
    if signature(following) != signature(carry):
        raise Uncompilable("a count changes the shapes or precisions of what the step keeps")
    if doubts:
        record[DOUBTFUL] = functools.reduce(torch.logical_or, doubts)
    return [*following, info.log_increment, *record.values()], info, record


def _check_writes(paths: list[Any], before: Fingerprint) -> None:
    for path in paths:
        if not can_count(value_at(before.roots, path)):
            raise Uncompilable(f"the step changes {describe(path)}, which is not on the model")
    if paths:
        raise Uncounted(map(Counter, paths))
