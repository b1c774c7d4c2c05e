"""Tensor helpers for values laid out as ``(particles, batch, ...)``."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def is_readable(value: Tensor) -> bool:
    """Whether Python can branch on ``value`` without stalling a device or breaking a trace."""
    return type(value) is Tensor and value.is_cpu


def may_hold(mask: Tensor) -> bool:
    """False only if it is free to see that no element is true. Guards optional work."""
    return not is_readable(mask) or bool(mask.any())


def holds(mask: Tensor) -> bool:
    """Whether any element is true, waiting for the device. Tensors without data hold nothing."""
    return type(mask) is Tensor and not mask.is_meta and bool(mask.any())


def may_be_nonfinite(value: Tensor) -> bool:
    """False only if it is free to see that every element is finite."""
    if not is_readable(value):
        return True
    return not math.isfinite((value if value.numel() == 1 else value.sum()).item())


def align(leading: Tensor, value: Tensor) -> Tensor:
    """Append unit dimensions to ``leading`` so that it broadcasts with ``value`` from the left."""
    missing = value.dim() - leading.dim()
    return leading.reshape(leading.shape + (1,) * missing) if missing else leading


def gather(value: Tensor, index: Tensor) -> Tensor:
    """``value[index[m, b], b]``: the particles that ``index`` names in each filter of a batch."""
    rows = value.flatten(0, 1).index_select(0, flat_index(index))
    return rows.view(index.shape + value.shape[2:])


def flat_index(index: Tensor) -> Tensor:
    """``index`` for tensors whose particle and batch dimensions are merged, which is faster."""
    batch = index.shape[1]
    if batch > 1:
        index = torch.arange(batch, device=index.device).add(index, alpha=batch)
    return index.reshape(-1)


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``torch.where`` with a ``(particles, batch)`` mask."""
    return torch.where(align(mask, chosen), chosen, other)


def own_index(like: Tensor) -> Tensor:
    """The ``(particles, batch)`` index under which every particle stays where it is."""
    return torch.arange(like.shape[0], device=like.device).unsqueeze(1).expand(like.shape[:2])


def as_rows(value: Tensor) -> Tensor:
    """``(particles, batch, ...)`` as ``(particles, batch, components)``."""
    return value.reshape(*value.shape[:2], math.prod(value.shape[2:]))


def map_nested(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply ``function`` to the matching tensors of nested dictionaries."""
    if isinstance(first, dict):
        return {
            key: map_nested(function, value, *(other[key] for other in others))
            for key, value in first.items()
        }
    return function(first, *others)
