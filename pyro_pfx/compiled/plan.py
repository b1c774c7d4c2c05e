"""Traces one step of a filter as a pure function of flat tensors."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..advance import Advance, Settings, advance
from ..population import Population
from ..randomness import PrivateStream
from ..snapshot import describe
from ..stepping import Step
from ..summary import summarise
from . import graphs, trees
from .counter_random import CounterRandom
from .fingerprint import Fingerprint, form_of
from .graphs import Uncompilable, copies
from .numbers import unwrap
from .operators import NativeSelection
from .pullback import Pullback
from .scan import Scan


def flatten(population: Population) -> tuple[list[Tensor], Any]:
    """The tensors, and a hashable description of where they go."""
    return trees.flatten((population.state, population.log_weights, population.notes))


def unflatten(tensors: Any, structure: Any) -> Population:
    return Population(*trees.unflatten(tensors, structure))


@dataclass
class Request:
    """A step to be compiled. Its inputs are ``carry``, the key, ``row`` and what it holds."""

    new_step: Callable[[Any], Step]  # from the tensors of a row, or from None for the real one
    hook: Any
    settings: Settings
    roots: dict[str, Any]
    structure: Any
    carry: list[Tensor]
    row: list[Tensor]
    differentiable: bool

    def take(self, carry: Any, row: Any, clock: Tensor | None = None) -> Advance:
        step, parents = self.new_step(row), unflatten(carry, self.structure)
        step.clock = clock
        outcome = step.run(parents.state, log_weights=step.layout.outward(parents.log_weights))
        with torch.set_grad_enabled(self.differentiable):
            return advance(step, parents, outcome, self.hook, self.settings)


@dataclass
class Plan:
    """A compiled step. It returns the next carry, the log-likelihood's increment, and a record.

    If it has a backward pass, the carry that it was given comes last.
    """

    parameters: dict[str, Any]  # the names and signatures of the pyro.params that it reads
    columns: list[Any] = field(default_factory=list)
    evaluations: int = 0
    angles: set[Any] = field(default_factory=set)
    forward: Any = None
    # For gradients of the likelihood alone, and for those of the record too.
    backward: list[Pullback] = field(default_factory=list)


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

    def __init__(self, by_identity: dict[int, Tensor]) -> None:
        super().__init__()
        self._by_identity = by_identity

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def swap(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(swap, value))
            return unwrap(self._by_identity.get(id(value), value))

        return func(*swap(args), **{name: swap(value) for name, value in (kwargs or {}).items()})


def rehearse(request: Request) -> dict[str, Tensor] | None:
    """Take the step eagerly and undo it. Returns its ``pyro.param``s, or None if it cannot repeat.

    A step cannot repeat if it changes the keys or shapes of the state.
    """
    before = Fingerprint(request.roots, undoable=True)
    if before.stateful:
        raise Uncompilable(f"{describe(before.stateful[0])} is an iterator or a random generator")
    saved = [
        (path, value, value._version, value.clone())
        for path, value in before.tensors
        if not value.is_inference()
    ]
    streams = random.getstate(), np.random.get_state()
    try:
        with PrivateStream(0), _Parameters() as parameters:
            taken = request.take(request.carry, None)
        changed = before.first_difference(Fingerprint(request.roots))
        drew = random.getstate() != streams[0] or not all(
            map(np.array_equal, np.random.get_state(), streams[1])
        )
    finally:
        before.restore()
        random.setstate(streams[0])
        np.random.set_state(streams[1])
        overwritten = [entry for entry in saved if entry[1]._version != entry[2]]
        for _, value, _, original in overwritten:
            value.detach().copy_(original.detach())
    if changed or overwritten:
        name = changed or describe(overwritten[0][0])
        raise Uncompilable(f"the step changes {name}, and compiled code would freeze it")
    if drew:
        raise Uncompilable("the step draws from Python's or NumPy's random numbers")
    following, structure = flatten(taken.following)
    same = structure == request.structure and graphs.signature(following) == graphs.signature(
        request.carry
    )
    return parameters.values if same else None


def make_plan(request: Request, parameters: dict[str, Tensor]) -> Plan:
    before = Fingerprint(request.roots, undoable=True)
    held = [value for _, value in before.tensors]
    plan = Plan({name: form_of(value) for name, value in parameters.items()})
    key = torch.zeros(3, dtype=torch.int32, device=request.carry[0].device)
    inputs = [*request.carry, key, *request.row, *held, *parameters.values()]
    scan = Scan(len(request.carry), 1 + len(request.row))
    needs_gradient = request.differentiable and any(value.requires_grad for value in inputs)

    def forward(*given: Tensor) -> list[Tensor]:
        carry, (key, *row), fixed = scan.split(given)
        substitutes = dict(zip(map(id, held), fixed, strict=False))
        values = dict(zip(parameters, fixed[len(held) :], strict=True))
        carry, row = copies(carry), copies(row)  # the step may change them in place
        try:
            with (
                CounterRandom(key),
                NativeSelection(),
                _Substitution(substitutes),
                _Parameters(values),
            ):
                taken = request.take(carry, row, clock=key[2])
                record = summarise(taken, request.settings)
        finally:
            before.restore()
        plan.columns, plan.evaluations = list(record), taken.context.evaluations
        outputs = [*flatten(taken.following)[0], taken.log_increment, *record.values()]
        return copies([*outputs, *given[: scan.carried]] if needs_gradient else outputs)

    module = graphs.trace(forward, inputs)
    if graphs.captures_tensors(module):
        raise Uncompilable(
            "the step reads a tensor that is not an argument, an attribute, a closure, a global "
            "or a pyro.param, and compiled code would freeze it"
        )
    outputs = [node.meta["val"] for node in module.graph.output_node().all_input_nodes]
    plan.forward = graphs.build(module, graphs.signature(inputs), scan)
    if needs_gradient:
        ends = scan.carried + 1, -scan.carried
        plan.backward = [Pullback(forward, scan, inputs, outputs[:end]) for end in ends]
        _ = plan.backward[0].compiled  # now, while a failure can still mean running eagerly
    return plan


def matches(plan: Plan, parameters: dict[str, Tensor]) -> bool:
    return plan.parameters == {name: form_of(value) for name, value in parameters.items()}
