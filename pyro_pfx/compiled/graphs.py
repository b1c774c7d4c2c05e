"""From a Python function on tensors to machine code."""

import functools
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from .counter_random import teach_inductor
from .inner_loop import InnerLoop

aten = torch.ops.aten

# Takes a list of tensors, which it may empty, and returns tensors.
Kernel = Callable[[list[Tensor]], Sequence[Tensor]]

_ARITHMETIC = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor)
_KEPT = 64
_kernels: OrderedDict[Any, tuple[Kernel, InnerLoop | None]] = OrderedDict()


class Compiled(NamedTuple):
    """Call ``kernel([*inputs, *constants])``, or have ``loop`` call it if there is one."""

    kernel: Kernel
    constants: list[Tensor]
    uses_generator: bool
    loop: InnerLoop | None


def signature(tensors: Sequence[Tensor]) -> tuple[Any, ...]:
    return tuple((value.shape, value.dtype, value.device) for value in tensors)


def trace(function: Callable[..., list[Tensor]], examples: Sequence[Tensor]) -> fx.GraphModule:
    """Run ``function`` on tensors without data, so that any branch on data raises."""
    with FakeTensorMode(allow_non_fake_inputs=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the true ones were given when the step was rehearsed
        blanks = [
            torch.empty(size, dtype=dtype, device=at) for size, dtype, at in signature(examples)
        ]
        module = make_fx(lambda *inputs: function(*inputs))(*blanks)
    module.graph.eliminate_dead_code()
    return module


def captures_tensors(module: fx.GraphModule) -> bool:
    """Whether the trace holds a tensor from before it, and not only ones made from literals."""
    constants = (node for node in module.graph.nodes if node.op == "get_attr")
    return any(
        user.target is not aten.lift_fresh_copy.default for n in constants for user in n.users
    )


def build(
    module: fx.GraphModule, examples: Sequence[Tensor], loop: InnerLoop | None = None
) -> Compiled:
    """Compile a trace, unless one that differs only in its constants has been compiled."""
    constants = _lift_constants(module, examples[0].device)
    tags = (getattr(node.target, "tags", ()) for node in module.graph.nodes)
    uses_generator = any(torch.Tag.nondeterministic_seeded in of_node for of_node in tags)
    loop = None if uses_generator else loop  # the generator is seeded from Python for each step
    inputs = [value.detach().contiguous() for value in (*examples, *constants)]
    key = module.code, signature(inputs), torch.get_num_threads(), loop
    if key not in _kernels:
        _kernels[key] = _compile_with_or_without(loop, module, inputs)
        if len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    kernel, loop = _kernels[key]
    return Compiled(kernel, constants, uses_generator, loop)


def _compile_with_or_without(
    loop: InnerLoop | None, module: fx.GraphModule, inputs: list[Tensor]
) -> tuple[Kernel, InnerLoop | None]:
    if loop:
        with suppress(Exception):  # torch 2.9 cannot compile the loop; other faults recur below
            return compile_graph(*loop.wrap(module, inputs)), loop
    return compile_graph(module, inputs), None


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

    table = new_input()
    for node in list(graph.nodes):
        result, node.meta = node.meta.get("val"), {}  # Inductor would trust the stale shapes
        liftable = isinstance(result, Tensor) and result.dtype in (torch.float32, torch.float64)
        if node.op == "get_attr":
            tensors.append(getattr(module, node.target).contiguous())
            node.replace_all_uses_with(new_input())
        elif node.target is aten.lift_fresh_copy.default:
            node.target = aten.clone.default
        elif node.target in _ARITHMETIC and liftable and result.device == device:
            with graph.inserting_before(node):
                operands = (number(x, result.dtype) if type(x) is float else x for x in node.args)
                node.args = tuple(operands)
    graph.eliminate_dead_code()
    graph.set_codegen(fx.graph.CodeGen())
    module.recompile()
    return [torch.tensor([*numbers, 0.0], dtype=torch.float64, device=device), *tensors]


def compile_graph(module: fx.GraphModule, inputs: list[Tensor]) -> Kernel:
    """Compile with Inductor, which needs a C++ compiler."""
    from torch._guards import TracingContext, tracing
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    teach_inductor()
    inner: list[Any] = []

    def remember(graph: fx.GraphModule, examples: Any, **options: Any) -> Any:
        inner.append((compile_fx_inner(graph, examples, **options), len(examples)))
        return inner[-1][0]

    options = {"cpp_wrapper": inputs[0].is_cpu, "fallback_random": True, "size_asserts": False}
    uncached = torch._functorch.config.patch(enable_autograd_cache=False)
    # Inductor keeps its cache on disk only for graphs that come with a shape environment.
    context = TracingContext(
        FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True, static_shapes=True)
    )
    with warnings.catch_warnings(), torch.no_grad(), uncached, tracing(context):
        warnings.simplefilter("ignore")  # about torch's own internals
        outer: Any = compile_fx(module, inputs, inner_compile=remember, config_patches=options)
    # The outer wrappers cost more than a small step does, and a pure graph needs none of them.
    if len(inner) == 1 and inner[0][1] == len(inputs) and not inner[0][0].mutated_inputs:
        return inner[0][0].current_callable
    return functools.partial(_unpacked, outer)


def _unpacked(function: Any, inputs: list[Tensor]) -> Sequence[Tensor]:
    return function(*inputs)
