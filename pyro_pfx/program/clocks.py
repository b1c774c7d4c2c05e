"""Keeps the digits of clocks and coordinates that lie far from zero.

Float32 resolves a Unix time to two minutes. Such data stay in float64 instead of taking the
model's precision, and a warning says if they are rounded all the same.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# A value with no neighbours to compare with counts as far from zero from here on.
FAR_SCALAR, FAR_START, FAR = 2**10, 2**14, 2**20
ADVICE = "subtract an offset from it, or build the model in float64"
_EXACT_WHOLE = 2**24
_SCALINGS = frozenset({"mul", "rmul", "div", "truediv", "true_divide", "to", "double", "getitem"})


def rounded(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype == torch.float64 else value


def is_far(value: Tensor, limit: float) -> bool:
    """Whether ``value`` is beyond ``limit``, and is not a whole number that float32 holds."""
    if value.is_meta or (value.numel() == 1 and not abs(value.item()) >= limit):
        return False
    size = value.detach().abs()
    if not (size >= limit).any():
        return False
    is_awkward = (size % 1 > 0) | (size > _EXACT_WHOLE)
    return bool(((size >= limit) & (size < math.inf) & is_awkward).any())


def is_delicate(rows: Tensor, dtype: torch.dtype) -> bool:
    """Whether ``dtype`` would blur what sets the rows of a series apart."""
    if not is_far(rows, 8):
        return False
    still = (rows == rows[:1]).all(0)
    # A scalar in float64 leaves the model in its own precision, and a vector does not.
    tolerance = 1e-3 if rows.dim() == 1 else 1e-2
    return _is_blurred(rows, dtype, 8, tolerance) or is_far(rows[0][still], FAR)


def is_lost(rows: Tensor, dtype: torch.dtype) -> bool:
    """Whether that blur would be plain to see, in a series that is far from zero."""
    is_suspect = rows.dtype != torch.bool and not rows.is_complex() and is_far(rows, FAR_SCALAR)
    return is_suspect and _is_blurred(rows, dtype, FAR_SCALAR, 1e-2)


def _is_blurred(rows: Tensor, dtype: torch.dtype, limit: float, tolerance: float) -> bool:
    """Whether changes are under ``1 / tolerance`` gaps between floats: most, or any of a clock."""
    values = rows.detach().double().cpu().numpy()
    with np.errstate(invalid="ignore"):
        size, change = np.abs(values[1:]), np.diff(values, axis=0)
        moves, gap = np.abs(change) > 0, size * (torch.finfo(dtype).eps / 2)
        blurred = moves & (size >= limit) & (gap > tolerance * np.abs(change))
        is_clock = ~(change < 0).any(0)
    return bool((blurred.sum(0) > np.where(is_clock, 0, moves.sum(0) / 2)).any())


class Rounding(TorchFunctionMode):
    """Watches whether the model's own arithmetic takes given values down to ``dtype``."""

    def __init__(self, watched: list[Tensor], dtype: torch.dtype) -> None:
        super().__init__()
        self._watched, self._dtype, self.happened = list(watched), dtype, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_")
        is_read = any(given is value for given in args for value in self._watched)
        if is_read and isinstance(result, Tensor) and "like" not in name and "new" not in name:
            self.happened |= result.dtype == self._dtype
            if name in _SCALINGS:  # as delicate as what it came from
                self._watched.append(result)
        return result
