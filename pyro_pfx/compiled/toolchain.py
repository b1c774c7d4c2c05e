"""Builds C++ with Inductor's compiler and cache, while Python goes on with other work."""

import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from typing import Any
from unittest.mock import patch

import torch

Library = Callable[[], ctypes.CDLL]  # waits until it has been built

_EXPORT = 'extern "C" __declspec(dllexport)' if sys.platform == "win32" else 'extern "C"'


def headers(*names: str) -> str:
    folder = files(__package__) / "cpp"
    return "\n".join((folder / f"{name}.h").read_text("utf-8") for name in names)


def start_building(source: str, *flags: str) -> Library:
    """``flags`` are for GCC and Clang."""
    source = f"#define PFX_EXPORT {_EXPORT}\n{source}"
    options = () if sys.platform == "win32" else ("-g0", *flags)
    builder = ThreadPoolExecutor(1)
    try:
        with configured():
            return _cache().load_async(source, submit_fn=builder.submit, extra_flags=options)
    finally:
        builder.shutdown(wait=False)


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _cache() -> Any:
    from torch._inductor.codecache import CppCodeCache

    flags = {"include_pytorch": True, "shared": True}
    return type("Libraries", (CppCodeCache,), {"cpp_compile_command_flags": flags})


@contextmanager
def configured() -> Iterator[None]:
    """Inductor would spend ten seconds on trial programs, to learn what the processor can do."""
    from torch._inductor import cpu_vec_isa

    with ExitStack() as stack:
        if known := _instruction_sets():
            stack.enter_context(patch.object(cpu_vec_isa, "valid_vec_isa_list", lambda: known))
        yield


@functools.cache
def _instruction_sets() -> list[Any]:
    """Those that torch itself runs on."""
    from torch._inductor.cpu_vec_isa import VecAVX2, VecAVX512

    by_name: dict[str, Any] = {"AVX512": [VecAVX512, VecAVX2], "AVX2": [VecAVX2]}
    kinds = by_name.get(torch.backends.cpu.get_cpu_capability(), [])
    trusted = {"__bool__": lambda self: True}
    return [type(kind.__name__, (kind,), trusted)() for kind in kinds if sys.platform == "linux"]
