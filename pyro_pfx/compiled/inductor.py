"""Compiles the pieces of a routine with Inductor, and joins them into a scan."""

import functools
import gc
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import fx
from torch._subclasses.fake_tensor import FakeTensorMode

from ..core.progress import announce
from .linking import Linker
from .operators import teach_inductor
from .routine import Piece, Routine
from .scan import Kernel, Scan
from .toolchain import configured
from .tuning import tune

_OPTIONS = {"fallback_random": True, "size_asserts": False}
_CPU_OPTIONS = {
    "cpp_wrapper": True,
    "cpp_wrapper_build_separate": False,
    "cpp.enable_tiling_heuristics": False,  # they take strided reads for a reason not to vectorise
    "cpp.min_chunk_size": 2048,  # elements for each thread; fewer do not repay waking it
}
_LOOP_OPTIONS = {"unroll_reductions_threshold": 2}  # or each component's code is written out
_LARGE = 1800  # operations, beyond which some speed is given up for a shorter build


class _Source(NamedTuple):
    """Stands in for a piece's machine code, which is built later with that of the others."""

    text: str


def compile_scan(routine: Routine, pieces: list[Piece], scan: Scan) -> Kernel:
    """Needs a C++ compiler, or Triton for a GPU."""
    if not pieces[0].blanks[-1].is_cpu:
        return scan.of_step(routine.in_python([_compile(piece, _OPTIONS) for piece in pieces]))
    sizes = [len(piece.module.graph.nodes) for piece in pieces]
    is_large = sum(sizes) > _LARGE
    # Vectorising the last few elements of each loop takes a fifth of the time.
    options = _OPTIONS | _CPU_OPTIONS | {"cpp.enable_loop_tail_vec": not is_large}
    with configured(), _without_waste():
        linker = Linker(is_large)
        for done, number in enumerate(sorted(range(len(pieces)), key=lambda at: -sizes[at])):
            announce(f"writing C++, part {done + 1} of {len(pieces)}")
            linker.add(number, _source_of(pieces[number], options))
        announce("building it")
        return linker.finish(routine, scan)


def _source_of(piece: Piece, options: dict[str, Any]) -> str:
    """Inductor has no hook between writing C++ and building it, so its loader is replaced."""
    from torch._inductor.codecache import CppWrapperCodeCache

    load, thread = CppWrapperCodeCache.load_pybinding, threading.get_ident()

    def keep(*args: Any, **kwargs: Any) -> Any:
        is_ours = threading.get_ident() == thread
        return _Source(kwargs["main_code"]) if is_ours else load(*args, **kwargs)

    options = options | (_LOOP_OPTIONS if piece.in_loop else {})
    with patch.object(CppWrapperCodeCache, "load_pybinding", keep):
        source = _compile(piece, options).__globals__.get("inductor_entry")
    if not isinstance(source, _Source):
        raise RuntimeError(f"torch {torch.__version__} loads compiled code in an unknown way")
    return source.text


def _compile(piece: Piece, options: dict[str, Any]) -> Any:
    from torch._guards import TracingContext, tracing
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    teach_inductor()
    module, blanks, in_loop = piece
    inner: list[Any] = []

    def remember(graph: fx.GraphModule, inputs: Any, **settings: Any) -> Any:
        if "cpp_wrapper" in options:
            tune(graph, in_loop)
        inner.append((compile_fx_inner(graph, inputs, **settings), len(inputs)))
        return inner[-1][0]

    uncached = torch._functorch.config.patch(enable_autograd_cache=False)
    # Inductor keeps its cache on disk only for graphs that come with a shape environment.
    context = TracingContext(
        FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True, static_shapes=True)
    )
    with _quietly(), torch.no_grad(), uncached, tracing(context):
        compile_fx(
            module, blanks, inner_compile=remember, config_patches=options, ignore_shape_env=True
        )
    # The outer wrappers cost more than a small step does, and a pure graph needs none of them.
    if len(inner) != 1 or inner[0][1] != len(blanks) or inner[0][0].mutated_inputs:
        raise RuntimeError("the graph changes its inputs")
    return inner[0][0].current_callable


@contextmanager
def _without_waste() -> Iterator[None]:
    """A fifth of Inductor's time would go on the garbage collector, and on remaking one object."""
    from torch._inductor.codegen import common

    with ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        if handler := getattr(common, "DtypePropagationOpsHandler", None):
            once = functools.cache(handler)
            stack.enter_context(patch.object(common, "DtypePropagationOpsHandler", once))
        yield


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
