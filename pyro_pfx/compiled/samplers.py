"""The samplers in ``cpp/samplers/`` as an operator, which a trace holds and torch can run too."""

import ctypes
import functools
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import unexpanded
from .toolchain import Library, configured, headers, start_building

KERNEL = "aoti_torch_pfx_draw"  # in cpp/piece.h

_HEADERS = ("lanes", "block", "counts", "continuous", "draw")
_FLAGS = ("-ffp-contract=fast", "-fno-math-errno")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p)


class Family(IntEnum):
    """As in cpp/request.h."""

    BINOMIAL, POISSON, GAMMA, LOG_GAMMA, VON_MISES, CATEGORICAL = range(6)


class _Operand(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("size", ctypes.c_int64), ("is_double", ctypes.c_int64))


class _Request(ctypes.Structure):
    _fields_ = (
        ("family", ctypes.c_int64),
        ("key", ctypes.c_void_p),
        ("rows", ctypes.c_int64),
        ("result", _Operand),
        ("parameters", _Operand * 2),
    )


@functools.cache
def library() -> Library:
    return start_building(headers("request", *(f"samplers/{name}" for name in _HEADERS)), *_FLAGS)


@functools.cache
def entry_point() -> Any:
    try:
        with configured():
            return _ENTRY(("pfx_draw", library()()))
    except Exception:
        library.cache_clear()  # a compiler may yet be installed
        raise


def draw(family: Family, key: Tensor, dtype: torch.dtype, *parameters: Tensor) -> Tensor:
    """One draw for each element of the broadcast parameters. ``key`` is two int32 words."""
    shape = torch.broadcast_shapes(*(value.shape for value in parameters))
    compact = (unexpanded(value) for value in parameters)
    given = [value if value.numel() == 1 else value.expand(shape) for value in compact]
    return torch.ops.pyro_pfx.draw(int(family), key, given, shape, dtype)


def draw_categories(key: Tensor, weights: Tensor, count: int) -> Tensor:
    """As ``torch.multinomial`` with replacement."""
    rows = weights.reshape(-1, weights.shape[-1])
    shape = (len(rows), count)
    chosen = torch.ops.pyro_pfx.draw(int(Family.CATEGORICAL), key, [rows], shape, torch.int64)
    return chosen.view(*weights.shape[:-1], count)


def blank(family: int, key: Tensor, given: Any, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return key.new_empty(shape, dtype=dtype)


def run(family: int, key: Tensor, given: list[Tensor], *form: Any) -> Tensor:
    result, key = blank(family, key, given, *form), key.contiguous()
    tensors = [result, *(value.contiguous() for value in given)]
    first, *others = (_Operand(x.data_ptr(), x.numel(), x.dtype == torch.float64) for x in tensors)
    rows = len(result) if result.dim() else 1
    request = _Request(family, key.data_ptr(), rows, first, tuple(others))
    if not entry_point()(ctypes.byref(request)):
        raise RuntimeError("invalid probabilities in a draw")
    return result
