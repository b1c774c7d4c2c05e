"""Where a distribution lives: its support, its valid parameters, its unconstrained space."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import (
    Delta,
    MaskedDistribution,
    SineBivariateVonMises,
    SineSkewed,
    ZeroInflatedDistribution,
)
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    ComposeTransform,
    Independent,
    MixtureSameFamily,
    OneHotCategorical,
    Poisson,
    Transform,
    TransformedDistribution,
    VonMises,
    biject_to,
    constraints,
)
from torch.distributions.utils import lazy_property

from .normal import as_normal
from .tensors import is_plainly_above, may_hold, unexpanded

# Distributions are typed loosely: Pyro's, torch's and users' own share no useful base class.
Distribution = Any
IDENTITY = biject_to(constraints.real)

# These claim the real line as their support, but have an atom on it or repeat along it.
_NO_DENSITY_ON_THE_LINE = (ZeroInflatedDistribution, SineBivariateVonMises, SineSkewed)


def core(fn: Distribution) -> Distribution:
    """``fn`` without ``to_event`` and ``mask``."""
    while _is_wrapper(fn.__class__):
        fn = fn.base_dist
    return fn


@functools.lru_cache(maxsize=256)  # isinstance is slow for Pyro's abstract classes
def _is_wrapper(kind: Any) -> bool:
    return issubclass(kind, Independent | MaskedDistribution)


def mask_of(fn: Distribution) -> Tensor | bool:
    """The masks around ``fn`` together, aligned with the batch shape of its core."""
    if not _is_wrapper(fn.__class__):
        return True
    inner = mask_of(fn.base_dist)
    if isinstance(fn, Independent):
        return inner
    if isinstance(fn._mask, bool):
        return fn._mask & inner
    missing = len(core(fn).batch_shape) - len(fn.batch_shape)
    return fn._mask.reshape(fn._mask.shape + (1,) * missing) & inner


def is_delta(fn: Distribution) -> bool:
    return isinstance(core(fn), Delta)


def is_discrete(fn: Distribution) -> bool:
    support = support_of(fn)
    return support is not None and support.is_discrete


def support_of(fn: Distribution) -> Any:
    """The support, or None if ``fn`` declares none."""
    try:
        support = fn.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or constraints.is_dependent(support) else support


def _is_real(constraint: Any) -> bool:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint is constraints.real


def hides_a_bound(fn: Distribution) -> bool:
    """A shifted Gamma, say, claims the support of the shift: the whole line."""
    return (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
        and all(transform.bijective for transform in fn.transforms)
        and (hides_a_bound(core(fn.base_dist)) or not _is_real(support_of(fn.base_dist)))
    )


def has_movable_support(fn: Distribution) -> bool:
    """Whether the edge of the support is set by the parameters, and so perhaps by other sites."""
    fn = core(fn)
    if (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
    ):
        return hides_a_bound(fn)
    return isinstance(type(fn).support, property) and not _is_real(support_of(fn))


def bijection(fn: Distribution) -> Transform | None:
    """The map from unconstrained space onto the support, or None if there is none."""
    if as_normal(fn):
        return IDENTITY
    fn = core(fn)
    support = support_of(fn)
    if support is None or support.is_discrete or isinstance(fn, Delta):
        return None
    if isinstance(fn, _NO_DENSITY_ON_THE_LINE):
        return None
    if isinstance(fn, MixtureSameFamily):
        part = core(fn.component_distribution)
        return None if has_movable_support(part) else bijection(part)
    if isinstance(fn, VonMises):  # its density repeats along the line that it claims
        return biject_to(constraints.interval(-math.pi, math.pi))
    if hides_a_bound(fn):
        inner = bijection(fn.base_dist)
        return None if inner is None else ComposeTransform([inner, *fn.transforms])
    try:
        return biject_to(support)
    except NotImplementedError:
        return None


def is_unbounded(fn: Distribution) -> bool:
    """Whether a continuous site is its own unconstrained position."""
    transform: Any = bijection(fn)
    return getattr(transform, "base_transform", transform) is IDENTITY


def _opted_out(fn: Distribution) -> bool:
    return vars(fn).get("_validate_args") is False


def outside_support(fn: Distribution, value: Tensor) -> Tensor | None:
    """Where ``value`` is impossible, by batch element; None if it is known to be nowhere."""
    support = support_of(fn)
    if support is None or _opted_out(fn):
        return None
    outside = None if _is_real(support) else ~support.check(value)
    if hides_a_bound(fn):
        base = ComposeTransform(fn.transforms).inv(value)
        below = outside_support(core(fn.base_dist), base)
        if below is not None:
            below = any_last(below, len(core(fn.base_dist).batch_shape) - len(fn.batch_shape))
            outside = below if outside is None else outside | below
    if outside is not None and (never := _has_zero_probability(fn, value)) is not None:
        outside = outside | never
    return outside if outside is not None and may_hold(outside) else None


def _has_zero_probability(fn: Distribution, value: Tensor) -> Tensor | None:
    """Torch would give such a value a log-density of about -16, or a gradient of NaN."""
    if isinstance(fn, OneHotCategorical):
        return _has_zero_probability(fn._categorical, value.argmax(-1))
    if isinstance(fn, Poisson):
        return (fn.rate == 0) & (value > 0)
    probs = vars(fn).get("probs")
    if not isinstance(fn, Bernoulli | Binomial | Categorical) or fn._param is not probs:
        return None
    if isinstance(fn, Categorical):
        categories = torch.arange(fn.probs.shape[-1], device=value.device)
        return ((fn.probs == 0) & (value.unsqueeze(-1) == categories)).any(-1)
    trials = getattr(fn, "total_count", 1)
    return ((fn.probs == 0) & (value > 0)) | ((fn.probs == 1) & (value < trials))


def stand_in(fn: Distribution, like: Tensor) -> Tensor:
    """A value in the support, to evaluate in place of a missing or impossible one."""
    support = support_of(fn)
    if support is None:
        return torch.zeros_like(like)
    if support.is_discrete:
        if support.event_dim:
            return fn.sample().to(like.dtype)
        lowest = getattr(support, "lower_bound", 0)
        return torch.zeros_like(like) + (
            lowest.to(like.dtype) if torch.is_tensor(lowest) else lowest
        )
    transform = bijection(fn)
    if transform is None:
        return torch.ones_like(like)
    return transform(like.new_zeros(transform.inverse_shape(like.shape))).detach()


def invalid_parameters(fn: Distribution) -> Iterator[tuple[str, Any, Tensor]]:
    """The name, constraint and offending batch elements of each parameter that may be invalid."""
    if (normal := as_normal(fn)) and is_plainly_above(normal.scale, 0):
        return
    rank = len(fn.batch_shape)
    while fn is not None and not _opted_out(fn):
        for name, constraint in _checked_parameters(fn):
            value = getattr(fn, name)
            if isinstance(value, Tensor) and not _plainly_keeps(value, constraint):
                invalid = ~constraint.check(unexpanded(value, constraint.event_dim))
                if may_hold(invalid):
                    yield name, constraint, any_last(invalid, len(fn.batch_shape) - rank)
        fn = getattr(fn, "base_dist", None)


def _checked_parameters(fn: Distribution) -> Iterator[tuple[str, Any]]:
    try:
        declared = fn.arg_constraints
    except (NotImplementedError, AttributeError):
        return
    for name, constraint in declared.items():
        if constraints.is_dependent(constraint) or constraint is constraints.positive_definite:
            continue  # the second is checked by the Cholesky factorisation
        if _is_real(constraint) and not is_discrete(fn):
            continue  # a NaN shows in the draw or the density
        if name in vars(fn) or not isinstance(getattr(type(fn), name, None), lazy_property):
            yield name, constraint


def _plainly_keeps(value: Tensor, constraint: Any) -> bool:
    """The usual case, a positive scale or rate, settled in one operation."""
    is_lower_bound = type(constraint) in (constraints.greater_than, constraints.greater_than_eq)
    bound = constraint.lower_bound if is_lower_bound else None
    return type(bound) is float and is_plainly_above(value, bound)


def any_last(mask: Tensor, dims: int) -> Tensor:
    """Reduce the last ``dims`` dimensions, as far as ``mask`` has them."""
    dims = min(dims, mask.dim())
    return mask.flatten(-dims).any(-1) if dims > 0 else mask
