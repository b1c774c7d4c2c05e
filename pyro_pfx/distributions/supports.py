"""Where a distribution lives: its support, its valid parameters, its unconstrained space."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    Independent,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    VonMises,
    biject_to,
    constraints,
)

from ..core.tensors import may_hold
from .counts import FORMULAS
from .internals import own_mask
from .normal import as_normal

# Distributions are typed loosely: Pyro's, torch's and users' own share no useful base class.
Distribution = Any
IDENTITY = biject_to(constraints.real)

_WRAPPERS = (Independent, dist.MaskedDistribution)
_PERIODIC = (VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_WITH_ATOMS = (
    dist.Delta,
    dist.Empirical,
    dist.RelaxedBernoulliStraightThrough,
    dist.RelaxedOneHotCategoricalStraightThrough,
    dist.ZeroInflatedDistribution,
)
# These claim the real line as their support, but repeat along it.
_NO_DENSITY_ON_THE_LINE = (dist.SineBivariateVonMises, dist.SineSkewed)


def core(fn: Distribution) -> Distribution:
    """``fn`` without ``to_event`` and ``mask``."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def mask_of(fn: Distribution) -> Tensor | bool:
    """The masks around ``fn`` together, aligned with the batch shape of its core."""
    if not isinstance(fn, _WRAPPERS):
        return True
    inner = mask_of(fn.base_dist)
    if isinstance(fn, Independent):
        return inner
    if isinstance(mask := own_mask(fn), bool):
        return mask & inner
    missing = len(core(fn).batch_shape) - len(fn.batch_shape)
    return mask.reshape(mask.shape + (1,) * missing) & inner


def is_delta(fn: Distribution) -> bool:
    return isinstance(core(fn), dist.Delta)


def is_discrete(fn: Distribution) -> bool:
    support = support_of(fn)
    return support is not None and support.is_discrete


def has_atom(fn: Distribution) -> bool:
    """Whether ``fn`` is continuous, and yet gives some single value a chance of its own."""
    if as_normal(fn):
        return False
    if isinstance(fn, _WITH_ATOMS):
        return not is_discrete(fn)
    return any(map(has_atom, _parts(fn)))


def is_angle(fn: Distribution) -> bool:
    """Whether the density of ``fn`` repeats every 2π."""
    if as_normal(fn):
        return False
    fn = core(fn)
    if isinstance(fn, _PERIODIC) or getattr(fn, "is_circular", False):
        return True
    if isinstance(fn, TransformedDistribution) and not all(map(_is_rotation, fn.transforms)):
        return False
    return bool(parts := _parts(fn)) and all(map(is_angle, parts))


def _is_rotation(transform: Transform) -> bool:
    scale = transform.scale if isinstance(transform, AffineTransform) else None
    return isinstance(scale, int | float) and abs(scale) == 1


def _parts(fn: Distribution) -> list[Distribution]:
    """The distributions whose draws ``fn`` passes on."""
    names = ("base_dist", "component_distribution", "component0", "component1")
    return [vars(fn)[key] for name in names for key in (name, "_" + name) if key in vars(fn)]


def _wraps_around(fn: Distribution) -> bool:
    return isinstance(fn, _PERIODIC) or any(map(_wraps_around, _parts(fn)))


def support_of(fn: Distribution) -> Any:
    """The support, or None if ``fn`` declares none."""
    try:
        support = fn.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or constraints.is_dependent(support) else support


def innermost(constraint: Any) -> Any:
    """``constraint`` without ``independent``."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def is_real(constraint: Any) -> bool:
    return innermost(constraint) is constraints.real


def hides_a_bound(fn: Distribution) -> bool:
    """A shifted Gamma, say, claims the support of the shift: the whole line."""
    return (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
        and all(transform.bijective for transform in fn.transforms)
        and (hides_a_bound(core(fn.base_dist)) or not is_real(support_of(fn.base_dist)))
    )


def has_movable_support(fn: Distribution) -> bool:
    """Whether the edge of the support is set by the parameters, and so perhaps by other sites."""
    fn = core(fn)
    if (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
    ):
        return hides_a_bound(fn)
    return isinstance(type(fn).support, property) and not is_real(support_of(fn))


def bijection(fn: Distribution) -> Transform | None:
    """The map from unconstrained space onto the support, or None if there is none."""
    if as_normal(fn):
        return IDENTITY
    fn = core(fn)
    support = support_of(fn)
    if support is None or support.is_discrete or has_atom(fn):
        return None
    if isinstance(fn, _NO_DENSITY_ON_THE_LINE):
        return None
    if isinstance(fn, MixtureSameFamily):
        part = core(fn.component_distribution)
        return None if has_movable_support(part) else bijection(part)
    if isinstance(fn, VonMises):  # its density repeats along the line that it claims
        return biject_to(constraints.interval(-math.pi, math.pi))
    if is_real(support) and _wraps_around(fn):
        return None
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


def opted_out(fn: Distribution) -> bool:
    """Whether ``fn`` was built with ``validate_args=False``."""
    return vars(fn).get("_validate_args") is False


def outside_support(fn: Distribution, value: Tensor) -> Tensor | None:
    """Where ``value`` is impossible, by batch element; None if it is known to be nowhere."""
    support = support_of(fn)
    if support is None or opted_out(fn):
        return None
    if isinstance(support, constraints.multinomial) and value.is_floating_point():
        value = value * (1 - 4 * torch.finfo(value.dtype).eps)  # large counts were rounded
    outside = None if is_real(support) else ~support.check(value)
    if hides_a_bound(fn):
        base = ComposeTransform(fn.transforms).inv(value)
        below = outside_support(core(fn.base_dist), base)
        if below is not None:
            below = any_last(below, len(core(fn.base_dist).batch_shape) - len(fn.batch_shape))
            outside = below if outside is None else outside | below
    return outside if outside is not None and may_hold(outside) else None


def stand_in(fn: Distribution, like: Tensor) -> Tensor:
    """A value in the support, to evaluate in place of a missing or impossible one."""
    support = support_of(fn)
    if support is None:
        return torch.zeros_like(like)
    if support.is_discrete:
        if support.event_dim and type(fn).log_prob not in FORMULAS:
            return fn.sample().to(like.dtype)
        lowest = getattr(support, "lower_bound", 0)
        return torch.zeros_like(like) + (
            lowest.to(like.dtype) if torch.is_tensor(lowest) else lowest
        )
    transform = bijection(fn)
    if transform is None:
        return torch.ones_like(like)
    return transform(like.new_zeros(transform.inverse_shape(like.shape))).detach()


def any_last(mask: Tensor, dims: int) -> Tensor:
    """Reduce the last ``dims`` dimensions, as far as ``mask`` has them."""
    dims = min(dims, mask.dim())
    return mask.flatten(-dims).any(-1) if dims > 0 else mask
