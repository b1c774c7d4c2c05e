"""The normal distribution in half of torch's operations. Most sites of most models are normal."""

import math
from typing import Any

import torch
from pyro.distributions import Independent, Normal
from torch import Tensor

from ..core.tensors import unexpanded

# Exact types, since a subclass may draw or weigh in its own way.
_NORMAL = frozenset({Normal, torch.distributions.Normal})
_INDEPENDENT = frozenset({Independent, torch.distributions.Independent})
_LOG_PEAK = -0.5 * math.log(2 * math.pi)


def is_normal(fn: Any) -> bool:
    return type(fn) in _NORMAL


def as_normal(fn: Any) -> Normal | None:
    """The plain normal that ``fn`` is, with or without ``to_event``, or else None."""
    if type(fn) in _INDEPENDENT:
        fn = fn.base_dist
    return fn if type(fn) in _NORMAL else None


def draw(fn: Normal) -> Tensor:
    """As ``fn.rsample()``."""
    return torch.addcmul(fn.loc, fn.loc.new_empty(fn.loc.shape).normal_(), fn.scale)


def log_density(fn: Normal, value: Tensor) -> Tensor:
    """As ``fn.log_prob(value)``. It is NaN where the scale is not positive, with no check."""
    scale = fn.scale if fn.scale.requires_grad else unexpanded(fn.scale)
    standard = (value - fn.loc) / scale
    peak = torch.rsub(scale.log(), _LOG_PEAK)
    return torch.addcmul(peak, standard, standard, value=-0.5)
