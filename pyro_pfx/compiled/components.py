"""Splits tensors with a short last dimension into one tensor for each component.

Inductor vectorises along the last dimension, so a state of four components would fill half a
vector, and need a loop for each ``stack``. Split up, it is one loop along the particles.
A component keeps its last dimension, at size one, so that most arguments stay as they are.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

from .counter_random import is_random
from .operators import ours

aten = torch.ops.aten

WIDEST = 7  # eight float32 fill a vector
SHORTEST = 16  # rows; fewer are parameters, not particles
_MOST_NODES = 1500  # to add, since compiling takes time in proportion

_ELEMENTWISE = {
    *(aten.clone.default, aten.copy.default, aten.alias.default, ours.stored.default),
    *(torch.ops.prims.convert_element_type.default, ours.mix.default, ours.sine.default),
}
# The place of the argument that names the dimensions that an operation works along.
_DIMENSIONS = {
    **dict.fromkeys((aten.squeeze.dim, aten.squeeze.dims, aten.select.int, aten.slice.Tensor), 1),
    **dict.fromkeys((aten.sum.dim_IntList, aten.amax.default, aten.amin.default, aten.any.dim), 1),
    **dict.fromkeys((aten.select_scatter.default, aten.slice_scatter.default), 2),
}
_RESHAPES = (aten.view.default, aten.reshape.default, aten.unsqueeze.default, aten.expand.default)


def split_components(graph: fx.Graph) -> None:
    """Rewrite ``graph``, which must be functional and carry the shapes of its values."""
    _unbind_by_selecting(graph)
    nodes = [node for node in graph.nodes if node.op == "call_function"]
    if sum(shape_of(node)[-1] for node in nodes if _is_narrow(node)) > _MOST_NODES:
        return
    splitter = _Splitter(graph)
    for node in nodes:
        if _is_narrow(node) or any(map(_is_narrow, node.all_input_nodes)):
            apply_rule(splitter.rewrite, node)


def apply_rule(rewrite: Callable[[fx.Node], fx.Node | None], node: fx.Node) -> None:
    """Put what ``rewrite`` builds in the place of ``node``, unless that is None."""
    with node.graph.inserting_before(node):
        replacement = rewrite(node)
    if replacement is not None:
        replacement.meta = dict(node.meta)
        node.replace_all_uses_with(replacement)
        node.graph.erase_node(node)


def _unbind_by_selecting(graph: fx.Graph) -> None:
    for node in graph.find_nodes(op="call_function", target=aten.unbind.int):
        source, dim = (*node.args, 0)[:2]
        for item in list(node.users):
            item.target, item.args = aten.select.int, (source, dim, item.args[1])
        graph.erase_node(node)


def shape_of(node: Any) -> tuple[int, ...]:
    value = node.meta.get("val") if isinstance(node, fx.Node) else None
    return tuple(value.shape) if isinstance(value, Tensor) else ()


def is_elementwise(node: fx.Node) -> bool:
    is_pointwise = torch.Tag.pointwise in getattr(node.target, "tags", ())
    return (is_pointwise or node.target in _ELEMENTWISE) and not is_random(node)


def _is_narrow(node: fx.Node) -> bool:
    shape = shape_of(node)
    return len(shape) > 1 and shape[0] >= SHORTEST and 1 < shape[-1] <= WIDEST


def dimensions_of(node: fx.Node, place: int, rank: int) -> set[int]:
    given: Any = node.args[place] if len(node.args) > place else None
    if node.target in (aten.cat.default, aten.slice.Tensor, aten.slice_scatter.default):
        given = given or 0
    listed = [given] if isinstance(given, int) else given or range(rank)
    return {dim % rank for dim in listed}


class _Splitter:
    def __init__(self, graph: fx.Graph) -> None:
        self._graph = graph
        self._components: dict[fx.Node, list[fx.Node]] = {}

    def rewrite(self, node: fx.Node) -> fx.Node | None:
        """A node with the same value that works by components, or None if there is no rule."""
        if "dim" in node.kwargs or is_random(node):
            return None
        if (reduced := self._reduce_last(node)) is not None:
            return reduced
        components = self._split(node) if shape_of(node) else None
        if not components:
            return None
        whole = self._call(aten.cat.default, components, len(shape_of(node)) - 1)
        self._components[whole] = components
        return whole

    def _call(self, target: Any, *args: Any, **kwargs: Any) -> fx.Node:
        return self._graph.call_function(target, args, kwargs)

    def _component(self, value: Any, place: int) -> Any:
        """``value[..., place : place + 1]``, or ``value`` itself if it broadcasts there."""
        if isinstance(value, list):
            return [self._component(item, place) for item in value]
        if not shape_of(value) or shape_of(value)[-1] == 1:
            return value
        if value in self._components:
            return self._components[value][place]
        return self._call(aten.slice.Tensor, value, len(shape_of(value)) - 1, place, place + 1)

    def _all(self, value: Any) -> list[fx.Node]:
        return [self._component(value, place) for place in range(shape_of(value)[-1])]

    def _reduce_last(self, node: fx.Node) -> fx.Node | None:
        source: Any = node.args[0]
        if node.target not in (aten.select.int, aten.sum.dim_IntList, aten.any.dim):
            return None
        last = len(shape_of(source)) - 1
        if not _is_narrow(source) or dimensions_of(node, 1, last + 1) != {last}:
            return None
        if source.meta["val"].dtype != node.meta["val"].dtype:
            return None
        if node.target is aten.select.int:
            result = self._all(source)[node.args[2]]  # type: ignore[index]
        else:
            combine = aten.logical_or.default if node.target is aten.any.dim else aten.add.Tensor
            result = functools.reduce(functools.partial(self._call, combine), self._all(source))
        if len(shape_of(node)) == last:
            result = self._call(aten.squeeze.dim, result, last)
        return self._call(aten.clone.default, result, memory_format=torch.contiguous_format)

    def _split(self, node: fx.Node) -> list[fx.Node] | None:
        target, shape = node.target, shape_of(node)
        args: list[Any] = list(node.args)
        last = len(shape) - 1
        if shape[-1] > WIDEST:
            return None
        if target in (aten.mm.default, aten.bmm.default):
            return self._product(*args) if _is_narrow(args[0]) else None
        if target is aten.cat.default and all(len(shape_of(part)) == last + 1 for part in args[0]):
            if dimensions_of(node, 1, last + 1) != {last}:
                return self._each(node, args)
            same = all(part.meta["val"].dtype == node.meta["val"].dtype for part in args[0])
            return [piece for part in args[0] for piece in self._all(part)] if same else None
        if is_elementwise(node):
            return self._each(node, args)
        if target is aten.full.default:
            return self._each(node, [[*shape[:-1], 1], *args[1:]])
        return self._split_rearrangement(node, args)

    def _split_rearrangement(self, node: fx.Node, args: list[Any]) -> list[fx.Node] | None:
        target, shape, source = node.target, shape_of(node), shape_of(args[0])
        if target in _DIMENSIONS and len(source) - 1 in dimensions_of(
            node, _DIMENSIONS[target], len(source)
        ):
            return self._rearrange_last(node, args)
        if target is aten.expand.default and source[-1:] in ((), (1,)):
            return [self._call(target, args[0], [*shape[:-1], 1])] * shape[-1]
        if source[-1:] != shape[-1:]:
            return None
        if target in _RESHAPES:
            reshape = target if target is aten.expand.default else aten.reshape.default
            return [self._call(reshape, part, [*shape[:-1], 1]) for part in self._all(args[0])]
        if target is aten.index.Tensor:
            return self._each(node, args, whole=1) if len(args[1]) == 1 < len(source) else None
        if target is aten.permute.default and args[1][-1] in (-1, len(source) - 1):
            return self._each(node, args)
        return self._each(node, args) if target in _DIMENSIONS else None

    def _rearrange_last(self, node: fx.Node, args: list[Any]) -> list[fx.Node] | None:
        if node.target is aten.slice.Tensor and _is_narrow(args[0]):
            return self._all(args[0])[slice(*[*args[2:], None, None][:3])]
        if node.target is aten.select_scatter.default:
            components = self._all(args[0])
            components[args[3]] = self._call(aten.unsqueeze.default, args[1], -1)
            return components if args[1].meta["val"].dtype == node.meta["val"].dtype else None
        return None

    def _each(self, node: fx.Node, args: list[Any], whole: int | None = None) -> list[fx.Node]:
        """The node's operation on each component of every argument but number ``whole``."""
        return [
            self._call(
                node.target,
                *(
                    arg if at == whole else self._component(arg, place)
                    for at, arg in enumerate(args)
                ),
                **{name: self._component(arg, place) for name, arg in node.kwargs.items()},
            )
            for place in range(shape_of(node)[-1])
        ]

    def _product(self, tall: fx.Node, matrix: fx.Node) -> list[fx.Node]:
        def term(row: int, part: fx.Node, column: fx.Node) -> fx.Node:
            return self._call(
                aten.mul.Tensor, part, self._call(aten.slice.Tensor, column, -2, row, row + 1)
            )

        add, parts = functools.partial(self._call, aten.add.Tensor), self._all(tall)
        return [
            functools.reduce(add, (term(row, part, column) for row, part in enumerate(parts)))
            for column in self._all(matrix)
        ]
