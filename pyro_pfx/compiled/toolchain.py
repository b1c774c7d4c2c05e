"""Builds C++ with Inductor's compiler and cache, while Python goes on with other work."""

import contextvars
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


def start_building(source: str, *flags: str, precompiled: str | None = None) -> Library:
    """Wait for it within :func:`configured`. ``flags`` are for GCC and Clang.

    ``precompiled`` repeats includes of ``source``, which are then read once for all builds. That
    takes as long as reading them three times.
    """
    source = f"#define PFX_EXPORT {_EXPORT}\n{source}"
    options = () if sys.platform == "win32" else ("-g0", *flags)
    builder = ThreadPoolExecutor(1)
    try:
        build = functools.partial(_cache(precompiled).load, source, extra_flags=options)
        return builder.submit(contextvars.copy_context().run, build).result  # with torch's settings
    finally:
        builder.shutdown(wait=False)


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _cache(precompiled: str | None) -> Any:
    from torch._inductor.codecache import CppCodeCache, write

    header = precompiled and write(precompiled, "h")[1]
    members = {
        "cpp_compile_command_flags": {"include_pytorch": True, "shared": True},
        "_get_uncompiled_header": classmethod(lambda *_: header),
    }
    return type("Libraries", (CppCodeCache,), members)


@contextmanager
def configured() -> Iterator[None]:
    """Inductor would spend ten seconds on trial programs, to learn what the processor can do."""
    from torch._inductor import cpu_vec_isa

    with ExitStack() as stack:
        if known := _instruction_sets():
            stack.enter_context(patch.object(cpu_vec_isa, "valid_vec_isa_list", lambda: known))
        # Its cache would hand C++ that was written for one width of vector to another.
        settings: Any = torch.compiler.config
        tag = f"{settings.cache_key_tag} {cpu_vec_isa.pick_vec_isa()}"
        stack.enter_context(settings.patch(cache_key_tag=tag))
        yield


@functools.cache
def _instruction_sets() -> list[Any]:
    """Those that torch itself runs on."""
    from torch._inductor.cpu_vec_isa import VecAVX2, VecAVX512

    by_name: dict[str, Any] = {"AVX512": [VecAVX512, VecAVX2], "AVX2": [VecAVX2]}
    kinds = by_name.get(torch.backends.cpu.get_cpu_capability(), [])
    trusted = {"__bool__": lambda self: True}
    return [type(kind.__name__, (kind,), trusted)() for kind in kinds if sys.platform == "linux"]
