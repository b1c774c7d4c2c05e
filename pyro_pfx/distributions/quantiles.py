"""Draws as functions of given noise, which is uniform or standard normal."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families

from ..core.tensors import is_readable
from .parameters import first_float
from .supports import Distribution, core

# From a shape, and a tensor of the right precision and device; None if there is none to be had.
Noise = Callable[[torch.Size, Tensor], Tensor | None]
_Map = Callable[[Any, Tensor], Tensor]

# Giles, "Approximating the erfinv function": for single precision, near the centre and beyond it.
_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def normal_quantile(share: Tensor) -> Tensor:
    """As ``torch.special.ndtri``, which cannot be compiled."""
    if share.dtype != torch.float32 or is_readable(share):
        return math.sqrt(2) * (2 * share - 1).erfinv()
    depth = -(4 * share * (1 - share)).log()
    centre, tail = _series(_CENTRE, depth - 2.5), _series(_TAIL, depth.sqrt() - 3)
    return torch.where(depth < 5, centre, tail) * (2 * share - 1) * math.sqrt(2)


def _series(coefficients: tuple[float, ...], at: Tensor) -> Tensor:
    total = at * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * at + coefficient
    return total


def _multivariate(fn: Any, noise: Tensor) -> Tensor:
    return fn.loc + (fn.scale_tril * noise.unsqueeze(-2)).sum(-1)


def _category(fn: Any, share: Tensor) -> Tensor:
    """The last end is exactly 1, so that a category without a chance is never drawn."""
    ends = fn.probs.detach().cumsum(-1)
    return (ends[..., :-1] / ends[..., -1:] <= share.unsqueeze(-1)).sum(-1)


def _own(fn: Any, share: Tensor) -> Tensor:
    return fn.icdf(share)


# By the method that draws, since a subclass that has its own may mean something else.
_FROM_NORMAL: dict[Any, _Map] = {
    families.Normal.rsample: lambda fn, noise: torch.addcmul(fn.loc, fn.scale, noise),
    families.MultivariateNormal.rsample: _multivariate,
}
_WITH_ICDF = (families.Uniform, families.Exponential, families.Laplace, families.Cauchy)
_FROM_UNIFORM: dict[Any, _Map] = {
    families.Bernoulli.sample: lambda fn, share: (share < fn.probs).to(share.dtype),
    families.Categorical.sample: _category,
    **{kind.rsample: _own for kind in _WITH_ICDF},
}
_TRANSFORMED = (families.TransformedDistribution.rsample, families.TransformedDistribution.sample)


def from_normal(fn: Distribution, noise: Noise) -> Tensor | None:
    """A draw from ``fn`` by standard normal noise, or None if it is no transform of a normal."""
    return _drawn(fn, _FROM_NORMAL, noise)


def from_uniform(
    fn: Distribution, uniforms: Callable[[torch.Size, Tensor], Tensor]
) -> Tensor | None:
    """By numbers strictly between 0 and 1, or None without an inverse distribution function."""
    value = from_normal(fn, lambda shape, like: normal_quantile(uniforms(shape, like)))
    return _drawn(fn, _FROM_UNIFORM, uniforms) if value is None else value


def _drawn(fn: Distribution, maps: dict[Any, _Map], noise: Noise) -> Tensor | None:
    fn = core(fn)
    method = getattr(type(fn), "rsample" if fn.has_rsample else "sample", None)
    if method in _TRANSFORMED:
        value = _drawn(fn.base_dist, maps, noise)
        for transform in () if value is None else fn.transforms:
            value = transform(value)
    else:
        like = first_float(fn) if method in maps else None
        is_precise = like is not None and like.element_size() >= 4
        given = (
            noise(fn.batch_shape + fn.event_shape, like)
            if like is not None and is_precise
            else None
        )
        value = None if given is None else maps[method](fn, given)
    return value if value is None or fn.has_rsample else value.detach()
