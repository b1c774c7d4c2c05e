"""The Python numbers in a trace that compiled code can read from a table instead."""

from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten

_ARITHMETIC = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor)
_COMPARISONS = [getattr(aten, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")]
# Each takes a number as its second argument, and has this form that takes a tensor there.
_FOR_TENSOR = {
    **{target: target for target in _ARITHMETIC},
    **{part.Tensor: part.Tensor for part in (aten.add_, aten.sub_, aten.mul_, aten.div_)},
    **{part.Scalar: part.Tensor for part in (*_COMPARISONS, aten.bitwise_xor, aten.rsub)},
}
_FLOATS, _INTEGERS = (torch.float32, torch.float64), (torch.int32, torch.int64)


def operand_of(node: fx.Node, device: torch.device) -> int | None:
    """The place of the argument that may come from a table on ``device``, if there is one."""
    result = node.meta.get("val")
    if not isinstance(result, Tensor) or result.device != device:
        return None
    if node.target is aten.select.int:
        return 2
    if node.target not in _FOR_TENSOR or type(number := node.args[1]) not in (int, float):
        return None
    dtype = _precision(node)
    is_exact = dtype in _INTEGERS and -(2**31) <= number < 2**31  # type: ignore[operator]
    return 1 if dtype in _FLOATS or is_exact else None


def may_change(node: fx.Node) -> bool:
    """Whether its operand may well be a parameter, whose next value should cost no compiling."""
    return node.target in _ARITHMETIC and type(node.args[1]) is float


def read_from(table: fx.Node, row: int, copy: fx.Node, original: fx.Node) -> fx.Node:
    """Make the newest node of a graph, a ``copy``, take its operand from a row of the table."""
    graph, is_index = copy.graph, original.target is aten.select.int
    with graph.inserting_before(copy):
        number = graph.call_function(aten.select.int, (table, 0, row))
        dtype = torch.int64 if is_index else _precision(original)
        number = graph.call_function(aten._to_copy.default, (number,), {"dtype": dtype})
    if not is_index:
        copy.target = _FOR_TENSOR[original.target]
        copy.update_arg(1, number)
        return copy
    source, dim, _ = copy.args
    copy.target, copy.args = aten.index_select.default, (source, dim, number)
    return graph.call_function(aten.squeeze.dim, (copy, dim))


def value_of(node: Any) -> float:
    if node.target is aten.select.int:
        source, dim, index = node.args
        return index % source.meta["val"].shape[dim]
    return node.args[1]


def _precision(node: Any) -> torch.dtype:
    """That in which the operation takes its number."""
    result = node.meta["val"].dtype
    if result != torch.bool or not isinstance(node.args[0], fx.Node):
        return result
    own = node.args[0].meta["val"].dtype
    is_promoted = type(node.args[1]) is float and not own.is_floating_point
    return torch.get_default_dtype() if is_promoted else own
