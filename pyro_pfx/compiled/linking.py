"""Builds the C++ that Inductor writes for each piece, and joins it to the scan in ``cpp/``."""

import ctypes
import re
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from . import samplers
from .routine import Routine
from .scan import Kernel, Scan
from .toolchain import Library, address, headers, start_building

_INCLUDES = ("torch/csrc/inductor/cpp_wrapper/cpu.h", "torch/csrc/inductor/cpp_prefix.h")
_INCLUDE = re.compile(r"^#include <(.*)>$", re.MULTILINE)
_ENTRY = "void inductor_entry_impl("
_LINES = 3000  # of one library, whose headers take as long to read as these take to build
_SCAN = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object)

_HEADERS = ("tensor", "buffers", "selection", "ordering", "elementary", "masks", "request", "piece")


class Linker:
    """Takes the pieces in turn, and builds the earlier ones while the later ones are written."""

    def __init__(self, is_large: bool) -> None:
        self._runtime = start_building(headers("tensor", "buffers", "registers", "scan"))
        self._precompiled = _including(_INCLUDES) if is_large else None
        if is_large:
            start_building("", precompiled=self._precompiled)
        self._waiting: dict[int, str] = {}
        self._started: list[tuple[list[int], Library]] = []
        self._drawing: list[Library] = []

    def add(self, number: int, source: str) -> None:
        self._waiting[number] = source
        if sum(text.count("\n") for text in self._waiting.values()) > _LINES:
            self._start()

    def finish(self, routine: Routine, scan: Scan) -> Kernel:
        if self._waiting:
            self._start()
        for library in self._drawing:
            library().pfx_draw_with(samplers.entry_point())
        entries = {
            number: address(getattr(library(), f"pfx_piece{at}"))
            for numbers, library in self._started
            for at, number in enumerate(numbers)
        }
        words = [*scan, *routine.encoded(entries)]
        program = (ctypes.c_int64 * len(words))(*words)
        run = _SCAN(("pfx_scan", self._runtime()))
        handles: Any = torch._C._aoti

        def kernel(inputs: list[Tensor]) -> list[Tensor]:
            results = run(program, handles.unsafe_alloc_void_ptrs_from_tensors(inputs))
            return handles.alloc_tensors_by_stealing_from_void_ptrs(results)

        return kernel

    def _start(self) -> None:
        sources = list(self._waiting.values())
        together = "\n".join(sources)
        parts = [
            _including([*_INCLUDES, *_INCLUDE.findall(together)]),
            headers(*_HEADERS),
            *(_adapted(text, at) for at, text in enumerate(sources)),
        ]
        library = start_building("\n".join(parts), precompiled=self._precompiled)
        self._started.append((list(self._waiting), library))
        if samplers.KERNEL in together:
            samplers.library()
            self._drawing.append(library)
        self._waiting = {}


def _including(names: Iterable[str]) -> str:
    return "".join(f"#include <{name}>\n" for name in dict.fromkeys(names))


def _adapted(source: str, number: int) -> str:
    if source.count(_ENTRY) != 1:
        raise RuntimeError(f"torch {torch.__version__} writes C++ in an unknown form")
    source = _INCLUDE.sub("", source).replace('extern "C" ', "")
    # Inductor writes these two in forms that lose a small argument, such as a chance of infection.
    source = re.sub(r"\b(tmp\d+)\.exp\(\) - decltype\(\1\)\(1\)", r"pfx::expm1(\1)", source)
    source = re.sub(
        r"decltype\((tmp\d+)\)\(0\.5\) \* \(\(decltype.*\.log\(\)", r"\1.atanh()", source
    )
    source = re.sub(r"\b(tmp\d+)\.(log|exp|exp2|expm1)\(\)", r"pfx::\2(\1)", source)
    source = re.sub(r"\b(tmp\d+)\.store\(", r"pfx::store(\1, ", source)
    source = re.sub(r"(at::vec::VecMask<float,1>)::from\(", r"pfx::mask_from<\1>(", source)
    source = source.replace(_ENTRY, f"PFX_PIECE void pfx_piece{number}(pfx::Buffers& pfx_buffers,")
    return f"namespace piece{number} {{\n{source}\n}}"
