"""Rewrites a graph for the CPU, where Inductor's choices suit large tensors of any shape."""

import math
from typing import Any

import torch
from torch import fx
from torch.fx.passes.fake_tensor_prop import FakeTensorProp

from .components import WIDEST, split_components
from .operators import ours
from .transposition import put_components_first

aten = torch.ops.aten

_COSTLY = {
    getattr(aten, name)
    for name in (
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "lgamma", "digamma", "erf"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    )
}


def tune(module: fx.GraphModule, is_body: bool = False) -> None:
    """``module`` must be functional, and carry the shapes of its values."""
    for body in module.children():  # of a loop
        assert isinstance(body, fx.GraphModule)
        tune(body, is_body=True)
        blanks = [node.meta["val"] for node in body.graph.find_nodes(op="placeholder")]
        # Inductor finds the shapes of new nodes only in the outermost graph.
        FakeTensorProp(body, blanks[0].fake_mode).propagate_dont_convert_inputs(*blanks)
    if any("as_strided" in str(node.target) for node in module.graph.nodes):
        return  # the rewrites keep values, but not where they lie in memory
    _add_rows_natively(module.graph)
    (put_components_first if is_body else split_components)(module.graph)
    _unroll_triangular_solves(module.graph)
    _store_costly_results(module.graph)
    _test_by_comparing(module.graph)
    module.graph.eliminate_dead_code()
    module.recompile()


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


def _store_costly_results(graph: fx.Graph) -> None:
    """Inductor would repeat them in every loop that reads them, and for every particle."""
    for node in list(graph.nodes):
        if getattr(node.target, "overloadpacket", None) in _COSTLY:
            with graph.inserting_after(node):
                stored = graph.call_function(ours.stored.default)
            node.replace_all_uses_with(stored)
            stored.args = (node,)
