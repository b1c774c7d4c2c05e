"""Where a traced graph can be cut, and how a tensor is handed across a cut."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.multiprocessing.reductions import StorageWeakRef

aten = torch.ops.aten


class Dataflow:
    """A graph's operations in order. Cut number ``i`` lies just before operation ``i``.

    Attributes:
        crossing: For each cut, how many values cross it.
        is_open: For each cut, whether those may be handed on as copies.
        written: The values whose memory is later changed in place, and where that last happens.
    """

    def __init__(self, graph: fx.Graph) -> None:
        self.nodes = [node for node in graph.nodes if node.op == "call_function"]
        self.place = {node: at for at, node in enumerate(self.nodes)}
        end = len(self.nodes)
        self.last_use = {
            node: max((self.place.get(user, end) for user in node.users), default=-1)
            for node in graph.nodes
        }
        self.crossing, self.is_open = np.zeros(end + 1, int), np.ones(end + 1, bool)
        for node, at in self.place.items():
            alive = slice(at + 1, self.last_use[node] + 1)
            self.crossing[alive] += 1
            if not isinstance(value := node.meta.get("val"), Tensor) or value.is_sparse:
                self.is_open[alive] = False
        self.written: dict[fx.Node, int] = {}
        self._follow_memory()

    def _follow_memory(self) -> None:
        """A copy would not see a change that is made through another view of its memory."""
        views: dict[Any, list[fx.Node]] = defaultdict(list)
        for at, node in enumerate(self.nodes):
            for target in _changed_by(node):
                shared = views[_memory(target)]
                self.written.update(dict.fromkeys(shared, at))
                if any(self.last_use[view] > at for view in shared):
                    self._close_since(shared, at)
                else:
                    shared.clear()
            if "as_strided" in str(node.target):  # it reads past the edges of its argument
                self._close_since(views[_memory(node.all_input_nodes[0])], at)
            if (memory := _memory(node)) is not None:
                views[memory].append(node)

    def _close_since(self, views: list[fx.Node], at: int) -> None:
        if views:
            self.is_open[self.place[views[0]] + 1 : at + 1] = False


def read_by(node: fx.Node) -> list[fx.Node]:
    """Its arguments that are values of the graph, with repeats."""
    read: list[fx.Node] = []
    fx.node.map_arg((node.args, node.kwargs), read.append)
    return read


def _memory(node: fx.Node) -> StorageWeakRef | None:
    value = node.meta.get("val")
    is_dense = isinstance(value, Tensor) and not value.is_sparse
    return StorageWeakRef(value.untyped_storage()) if is_dense else None  # type: ignore[union-attr]


def _changed_by(node: fx.Node) -> list[fx.Node]:
    schema: Any = getattr(node.target, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    given = dict(zip((part.name for part in schema.arguments), node.args, strict=False))
    changed: list[fx.Node] = []
    for part in schema.arguments:
        if part.alias_info and part.alias_info.is_write:
            fx.node.map_arg((given | node.kwargs).get(part.name), changed.append)
    return changed


def layout_of(node: fx.Node) -> tuple[Any, ...] | None:
    """The broadcast dimensions and the order in memory of a value that is not contiguous."""
    value = node.meta["val"]
    if value.is_contiguous():
        return None
    sizes, strides = value.shape, value.stride()
    repeated = tuple(dim for dim, size in enumerate(sizes) if size > 1 and not strides[dim])
    long = [dim for dim, size in enumerate(sizes) if size > 1 and strides[dim]]
    others = [dim for dim in range(len(sizes)) if dim not in long]
    return repeated, (*others, *sorted(long, key=lambda dim: -strides[dim]))


def packed(graph: fx.Graph, value: fx.Node, layout: tuple[Any, ...] | None) -> fx.Node:
    """A contiguous copy, from which :func:`unpacked` restores a value of that layout."""
    if layout is not None:
        for dim in layout[0]:
            value = graph.call_function(aten.slice.Tensor, (value, dim, 0, 1))
        value = graph.call_function(aten.permute.default, (value, list(layout[1])))
    options: dict[str, Any] = {"memory_format": torch.contiguous_format}
    return graph.call_function(aten.clone.default, (value,), options)


def unpacked(graph: fx.Graph, value: fx.Node, like: fx.Node) -> fx.Node:
    if (layout := layout_of(like)) is None:
        return value
    value = graph.call_function(aten.permute.default, (value, np.argsort(layout[1]).tolist()))
    sizes = list(like.meta["val"].shape)
    return graph.call_function(aten.expand.default, (value, sizes)) if layout[0] else value


def packed_blank(node: fx.Node) -> Tensor:
    value = node.meta["val"]
    repeated, order = layout_of(node) or ((), range(value.dim()))
    sizes = [1 if dim in repeated else value.shape[dim] for dim in order]
    return torch.empty(sizes, dtype=value.dtype, device=value.device)
