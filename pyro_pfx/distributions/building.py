"""What the constructors of the public distributions share."""

import functools
from typing import Any

import torch
from torch import Tensor

Number = Tensor | float


def as_parameters(*values: Number) -> list[Tensor]:
    """Not broadcast, and all in the widest precision of the tensors among them."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    floats = [value.dtype for value in tensors if value.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floats or [torch.get_default_dtype()])
    device = max((value.device for value in tensors), key=lambda at: at.type != "cpu", default=None)
    return [torch.as_tensor(value, dtype=dtype, device=device) for value in values]


def checked_like(original: Any, new: Any) -> Any:
    """``new``, which was built without checks, with the original's setting for them."""
    vars(new).pop("_validate_args")
    vars(new).update({key: flag for key, flag in vars(original).items() if key == "_validate_args"})
    return new
