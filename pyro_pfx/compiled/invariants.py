"""Moves linear algebra on parameters out of the loop, such as the factor of a covariance."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

from .counter_random import is_random

_STACK = torch.ops.aten.stack.default
_FEW = 8  # rows, which cost less to stack in every step than in a call from Python
# From the fixed inputs to further ones, which the step takes last.
Invariants = Callable[..., list[Tensor]]


def hoist(module: fx.GraphModule, varying: int) -> Invariants | None:
    """Take out of ``module`` the costly calls that read none of its first ``varying`` inputs."""
    graph = module.graph
    inputs = list(graph.find_nodes(op="placeholder"))
    moved = _movable(graph, set(inputs[varying:]))
    if not moved:
        return None
    results = [node for node in moved if not set(node.users) <= set(moved)]
    blanks = [blank_like(node.meta["val"]) for node in results]

    outside = fx.Graph()
    copied = {node: outside.placeholder(node.name) for node in inputs[varying:]}

    def copy(node: fx.Node) -> fx.Node:
        if node not in copied:
            copied[node] = outside.node_copy(node, copy)
        return copied[node]

    for node in moved:
        copy(node)
    outside.output([copied[node] for node in results])
    compute = fx.GraphModule(module, outside).forward

    for node in results:
        with graph.inserting_after(inputs[-1]):
            inputs.append(graph.placeholder(f"invariant_{len(inputs)}"))
        inputs[-1].meta["val"] = node.meta["val"]
        node.replace_all_uses_with(inputs[-1], lambda user: user not in moved)
    for node in reversed(moved):
        graph.erase_node(node)

    def as_traced(*fixed: Tensor) -> list[Tensor]:
        pairs = zip(blanks, compute(*fixed), strict=True)
        return [blank_like(blank).copy_(value) for blank, value in pairs]

    return as_traced


def blank_like(like: Tensor) -> Tensor:
    return torch.empty_strided(like.shape, like.stride(), dtype=like.dtype, device=like.device)


def _movable(graph: fx.Graph, fixed: set[fx.Node]) -> list[fx.Node]:
    """Invariant linear algebra, the items of its results, and long stacks of invariant rows."""
    invariant, written, found = set(fixed), _written(graph), []
    for node in graph.nodes:
        if node.op in ("placeholder", "output") or is_random(node) or node in written:
            continue
        has_parts = isinstance(node.meta.get("val"), tuple | list)
        if has_parts and not written.isdisjoint(node.users):
            continue
        if invariant.issuperset(node.all_input_nodes):
            invariant.add(node)
            is_item = not hasattr(node.target, "_schema") and node.args and node.args[0] in found
            is_table = node.target is _STACK and len(node.all_input_nodes) > _FEW
            if is_item or is_table or "linalg_" in str(node.target):
                found.append(node)
    return found


def _written(graph: fx.Graph) -> set[fx.Node]:
    """The operations in place, and every value whose memory they may change."""
    written = set()
    for node in reversed(graph.nodes):
        schema: Any = getattr(node.target, "_schema", None)
        if schema is not None and schema.is_mutable:
            written.add(node)
        may_share = schema is None or any(part.alias_info for part in schema.arguments)
        if node in written and (may_share or "view" in schema.name):
            written.update(node.all_input_nodes)
    return written
