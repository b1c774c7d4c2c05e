"""Loops within a step. One turn is traced between two marks, and then cut out as a loop's body."""

import operator
from typing import Any

from torch import Tensor, fx
from torch._higher_order_ops.while_loop import while_loop_op

from ..core.tensors import holds
from . import trees
from .counter_random import CounterRandom
from .operators import ours


def repeat_purely(random: CounterRandom, turn: Any, carried: Any, goes_on: Any) -> Any:
    """As ``core.loops.repeat``, traced or real, with draws that depend on the turn's number."""
    leaves, structure = trees.flatten(carried)
    key, first = random.new_key(), goes_on(carried).any()

    def take_turn(number: Tensor, *given: Tensor) -> list[Tensor]:
        with random.branch(key, number):
            result = turn(trees.unflatten(given, structure))
        following, found = trees.flatten(result)
        if found != structure or list(map(_form, following)) != list(map(_form, given)):
            raise TypeError("a turn of a loop changes the shapes or precisions that it carries")
        return [goes_on(result).any(), number + 1, *following]

    values = [first, key.new_zeros(()), *(leaf.detach() for leaf in leaves)]
    if type(key) is Tensor:
        while holds(values[0]):
            values = take_turn(*values[1:])
    else:
        inside = ours.enter(_packed(values))
        values = _unpacked(ours.leave(inside, _packed(take_turn(*_unpacked(inside[1:])))))
    return trees.unflatten(values[2:], structure)


def _form(value: Tensor) -> tuple[Any, ...]:
    return value.shape, value.dtype


def _packed(values: list[Tensor]) -> list[Tensor]:
    """Each in a buffer of its own, as Inductor needs, and laid out as in transposition.py."""
    return [ours.carried(value.movedim(-1, 0) if value.dim() > 2 else value) for value in values]


def _unpacked(values: list[Tensor]) -> list[Tensor]:
    return [value.movedim(0, -1) if value.dim() > 2 else value for value in values]


def cut_out_loops(module: fx.GraphModule) -> None:
    """Turn what lies between each pair of marks into a ``while_loop``, the inner ones first."""
    graph = module.graph
    leaves = [node for node in graph.nodes if node.target is ours.leave.default]
    for number, leave in enumerate(leaves):
        entered: Any = leave.args[0]
        enter = entered[0].args[0]
        turn, node = [], enter.next
        while node is not leave:
            turn.append(node)
            node = node.next
        inside, used = {enter, *turn}, (read for node in turn for read in node.all_input_nodes)
        outside = list(dict.fromkeys(_base(read) for read in used if read not in inside))

        names = f"goes_on_{number}", f"turn_{number}"
        for name, part in zip(names, _subgraphs(leave, turn, outside), strict=True):
            module.add_submodule(name, fx.GraphModule(module, part))
        with graph.inserting_before(leave):
            parts = [graph.get_attr(name) for name in names]
        leave.target, leave.args = while_loop_op, (*parts, tuple(enter.args[0]), tuple(outside))
        for node in (*reversed(turn), enter):
            graph.erase_node(node)  # raises if anything else has left the turn
    if leaves:
        module.recompile()


def _base(node: Any) -> fx.Node:
    """What ``node`` is a view of. A loop may not be given two views of one tensor."""
    source = node.args[0] if node.target is operator.getitem else node
    return _base(source.args[0]) if getattr(source.target, "is_view", False) else node


def _subgraphs(leave: Any, turn: list[fx.Node], outside: list[fx.Node]) -> list[fx.Graph]:
    """The test and the body. Both take what is carried, and then what is read from outside."""
    test, body = fx.Graph(), fx.Graph()
    inputs = [*leave.args[0], *outside]
    flag, *_ = (test.placeholder(node.name) for node in inputs)
    test.output(test.call_function(ours.carried.default, (flag,)))
    copied = {node: body.placeholder(node.name) for node in inputs}

    def copy(node: fx.Node) -> fx.Node:
        if node not in copied:
            copied[node] = body.node_copy(node, copy)
        return copied[node]

    for node in turn:
        copy(node)
    body.output(tuple(map(copy, leave.args[1])))
    return [test, body]
