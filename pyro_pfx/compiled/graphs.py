"""From a Python function on tensors to machine code."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from .counter_random import is_random
from .inductor import compile_scan
from .invariants import Invariants, hoist
from .repetition import cut_out_loops
from .scan import Kernel, Scan

aten = torch.ops.aten

_ARITHMETIC = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor)
_KEPT = 64
_kernels: OrderedDict[Any, Kernel] = OrderedDict()


class Uncompilable(Exception):
    """Says why a step has to run eagerly."""


class Compiled(NamedTuple):
    """A scan, and what it needs besides the inputs of the traced step."""

    kernel: Kernel
    scan: Scan
    constants: list[Tensor]
    invariants: Invariants | None
    uses_generator: bool

    def complete(self, inputs: list[Tensor]) -> list[Tensor]:
        """The arguments for ``kernel``."""
        if self.invariants is not None:
            inputs = inputs + self.invariants.compute(*self.scan.split(inputs)[2])
        return inputs + self.constants


def signature(tensors: Sequence[Tensor]) -> tuple[Any, ...]:
    return tuple((value.shape, value.dtype, value.device) for value in tensors)


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Contiguous, as a scan needs its outputs. The compiler drops a copy that changes nothing."""
    return [value.clone(memory_format=torch.contiguous_format) for value in tensors]


def trace(function: Callable[..., list[Tensor]], forms: tuple[Any, ...]) -> fx.GraphModule:
    """Run ``function`` on tensors without data, so that any branch on data raises."""
    with FakeTensorMode(allow_non_fake_inputs=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the true ones were given when the step was rehearsed
        module = make_fx(lambda *inputs: function(*inputs))(*_blanks(forms))
    module.graph.eliminate_dead_code()
    return module


def captures_tensors(module: fx.GraphModule) -> bool:
    """Whether the trace holds a tensor from before it, and not only ones made from literals."""
    constants = (node for node in module.graph.nodes if node.op == "get_attr")
    return any(
        user.target is not aten.lift_fresh_copy.default for n in constants for user in n.users
    )


def build(module: fx.GraphModule, forms: tuple[Any, ...], scan: Scan) -> Compiled:
    """Compile a trace, unless one that differs only in its constants has been compiled.

    ``forms`` is the signature of its inputs.
    """
    invariants = hoist(module, scan.carried + scan.columns)
    constants = _lift_constants(module, forms[0][2])
    uses_generator = any(map(is_random, module.graph.nodes))
    blanks = _blanks(forms) + (invariants.blanks if invariants else [])
    blanks += _blanks(signature(constants))
    strides = tuple(value.stride() for value in blanks)
    key = module.code, signature(blanks), strides, torch.get_num_threads(), scan
    if key not in _kernels:
        cut_out_loops(module)
        _kernels[key] = compile_scan(module, blanks, scan)
        if len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    return Compiled(_kernels[key], scan, constants, invariants, uses_generator)


def _blanks(forms: tuple[Any, ...]) -> list[Tensor]:
    return [torch.empty(size, dtype=dtype, device=device) for size, dtype, device in forms]


def _lift_constants(module: fx.GraphModule, device: torch.device) -> list[Tensor]:
    """Turn constant tensors and float operands into inputs, and return their values."""
    graph = module.graph
    numbers: list[float] = []
    tensors: list[Tensor] = []

    def new_input() -> fx.Node:
        with graph.inserting_after([n for n in graph.nodes if n.op == "placeholder"][-1]):
            return graph.placeholder(f"constant_{len(tensors)}")

    def number(value: float, dtype: torch.dtype) -> fx.Node:
        numbers.append(value)
        picked = graph.call_function(aten.select.int, (table, 0, len(numbers) - 1))
        return graph.call_function(aten._to_copy.default, (picked,), {"dtype": dtype})

    graph.eliminate_dead_code()  # what only the invariants needed
    table = new_input()
    for node in list(graph.nodes):
        result, node.meta = node.meta.get("val"), {}  # Inductor would trust the stale shapes
        liftable = isinstance(result, Tensor) and result.dtype in (torch.float32, torch.float64)
        if node.op == "get_attr":
            tensors.append(copies([getattr(module, node.target)])[0])  # it may be NumPy's memory
            node.replace_all_uses_with(new_input())
        elif node.target is aten.lift_fresh_copy.default:
            node.target = aten.clone.default
        elif node.target in _ARITHMETIC and liftable and result.device == device:
            with graph.inserting_before(node):
                operands = (number(x, result.dtype) if type(x) is float else x for x in node.args)
                node.args = tuple(operands)
    graph.eliminate_dead_code()
    module._buffers.clear()  # Inductor would take the old constants for further inputs
    graph.set_codegen(fx.graph.CodeGen())
    module.recompile()
    return [torch.tensor([*numbers, 0.0], dtype=torch.float64, device=device), *tensors]
