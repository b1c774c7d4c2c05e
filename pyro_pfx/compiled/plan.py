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
from torch.utils import _pytree as pytree

from ..advance import Advance, Settings, advance
from ..population import Population
from ..randomness import PrivateStream
from ..snapshot import describe
from ..stepping import Step
from ..summary import summarise
from . import graphs
from .counter_random import CounterRandom
from .fingerprint import Fingerprint
from .inner_loop import InnerLoop
from .numbers import unwrap


class Uncompilable(Exception):
    """Says why a step has to run eagerly."""


def flatten(population: Population) -> tuple[list[Tensor], Any]:
    return pytree.tree_flatten((population.state, population.log_weights, population.notes))


def unflatten(tensors: Any, structure: Any) -> Population:
    return Population(*pytree.tree_unflatten(tensors, structure))


@dataclass
class Request:
    """A step to be compiled. Its inputs are the key, then ``carry``, ``row`` and what it holds."""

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
    """A compiled step. It returns the next carry, the log-likelihood's increment, and a record."""

    parameters: dict[str, Any]  # the names and signatures of the pyro.params that it reads
    columns: list[Any] = field(default_factory=list)
    evaluations: int = 0
    forward: Any = None
    backward: Any = None
    wanted: list[int] = field(default_factory=list)  # the inputs that backward gives gradients for
    unused: set[int] = field(default_factory=set)  # those among them that have none
    smooth: list[int] = field(default_factory=list)  # the outputs that it takes gradients of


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
    inputs = [key, *request.carry, *request.row, *held, *parameters.values()]
    first_row, first_held = 1 + len(request.carry), 1 + len(request.carry) + len(request.row)

    def forward(*given: Tensor) -> list[Tensor]:
        substitutes = dict(zip(map(id, held), given[first_held:], strict=False))
        values = dict(zip(parameters, given[first_held + len(held) :], strict=True))
        row = [value.clone() for value in given[first_row:first_held]]
        try:
            with CounterRandom(given[0]), _Substitution(substitutes), _Parameters(values):
                taken = request.take(given[1:first_row], row, clock=given[0][2])
                record = summarise(taken, request.settings)
        finally:
            before.restore()
        plan.columns, plan.evaluations = list(record), taken.context.evaluations
        outputs = [*flatten(taken.following)[0], taken.log_increment, *record.values()]
        return [value.clone(memory_format=torch.contiguous_format) for value in outputs]

    module = graphs.trace(forward, inputs)
    if graphs.captures_tensors(module):
        raise Uncompilable(
            "the step reads a tensor that is not an argument, an attribute, a closure, a global "
            "or a pyro.param, and compiled code would freeze it"
        )
    outputs = [node.meta["val"] for node in module.graph.output_node().all_input_nodes]
    needs_gradient = request.differentiable and any(value.requires_grad for value in inputs)
    loop = InnerLoop.if_worthwhile(len(request.carry), len(request.row), outputs)
    plan.forward = graphs.build(module, inputs, None if needs_gradient else loop)
    if needs_gradient:
        carried = range(1, first_row)
        plan.smooth = [place for place, value in enumerate(outputs) if value.is_floating_point()]
        plan.wanted = [
            place
            for place, value in enumerate(inputs)
            if value.requires_grad or (place in carried and value.is_floating_point())
        ]
        seeds = [
            torch.zeros(size, dtype=dtype, device=at)
            for size, dtype, at in graphs.signature([outputs[place] for place in plan.smooth])
        ]
        pullback = _pullback(forward, plan, len(inputs), len(carried))
        plan.backward = graphs.build(graphs.trace(pullback, inputs + seeds), inputs + seeds)
    return plan


def _pullback(forward: Any, plan: Plan, count: int, increment: int) -> Callable[..., list[Tensor]]:
    """Repeats the step, so only its inputs need be stored, and returns its increment last."""

    def pullback(*given: Tensor) -> list[Tensor]:
        inputs = list(given[:count])
        with torch.enable_grad():
            for place in plan.wanted:
                inputs[place] = inputs[place].detach().requires_grad_()
            outputs = forward(*inputs)
            pairs = zip((outputs[place] for place in plan.smooth), given[count:], strict=True)
            total = sum((output * seed).sum() for output, seed in pairs)
            wanted = [inputs[place] for place in plan.wanted]
            if _reaches_other_leaves(total, wanted):
                raise Uncompilable(
                    "a parameter goes straight into a custom autograd function, out of the "
                    "trace's sight; pass it a copy, as in Function.apply(parameter * 1)"
                )
            found = torch.autograd.grad(total, wanted, allow_unused=True)
        plan.unused = {
            place for place, value in zip(plan.wanted, found, strict=True) if value is None
        }
        gradients = (
            torch.zeros_like(at) if value is None else value
            for at, value in zip(wanted, found, strict=True)
        )
        results = (*gradients, outputs[increment])
        return [value.detach().clone(memory_format=torch.contiguous_format) for value in results]

    return pullback


def _reaches_other_leaves(output: Any, leaves: list[Tensor]) -> bool:
    known, seen, waiting = set(map(id, leaves)), set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            waiting += [following for following, _ in node.next_functions]
    return False


def form_of(value: Tensor) -> tuple[Any, ...]:
    return value.shape, value.dtype, value.device, value.requires_grad


def matches(plan: Plan, parameters: dict[str, Tensor]) -> bool:
    return plan.parameters == {name: form_of(value) for name, value in parameters.items()}
