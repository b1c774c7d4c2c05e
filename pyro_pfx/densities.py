"""Log-densities that know about missing and impossible values."""

import copy
import math

import torch
from pyro.distributions import MaskedDistribution, MultivariateStudentT
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal, Poisson

from . import normal
from .supports import Distribution, any_last, invalid_parameters, outside_support, stand_in

_ELLIPTICAL = (MultivariateNormal, LowRankMultivariateNormal, MultivariateStudentT)


def log_density(
    fn: Distribution, value: Tensor, missing: Tensor | None = None, *, validate: bool = False
) -> Tensor:
    """``fn.log_prob(value)`` with the ``missing`` elements integrated out.

    It is -inf outside the support, and NaN where no answer can be given: at invalid parameters
    (if ``validate``) and at a partly missing event whose marginal is not known.
    """
    if missing is None and normal.is_normal(fn):
        return normal.log_density(fn, value)
    if isinstance(fn, Independent):
        inner = log_density(fn.base_dist, value, missing, validate=validate)
        dims = fn.reinterpreted_batch_ndims
        return inner.flatten(-dims).sum(-1) if dims else inner
    if isinstance(fn, MaskedDistribution):
        if fn._mask is False:
            return torch.zeros(fn.batch_shape, device=value.device)
        inner = log_density(fn.base_dist, value, missing, validate=validate)
        return inner if fn._mask is True else torch.where(fn._mask, inner, 0.0)

    event_dim = len(fn.event_shape)
    if missing is not None and isinstance(fn, _ELLIPTICAL):
        return _poison(_elliptical_marginal(fn, value, missing), fn, validate)
    outside = outside_support(fn, value)
    if isinstance(fn, Poisson) and fn.rate.requires_grad:  # 0 log 0 has a gradient of NaN
        fn = copy.copy(fn)
        fn.rate = fn.rate + (fn.rate == 0) * torch.finfo(fn.rate.dtype).tiny
    if missing is None and outside is None:
        return _poison(fn.log_prob(value), fn, validate)

    # Masking the result alone would leave NaN in the gradient.
    unusable = outside
    if missing is not None:
        incomplete = any_last(missing, event_dim)
        unusable = incomplete if outside is None else outside | incomplete
    assert unusable is not None
    unusable = unusable.reshape(unusable.shape + (1,) * event_dim)
    value = torch.where(unusable, stand_in(fn, value), value)
    is_normal = normal.is_normal(fn)
    result = normal.log_density(fn, value) if is_normal else fn.log_prob(value)
    if outside is not None:
        result = torch.where(outside, -math.inf, result)
    result = _poison(result, fn, validate and not is_normal)
    if missing is not None:
        if event_dim:
            result = torch.where(incomplete, math.nan, result)
        result = torch.where(any_last(~missing, event_dim), result, 0.0)
    return result


def _poison(result: Tensor, fn: Distribution, validate: bool) -> Tensor:
    if validate:
        for _, _, invalid in invalid_parameters(fn):
            result = torch.where(invalid, math.nan, result)
    return result


def has_marginals(fn: Distribution) -> bool:
    """Whether single elements of an observation of ``fn`` may be missing."""
    return not fn.event_shape or isinstance(fn, _ELLIPTICAL)


def _elliptical_marginal(fn: Distribution, value: Tensor, missing: Tensor) -> Tensor:
    """Giving the missing elements unit variance and no residual keeps every shape fixed."""
    present = ~missing
    factor = getattr(fn, "_unbroadcasted_scale_tril", None)
    factor = (fn.scale_tril if factor is None else factor).double()
    kept = present.unsqueeze(-1) & present.unsqueeze(-2)
    identity = torch.eye(value.shape[-1], dtype=factor.dtype, device=factor.device)
    factor = torch.linalg.cholesky_ex(torch.where(kept, factor @ factor.mT, identity))[0]
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False).to(fn.loc.dtype)
    residual = torch.where(present, torch.where(present, value, 0.0) - fn.loc, 0.0)
    distance = torch.einsum("...ij,...j->...i", whitener, residual).square().sum(-1)
    log_scale = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(distance.dtype)
    count = present.sum(-1).to(distance.dtype)
    if isinstance(fn, MultivariateStudentT):
        half = (fn.df + count) / 2
        constant = half.lgamma() - (fn.df / 2).lgamma() - count / 2 * (fn.df * math.pi).log()
        return constant - log_scale - half * (distance / fn.df).log1p()
    return -0.5 * (distance + count * math.log(2 * math.pi)) - log_scale
