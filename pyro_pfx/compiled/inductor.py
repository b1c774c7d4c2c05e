"""Compiles a graph with Inductor. On the CPU, the C++ in ``cpp/`` is built around its output."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor, fx
from torch._subclasses.fake_tensor import FakeTensorMode

from .operators import teach_inductor
from .scan import Kernel, Scan
from .tuning import tune

_HEADERS = ("tensor.h", "buffers.h", "selection.h", "elementary.h", "masks.h", "scan.h")
_ENTRY = "void inductor_entry_impl("
_ALLOCATE = "aoti_torch_empty_strided"  # a macro in scan.h, which brackets evade
_OPTIONS = {"fallback_random": True, "size_asserts": False}
_CPU_OPTIONS = {
    "cpp_wrapper": True,
    "cpp_wrapper_build_separate": False,
    "cpp.enable_tiling_heuristics": False,  # they take strided reads for a reason not to vectorise
    "cpp.min_chunk_size": 2048,  # elements for each thread; fewer do not repay waking it
}
_LOOP_OPTIONS = {"unroll_reductions_threshold": 2}  # or each component's code is written out


def compile_scan(module: fx.GraphModule, examples: list[Tensor], scan: Scan) -> Kernel:
    """The scan of the step in ``module``. Needs a C++ compiler, or Triton for a GPU."""
    on_cpu = examples[0].is_cpu
    counts = len(examples), len(module.graph.output_node().args[0])  # type: ignore[arg-type]
    options = _OPTIONS | (_CPU_OPTIONS if on_cpu else {})
    if on_cpu and any(module.children()):
        options |= _LOOP_OPTIONS
    with _extending_sources() if on_cpu else nullcontext():
        kernel = _compile(module, examples, options)
    if not on_cpu:
        return scan.of_step(kernel)
    if not isinstance(kernel.__globals__.get("inductor_entry"), _Extended):
        raise RuntimeError(f"torch {torch.__version__} loads compiled code in an unknown way")
    header = torch.tensor([*scan, *counts], dtype=torch.int64, device="cpu")
    return lambda inputs: kernel([header, *inputs])


def _compile(module: fx.GraphModule, examples: list[Tensor], options: dict[str, Any]) -> Any:
    from torch._guards import TracingContext, tracing
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    teach_inductor()
    inner: list[Any] = []

    def remember(graph: fx.GraphModule, inputs: Any, **settings: Any) -> Any:
        if examples[0].is_cpu:
            tune(graph)
        inner.append((compile_fx_inner(graph, inputs, **settings), len(inputs)))
        return inner[-1][0]

    uncached = torch._functorch.config.patch(enable_autograd_cache=False)
    # Inductor keeps its cache on disk only for graphs that come with a shape environment.
    context = TracingContext(
        FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True, static_shapes=True)
    )
    with _quietly(), torch.no_grad(), uncached, tracing(context):
        compile_fx(
            module, examples, inner_compile=remember, config_patches=options, ignore_shape_env=True
        )
    # The outer wrappers cost more than a small step does, and a pure graph needs none of them.
    if len(inner) != 1 or inner[0][1] != len(examples) or inner[0][0].mutated_inputs:
        raise RuntimeError("the graph changes its inputs")
    return inner[0][0].current_callable


@contextmanager
def _quietly() -> Iterator[None]:
    """Inductor warns of its own internals, about which a user can do nothing."""
    logger = logging.getLogger("torch._inductor.ir")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


class _Extended:
    """Marks an entry point that runs a scan. Calling another as one would corrupt memory."""

    def __init__(self, entry: Any) -> None:
        self._entry = entry

    def __call__(self, handles: Any) -> Any:
        return self._entry(handles)


@contextmanager
def _extending_sources() -> Iterator[None]:
    """Inductor has no hook between writing C++ and building it, so its loader is wrapped."""
    from unittest.mock import patch

    from torch._inductor.codecache import CppWrapperCodeCache

    load, thread = CppWrapperCodeCache.load_pybinding, threading.get_ident()

    def load_extended(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return load(*args, **kwargs)
        return _Extended(load(*args, **kwargs | {"main_code": _extend(kwargs["main_code"])}))

    with patch.object(CppWrapperCodeCache, "load_pybinding", load_extended):
        yield


def _extend(source: str) -> str:
    if source.count(_ENTRY) != 1:
        raise RuntimeError(f"torch {torch.__version__} writes C++ in an unknown form")
    source = re.sub(r"\b(tmp\d+)\.(log|exp|exp2)\(\)", r"pfx::\2(\1)", source)
    source = re.sub(r"\b(tmp\d+)\.store\(", r"pfx::store(\1, ", source)
    source = re.sub(r"(at::vec::VecMask<float,1>)::from\(", r"pfx::mask_from<\1>(", source)
    parts = [
        "#include <torch/csrc/inductor/cpp_wrapper/cpu.h>",
        "#include <torch/csrc/inductor/cpp_prefix.h>",
        *((files(__package__) / "cpp" / name).read_text("utf-8") for name in _HEADERS),
        _mend_loops(source).replace(_ENTRY, "void take_step("),
    ]
    return "\n".join(parts)


def _mend_loops(source: str) -> str:
    # Inductor frees a view that a loop reads at each use, and so more than once.
    for name in set(re.findall(r"assign_tensors_out\(RAIIAtenTensorHandle\((tmp_\w+)\)", source)):
        source = source.replace(f"RAIIAtenTensorHandle({name})", name)
        source = source.replace(
            f"&{name}));", f"&{name})); RAIIAtenTensorHandle own_{name}({name});"
        )
    # A turn reads what the last one wrote, so it cannot be given the same buffers.
    straight, mark, rest = source.partition("while (")
    return straight + mark + rest.replace(f"{_ALLOCATE}(", f"({_ALLOCATE})(")
