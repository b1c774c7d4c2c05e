"""From a Python function on tensors to machine code."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from ..core.progress import announce, stopwatch
from .counter_random import is_random
from .inductor import compile_scan
from .invariants import Invariants, hoist
from .pieces import cut
from .routine import Piece
from .scan import Kernel, Scan

aten = torch.ops.aten

_KEPT = 64
_kernels: OrderedDict[Any, Kernel] = OrderedDict()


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
            inputs = inputs + self.invariants(*self.scan.split(inputs)[2])
        return inputs + self.constants


def signature(tensors: Sequence[Tensor]) -> tuple[Any, ...]:
    return tuple((value.shape, value.dtype, value.device) for value in tensors)


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Contiguous, as a scan needs its outputs. The compiler drops a copy that changes nothing."""
    return [value.clone(memory_format=torch.contiguous_format) for value in tensors]


def trace(function: Callable[..., list[Tensor]], forms: tuple[Any, ...]) -> fx.GraphModule:
    """Run ``function`` on tensors without data, so that any branch on data raises."""
    announce("tracing the step")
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


def build(module: fx.GraphModule, scan: Scan) -> Compiled:
    """Compile a trace, unless one that differs only in its constants has been compiled."""
    varying = scan.carried + scan.columns
    invariants = hoist(module, varying)
    constants = _lift_tensors(module)
    uses_generator = any(map(is_random, module.graph.nodes))
    routine, pieces, tables = cut(module.graph, varying)
    key = routine, tuple(map(_identity, pieces)), torch.get_num_threads(), scan
    if key not in _kernels:
        with stopwatch("compiling"):
            _kernels[key] = compile_scan(routine, pieces, scan)
        if len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    return Compiled(_kernels[key], scan, constants + tables, invariants, uses_generator)


def _identity(piece: Piece) -> tuple[Any, ...]:
    return piece.module.code, signature(piece.blanks), tuple(map(Tensor.stride, piece.blanks))


def _blanks(forms: tuple[Any, ...]) -> list[Tensor]:
    return [torch.empty(size, dtype=dtype, device=device) for size, dtype, device in forms]


def _lift_tensors(module: fx.GraphModule) -> list[Tensor]:
    """Turn constant tensors into last inputs, and return their values."""
    graph, tensors = module.graph, []
    graph.eliminate_dead_code()  # what only the invariants needed
    last = graph.find_nodes(op="placeholder")[-1]
    for node in list(graph.nodes):
        if node.op == "get_attr":
            tensors.append(copies([getattr(module, node.target)])[0])  # it may be NumPy's memory
            with graph.inserting_after(last):
                last = graph.placeholder(f"constant_{len(tensors)}")
            last.meta["val"] = tensors[-1]
            node.replace_all_uses_with(last)
            graph.erase_node(node)
        elif node.target is aten.lift_fresh_copy.default:
            node.target = aten.clone.default
    return tensors
