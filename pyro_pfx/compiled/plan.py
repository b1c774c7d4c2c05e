"""Traces one step of a filter as a pure function of flat tensors."""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.internals import version
from ..core.loops import run_by
from ..core.population import Population
from ..core.randomness import private_stream
from ..core.tensors import gather, without_shortcuts
from ..engine.carry import Carry
from ..engine.engine import Engine, Info
from ..engine.recording import Record, summarise
from ..program.attributes import Snapshot, describe
from ..program.checks import warn_of_rounding
from ..program.dead_particles import LenientCholesky
from ..program.inputs import Row
from ..program.program import Step
from . import graphs, trees
from .counter_random import CounterRandom
from .fingerprint import Fingerprint, form_of
from .graphs import Uncompilable, copies, signature
from .numbers import unwrap
from .operators import NativeSelection
from .pullback import Pullback
from .repetition import repeat_purely
from .scan import Scan
from .transcript import transcribe

_READINGS = frozenset({"item", "tolist", "numpy", "__array__", "__float__", "__int__", "__bool__"})
REPEATED = ("evaluations", None)  # the column of those in loops, which vary by step
_UNKNOWN_TENSOR = (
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
    """A step to be compiled. Its inputs are ``carry``, the key, ``row`` and what it holds."""

    engine: Engine
    start: Carry
    make_row: Callable[[Any], Row]  # from the tensors of a row, or from None for the real one
    roots: dict[str, Any]
    structure: Any
    carry: list[Tensor]
    row: list[Tensor]

    def new_step(self, row: Any) -> Step:
        before = Snapshot(self.engine.roots)
        return self.engine.program.step(self.start.number + 1, self.make_row(row), before)

    def take(self, carry: Any, row: Any, clock: Tensor | None = None) -> Info:
        step, population = self.new_step(row), unflatten(carry, self.structure)
        step.clock = clock
        return self.engine.advance(self.start._replace(population=population), step)


@dataclass
class Plan:
    """A compiled step. It returns the next carry, the log-likelihood's increment, and a record.

    If it has a backward pass, the carry that it was given comes last.
    """

    parameters: dict[str, Any]  # the names and signatures of the pyro.params that it reads
    columns: list[Any] = field(default_factory=list)
    evaluations: int = 0
    transcript: list[Any] | None = None  # of the step as it was traced
    transcribed: int = 0  # particles
    angles: frozenset[Any] = frozenset()
    forward: Any = None
    # For gradients of the likelihood alone, and for those of the record too.
    backward: list[Pullback] = field(default_factory=list)
    wary: dict[Pullback, Pullback] = field(default_factory=dict)  # for when one has given NaN


class _Parameters(Messenger):
    """Notes the ``pyro.param``s that a step reads, or, once they are known, stands in for them."""

    def __init__(self, values: dict[str, Tensor] | None = None) -> None:
        self.substituting, self.values = values is not None, values or {}

    def _pyro_param(self, msg: Any) -> None:
        if self.substituting:
            msg["value"], msg["stop"] = self.values[msg["name"]], True

    def _pyro_post_param(self, msg: Any) -> None:
        self.values.setdefault(msg["name"], msg["value"])


class _Substitution(TorchFunctionMode):
    """Puts the trace's inputs in place of the tensors that the model holds."""

    def __init__(self, by_identity: dict[int, Tensor], is_tracing: bool) -> None:
        super().__init__()
        self._by_identity, self._is_tracing = by_identity, is_tracing

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def swap(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(swap, value))
            return unwrap(self._by_identity.get(id(value), value))

        args, kwargs = swap(args), {name: swap(value) for name, value in (kwargs or {}).items()}
        is_read = self._is_tracing and getattr(func, "__name__", "") in _READINGS
        if is_read and type(args[0]) in (Tensor, torch.nn.Parameter):
            raise Uncompilable(_UNKNOWN_TENSOR)
        return func(*args, **kwargs)


def rehearse(request: Request) -> dict[str, Tensor] | None:
    """Take the step eagerly and undo it. Returns its ``pyro.param``s, or None if it cannot repeat.

    A step cannot repeat if it changes the keys or shapes of the state.
    """
    before = Fingerprint(request.roots)
    if before.stateful:
        raise Uncompilable(f"{describe(before.stateful[0])} is an iterator or a random generator")
    saved = [
        (path, value, version(value), value.clone())
        for path, value in before.held
        if not value.is_inference()
    ]
    streams = random.getstate(), np.random.get_state()
    try:
        with private_stream(0), _Parameters() as parameters:
            info = request.take(request.carry, None)
        changed = before.first_difference(Fingerprint(request.roots))
        drew = random.getstate() != streams[0] or not all(
            map(np.array_equal, np.random.get_state(), streams[1])
        )
    finally:
        before.restore()
        random.setstate(streams[0])
        np.random.set_state(streams[1])
        overwritten = [entry for entry in saved if version(entry[1]) != entry[2]]
        for _, value, _, original in overwritten:
            value.detach().copy_(original.detach())
    if changed or overwritten:
        name = changed or describe(overwritten[0][0])
        raise Uncompilable(f"the step changes {name}, and compiled code would freeze it")
    if drew:
        raise Uncompilable("the step draws from Python's or NumPy's random numbers")
    following, structure = flatten(info.resampled)
    same = structure == request.structure and signature(following) == signature(request.carry)
    return parameters.values if same else None


def transcript_of(
    request: Request, held: list[Tensor], parameters: dict[str, Tensor], particles: int
) -> list[Any] | None:
    """Of the step from so many copies of the heaviest particle, or None if it raises."""
    population, row = unflatten(request.carry, request.structure), copies(request.row)
    heaviest = population.log_weights.argmax(0).expand(particles, -1).contiguous()
    parents = {key: gather(value.detach(), heaviest) for key, value in population.state.items()}
    inputs, step = [*row, *held, *parameters.values()], request.new_step(row)
    log_weights = population.log_weights.new_zeros(heaviest.shape)
    try:
        with private_stream(0), _Parameters(parameters):
            lines, trace = transcribe(step, parents, log_weights, inputs)
    except Exception:
        return None
    warn_of_rounding(trace)
    return lines


def take_purely(
    request: Request, before: Fingerprint, names: Iterable[str], scan: Scan, given: Sequence[Tensor]
) -> tuple[list[Tensor], Info, Record]:
    """The step as a function of flat inputs, traced or real, on the model in ``before``."""
    carry, (key, *row), fixed = scan.split(given)
    substitutes = {id(own): new for own, new in zip(before.tensors, fixed, strict=False)}
    values = dict(zip(names, fixed[len(before.tensors) :], strict=True))
    carry, row = copies(carry), copies(row)  # the step may change them in place
    try:
        with (
            without_shortcuts(),
            CounterRandom(key) as draws,
            run_by(partial(repeat_purely, draws)),
            NativeSelection(),
            LenientCholesky(),  # a trace would drop its check
            _Substitution(substitutes, is_tracing=type(key) is not Tensor),
            _Parameters(values),
        ):
            info = request.take(carry, row, clock=key[2])
            record = summarise(info, request.engine.settings)
            if info.context.repeated is not None:
                record[REPEATED] = info.context.repeated
    finally:
        before.restore()
    return [*flatten(info.resampled)[0], info.log_increment, *record.values()], info, record


def make_plan(request: Request, parameters: dict[str, Tensor]) -> Plan:
    before = Fingerprint(request.roots)
    held = before.tensors
    plan = Plan({name: form_of(value) for name, value in parameters.items()})
    key = torch.zeros(3, dtype=torch.int32, device=request.carry[0].device)
    inputs = [*request.carry, key, *request.row, *held, *parameters.values()]
    scan = Scan(len(request.carry), 1 + len(request.row))
    needs_gradient = request.engine.program.differentiable and any(x.requires_grad for x in inputs)

    def forward(*given: Tensor) -> list[Tensor]:
        outputs, info, record = take_purely(request, before, parameters, scan, given)
        plan.columns, plan.evaluations = list(record), info.context.evaluations
        plan.angles = info.angles
        return copies([*outputs, *given[: scan.carried]] if needs_gradient else outputs)

    def transcript() -> list[Any] | None:
        try:
            return transcript_of(request, held, parameters, plan.transcribed)
        finally:
            before.restore()

    module = graphs.trace(forward, signature(inputs))
    if graphs.captures_tensors(module):
        raise Uncompilable(_UNKNOWN_TENSOR)
    # The model may have the number of particles written into it.
    for plan.transcribed in (2, len(request.carry[0])):
        plan.transcript = transcript()
        if plan.transcript is not None:
            break
    if plan.transcript != transcript():
        raise Uncompilable("the step reads something that changes by itself, such as a clock")
    outputs = [node.meta["val"] for node in module.graph.output_node().all_input_nodes]
    plan.forward = graphs.build(module, signature(inputs), scan)
    if needs_gradient:
        ends = scan.carried + 1, -scan.carried
        program = request.engine.program._replace(wary=False)  # shields cost a third of the time
        request = replace(request, engine=replace(request.engine, program=program))
        plan.backward = [Pullback(forward, scan, inputs, outputs[:end]) for end in ends]
        _ = plan.backward[0].compiled  # now, while a failure can still mean running eagerly
    return plan
