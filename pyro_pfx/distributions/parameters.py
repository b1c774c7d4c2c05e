"""The parameters of a distribution: which are invalid, and copies that have others."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Binomial, VonMises, constraints
from torch.distributions.utils import lazy_property

from ..core.tensors import is_plainly_above, may_hold, unexpanded
from .normal import as_normal
from .supports import Distribution, any_last, core, is_discrete, is_real, opted_out

_PARTS = ("base_dist", "component_distribution", "mixture_distribution")
# Pyro wants these positive, but at zero they describe a count that is surely zero.
_MAY_BE_ZERO = {
    "rate": dist.ZeroInflatedPoisson,
    "concentration": dist.GammaPoisson | dist.DirichletMultinomial,
    "concentration0": dist.BetaBinomial,
    "concentration1": dist.BetaBinomial,
}


def tensors_of(fn: Distribution) -> Iterator[Tensor]:
    """Every tensor in ``fn`` and in the distributions that it is made of."""
    for part in vars(fn).values():
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, torch.distributions.Distribution):
            yield from tensors_of(part)


def first_float(fn: Distribution) -> Tensor | None:
    """A parameter that shows the device and the precision of ``fn``."""
    return next((value for value in tensors_of(fn) if value.is_floating_point()), None)


def map_parameters(fn: Distribution, change: Callable[[Any, str, Tensor], Tensor]) -> Distribution:
    """A copy with ``change(owner, name, tensor)`` in place of each floating tensor."""
    new = copy.copy(fn)
    for name, part in vars(fn).items():
        if isinstance(part, Tensor) and part.is_floating_point():
            vars(new)[name] = change(fn, name, part)
        elif isinstance(part, torch.distributions.Distribution):
            vars(new)[name] = map_parameters(part, change)
    return new


def _map_compactly(fn: Distribution, change: Callable[[Any, str, Tensor], Tensor]) -> Distribution:
    """For an elementwise change. A parameter that all particles share stays one number."""

    def compactly(owner: Any, name: str, value: Tensor) -> Tensor:
        return change(owner, name, unexpanded(value)).expand(value.shape)

    return map_parameters(fn, compactly)


def sample(fn: Distribution) -> Tensor:
    """As ``fn.sample()``. Torch's binomial is too wide in float32 beyond 16 million trials."""
    like = first_float(fn) if isinstance(core(fn), Binomial | dist.BetaBinomial) else None
    if like is None or like.dtype == torch.float64:
        return fn.sample()
    return _map_compactly(fn, lambda owner, name, value: value.double()).sample().to(like.dtype)


def safe_to_sample(fn: Distribution) -> Distribution:
    """A copy without the invalid values at which torch's samplers raise, or loop for ever."""

    def mend(owner: Any, name: str, value: Tensor) -> Tensor:
        if name == "probs":
            return torch.where((value >= 0) & (value <= 1), value, 0.5)
        if name in ("rate", "concentration"):
            return torch.where(value > 0 if isinstance(owner, VonMises) else value >= 0, value, 1.0)
        return value.masked_fill(value.isnan(), 0) if name == "logits" else value

    return _map_compactly(fn, mend)


def masked_parts(mixture: Any) -> list[tuple[Distribution, Tensor]]:
    """Each component and where it is used, with the checks that the mixture has switched off."""
    parts = copy.copy(mixture.component0), copy.copy(mixture.component1)
    for part in parts:
        vars(part).pop("_validate_args", None)
    return [(parts[0], ~mixture.mask), (parts[1], mixture.mask)]


def invalid_parameters(fn: Distribution) -> Iterator[tuple[str, Any, Tensor]]:
    """The name, constraint and offending batch elements of each parameter that may be invalid."""
    if (normal := as_normal(fn)) and is_plainly_above(normal.scale, 0):
        return
    rank, waiting = len(fn.batch_shape), [fn]
    while waiting:
        fn = waiting.pop()
        if fn is None or opted_out(fn):
            continue
        for name, constraint in _checked_parameters(fn):
            value = getattr(fn, name)
            if isinstance(value, Tensor) and not _plainly_keeps(value, constraint):
                invalid = ~constraint.check(unexpanded(value, constraint.event_dim))
                if may_hold(invalid):
                    yield name, constraint, any_last(invalid, len(fn.batch_shape) - rank)
        if isinstance(fn, dist.MaskedMixture):
            for part, used in masked_parts(fn):
                for name, constraint, invalid in invalid_parameters(part):
                    yield name, constraint, any_last(invalid & used, len(fn.batch_shape) - rank)
        waiting += [getattr(fn, part, None) for part in _PARTS]


def _checked_parameters(fn: Distribution) -> Iterator[tuple[str, Any]]:
    try:
        declared = fn.arg_constraints
    except (NotImplementedError, AttributeError):
        return
    for name, constraint in declared.items():
        if constraints.is_dependent(constraint) or constraint is constraints.positive_definite:
            continue  # the second is checked by the Cholesky factorisation
        if is_real(constraint) and not is_discrete(fn):
            continue  # a NaN shows in the draw or the density
        if isinstance(fn, _MAY_BE_ZERO.get(name, ())):
            constraint = constraints.independent(constraints.nonnegative, constraint.event_dim)
        if name in vars(fn) or not isinstance(getattr(type(fn), name, None), lazy_property):
            yield name, constraint


def _plainly_keeps(value: Tensor, constraint: Any) -> bool:
    """The usual case, a positive scale or rate, settled in one operation."""
    is_lower_bound = type(constraint) in (constraints.greater_than, constraints.greater_than_eq)
    bound = constraint.lower_bound if is_lower_bound else None
    return type(bound) is float and is_plainly_above(value, bound)
