"""Keeps NaN out of gradients where a step meets a singularity that does not matter.

Autograd multiplies the zero gradient of a dead particle, a masked element or a count whose mean
is zero by the infinite slope of the model's own ``log(0)`` or ``k / 0``. The NaN that results
spreads to every parameter. Here zero times anything is zero, as it is in the limit.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..core.internals import graph_clock, running_node, saved
from ..core.tensors import may_hold

_ELEMENTWISE = frozenset(
    {
        *("Mul", "Div", "Reciprocal", "Addcmul", "Addcdiv", "Lerp", "Pow", "Sqrt", "Rsqrt"),
        *("Log", "Log1P", "Log2", "Log10", "Xlogy", "Logit", "Lgamma", "Logaddexp", "Abs"),
        *("Exp", "Expm1", "Sigmoid", "LogSigmoid", "Softplus", "Tanh", "Erf", "Hypot"),
        *("Sin", "Cos", "Tan", "Asin", "Acos", "Atan", "Atan2", "Atanh", "Dot"),
    }
)


_LEFT_FACTORS = {"MvBackward0": "self", "MmBackward0": "self", "AddmmBackward0": "mat1"}


def shield(results: Iterable[Tensor], since: int) -> None:
    """Mend the gradients of the operations behind ``results``, from number ``since`` on."""
    waiting: list[Any] = [value.grad_fn for value in results]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen or graph_clock(node) < since:
            continue
        seen.add(node)
        if node.name().partition("Backward")[0] in _ELEMENTWISE:
            node.register_hook(_mend)
        elif node.name() in _LEFT_FACTORS:
            node.register_hook(_mend_product)
        waiting += [following for following, _ in node.next_functions]


def _mend(found: tuple[Any, ...], given: tuple[Any, ...]) -> tuple[Any, ...] | None:
    has_nan = any(value is not None and may_hold(value.isnan()) for value in found)
    if given[0] is None or not (has_nan or torch.is_grad_enabled()):
        return None
    started = graph_clock()
    node = running_node()
    # Again, because a broadcast operand's gradient has been summed by now.
    unsummed = node(*given)
    unsummed = unsummed if isinstance(unsummed, tuple) else (unsummed,)
    mended = []
    for place, (summed, value) in enumerate(zip(found, unsummed, strict=True)):
        if summed is not None:
            harmless = given[0] == 0
            if node.name() == "MulBackward0":  # a product with zero does not vary
                factor = saved(node, "self" if place else "other")
                harmless = harmless | (factor == 0) if factor.dim() else harmless
            value = value.masked_fill(harmless & value.isnan(), 0)
            summed = value.sum_to_size(summed.shape).to(summed)
        mended.append(summed)
    shield((value for value in mended if value is not None), started)  # for a second derivative
    return tuple(mended)


def _mend_product(found: tuple[Any, ...], given: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """In ``rows @ weights``, a row that does not matter adds nothing to the weights' gradient."""
    if found[-1] is None or not may_hold(found[-1].isnan()):
        return None
    node = running_node()
    rows, (slope,) = saved(node, _LEFT_FACTORS[node.name()]), given
    idle = (slope.reshape(len(rows), -1) == 0).all(1, keepdim=True)
    again = saved(node, "alpha", 1) * rows.masked_fill(idle, 0).T @ slope
    return (*found[:-1], torch.where(found[-1].isnan(), again, found[-1]))
