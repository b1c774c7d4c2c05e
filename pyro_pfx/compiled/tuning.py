"""Rewrites a graph for the CPU, where Inductor's choices suit large tensors of any shape."""

import math
from typing import Any

import torch
from torch import fx

from .components import WIDEST, shape_of, split_components
from .dataflow import packed
from .operators import ours
from .samplers import Family
from .transposition import put_components_first

aten = torch.ops.aten

_COSTLY = {
    getattr(aten, name)
    for name in (
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "lgamma", "digamma", "erf"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    )
}


def tune(module: fx.GraphModule, in_loop: bool = False) -> None:
    """``module`` must be functional, and carry the shapes of its values."""
    if any("as_strided" in str(node.target) for node in module.graph.nodes):
        return  # the rewrites keep values, but not where they lie in memory
    _add_rows_natively(module.graph)
    _convert_while_drawing(module.graph)
    (put_components_first if in_loop else split_components)(module.graph)
    _unroll_triangular_solves(module.graph)
    _store_costly_results(module.graph)
    _test_by_comparing(module.graph)
    _take_fractions_by_flooring(module.graph)
    _keep_outputs_contiguous(module.graph)
    module.graph.eliminate_dead_code()
    module.recompile()


def _keep_outputs_contiguous(graph: fx.Graph) -> None:
    """The copies that saw to that have been dropped, and the rewrites may change layouts."""

    def copy(value: fx.Node) -> fx.Node:
        copied = packed(graph, value, layout=None)
        copied.meta = dict(value.meta)
        return copied

    with graph.inserting_before(output := graph.output_node()):
        output.args = fx.node.map_arg(output.args, copy)


def _add_rows_natively(graph: fx.Graph) -> None:
    for node in graph.find_nodes(op="call_function", target=aten.index_put.default):
        args: Any = (*node.args, False)
        base, (index, *others), rows, accumulates = args[:4]
        if others or index is None or not accumulates:
            continue
        given, at, added = (value.meta["val"] for value in (base, index, rows))
        is_float = given.dtype == added.dtype and given.dtype in (torch.float32, torch.float64)
        is_rowwise = at.dim() == 1 and added.shape == at.shape + given.shape[1:]
        if is_float and is_rowwise and at.dtype == torch.int64 and given.is_contiguous():
            node.target, node.args = ours.add_rows.default, (base, index, rows)


def _convert_while_drawing(graph: fx.Graph) -> None:
    """The samplers work in float64, and read and write either precision."""

    def is_conversion(node: Any, source: torch.dtype, target: torch.dtype) -> bool:
        if node.target is not torch.ops.prims.convert_element_type.default:
            return False
        return (node.args[0].meta["val"].dtype, node.args[1]) == (source, target)

    for node in graph.find_nodes(op="call_function", target=ours.draw.default):
        family, key, given, size, dtype = node.args
        narrow, wide = torch.float32, torch.float64
        given = list(map(_without_idle_expansions, given))
        given = [each.args[0] if is_conversion(each, narrow, wide) else each for each in given]
        users = list(node.users)
        if family != Family.GAMMA and all(is_conversion(user, wide, narrow) for user in users):
            dtype, node.meta = narrow, dict(users[0].meta)
            for user in users:
                user.replace_all_uses_with(node)
        node.args = family, key, given, size, dtype


def _without_idle_expansions(node: Any) -> Any:
    is_idle = node.target is aten.expand.default and shape_of(node) == shape_of(node.args[0])
    return _without_idle_expansions(node.args[0]) if is_idle else node


def _unroll_triangular_solves(graph: fx.Graph) -> None:
    """Substitution row by row fuses with the rest of a multivariate normal's density."""
    tracer = fx.proxy.GraphAppendingTracer(graph)
    for node in graph.find_nodes(op="call_function", target=aten.linalg_solve_triangular.default):
        size, options = node.meta["val"].shape[-2], node.kwargs
        is_usual = options.get("left", True) and not options.get("unitriangular")
        if not (is_usual and 0 < size <= WIDEST and len(node.all_input_nodes) == 2):
            continue
        matrix, target = (fx.Proxy(value, tracer) for value in node.all_input_nodes)
        solved: dict[int, Any] = {}
        with graph.inserting_before(node):
            for row in reversed(range(size)) if options["upper"] else range(size):
                factors, rest = _line(matrix, -2, row), _line(target, -2, row)
                for column, known in solved.items():
                    rest = aten.sub.Tensor(rest, aten.mul.Tensor(_line(factors, -1, column), known))
                solved[row] = aten.div.Tensor(rest, _line(factors, -1, row))
            whole = aten.cat.default([solved[row] for row in range(size)], -2).node
        node.replace_all_uses_with(whole)


def _line(matrix: Any, dim: int, place: int) -> Any:
    return aten.slice.Tensor(matrix, dim, place, place + 1)


def _test_by_comparing(graph: fx.Graph) -> None:
    """Inductor would test for NaN and infinity one element at a time."""
    for node in list(graph.nodes):
        if node.target in (aten.isnan.default, aten.isinf.default):
            (value,) = node.args
            with graph.inserting_before(node):
                if node.target is aten.isnan.default:
                    node.target, node.args = aten.ne.Tensor, (value, value)
                else:
                    size = graph.call_function(aten.abs.default, (value,))
                    node.target, node.args = aten.eq.Scalar, (size, math.inf)


def _take_fractions_by_flooring(graph: fx.Graph) -> None:
    """``x % 1``, by which counts are checked, would call a library."""
    for node in graph.find_nodes(op="call_function", target=aten.remainder.Scalar):
        value: Any = node.args[0]
        if node.args[1] == 1 and "val" in value.meta and value.meta["val"].is_floating_point():
            with graph.inserting_before(node):
                whole = graph.call_function(aten.floor.default, (value,))
            node.target, node.args = aten.sub.Tensor, (value, whole)


def _store_costly_results(graph: fx.Graph) -> None:
    """Inductor would repeat them in every loop that reads them, and for every particle."""
    for node in list(graph.nodes):
        if getattr(node.target, "overloadpacket", None) in _COSTLY:
            with graph.inserting_after(node):
                stored = graph.call_function(ours.stored.default)
            node.replace_all_uses_with(stored)
            stored.args = (node,)
