"""Makes operations on ``(particles, ..., components)`` work with the components first.

Inductor vectorises along the last dimension, which is then that of the particles. Unlike splitting
the components, this does not make the graph any larger, so it suits the long body of a loop.
A transposition is free to Inductor, so only operations that fill a buffer need a rule.
"""

from typing import Any

from torch import fx

from .components import SHORTEST, apply_rule, aten, dimensions_of, is_elementwise, shape_of

_WIDEST = 64
_REDUCTIONS = (
    aten.sum.dim_IntList,
    aten.mean.dim,
    aten.amax.default,
    aten.amin.default,
    aten.any.dim,
)


def put_components_first(graph: fx.Graph) -> None:
    """Rewrite ``graph``, which must be functional and carry the shapes of its values."""
    transposer = _Transposer(graph)
    for node in [node for node in graph.nodes if node.op == "call_function"]:
        if node.target is aten.view.default:
            node.target = aten.reshape.default
        if "dim" in node.kwargs or any(user.op == "output" for user in node.users):
            continue
        apply_rule(transposer.rewrite, node)


class _Transposer:
    def __init__(self, graph: fx.Graph) -> None:
        self._graph = graph
        self._transposed: dict[fx.Node, fx.Node] = {}
        # Those of (particles, batch), whose last dimension is no component.
        self._grids = {shape[:2] for shape in map(shape_of, graph.nodes) if len(shape) > 2}

    def rewrite(self, node: fx.Node) -> fx.Node | None:
        """A node with the same value that works transposed, or None if there is no rule."""
        target, shape = node.target, shape_of(node)
        args: Any = node.args
        if target in _REDUCTIONS and self._is_tall(source := shape_of(args[0])):
            rank, dims = len(source), dimensions_of(node, 1, len(source))
            moved = [(dim + 1) % rank for dim in dims]
            along = moved[0] if target is aten.any.dim else moved
            kept = self._call(target, self._front(args[0]), along, True, **node.kwargs)
            if rank - 1 in dims:
                return self._call(aten.reshape.default, kept, list(shape))
            return self._back(self._call(aten.reshape.default, kept, _rolled(shape)), len(shape))
        if not self._is_tall(shape) or (result := self._in_front(node, args, shape)) is None:
            return None
        return self._back(result, len(shape))

    def _in_front(self, node: fx.Node, args: Any, shape: tuple[int, ...]) -> fx.Node | None:
        target, rank, source = node.target, len(shape), shape_of(args[0])
        if is_elementwise(node):
            args, kwargs = fx.node.map_arg((args, node.kwargs), lambda x: self._front(x, rank))
            return self._call(target, *args, **kwargs)
        if target is aten.reshape.default and source[-1:] == shape[-1:]:
            return self._call(target, self._front(args[0]), _rolled(shape))
        if target is aten.index.Tensor and len(args[1]) == 1 < len(source):
            return self._call(target, self._front(args[0]), [None, *args[1]])
        if target is aten.cat.default and all(len(shape_of(part)) == rank for part in args[0]):
            (dim,) = dimensions_of(node, 1, rank)
            return self._call(target, list(map(self._front, args[0])), (dim + 1) % rank)
        if target is aten.mm.default:
            return self._call(target, self._front(args[1]), self._front(args[0]))
        return None

    def _is_tall(self, shape: tuple[int, ...]) -> bool:
        if len(shape) < 2 or shape in self._grids:
            return False
        return 1 < shape[-1] <= _WIDEST and max(shape[:-1]) >= max(SHORTEST, shape[-1])

    def _call(self, target: Any, *args: Any, **kwargs: Any) -> fx.Node:
        return self._graph.call_function(target, args, kwargs)

    def _front(self, value: fx.Node, rank: int | None = None) -> fx.Node:
        """With the last dimension first, after broadcasting to ``rank``."""
        shape = shape_of(value)
        if not shape:
            return value
        known = self._transposed.get(value)
        moved = known or self._call(aten.permute.default, value, _rolled(range(len(shape))))
        for _ in range(len(shape), rank or 0):
            moved = self._call(aten.unsqueeze.default, moved, 1)
        return moved

    def _back(self, value: fx.Node, rank: int) -> fx.Node:
        restored = self._call(aten.permute.default, value, [*range(1, rank), 0])
        self._transposed[restored] = value
        return restored


def _rolled(sizes: Any) -> list[int]:
    return [sizes[-1], *sizes[:-1]]
