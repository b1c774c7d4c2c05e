"""Brings a model's parameters to one precision and device."""

from typing import Any

import torch
from torch import Tensor

Device = torch.device | str | None
Scalar = float | Tensor


def as_tensors(*values: Any, dtype: torch.dtype | None, device: Device) -> list[Tensor]:
    """Unless told otherwise, follow the widest tensor among the values."""
    given = [value for value in values if isinstance(value, Tensor) and value.is_floating_point()]
    like = max(given, key=Tensor.element_size, default=None)
    dtype = dtype or (torch.get_default_dtype() if like is None else like.dtype)
    device = device or (None if like is None else like.device)
    return [torch.as_tensor(value, dtype=dtype, device=device) for value in values]
