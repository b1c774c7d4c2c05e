"""Log-densities that know about missing and impossible values."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import MaskedDistribution, MultivariateStudentT
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal

from ..core.tensors import may_hold
from . import counts, normal
from .internals import compact_scale_tril, own_mask
from .parameters import first_float, invalid_parameters, map_parameters, masked_parts
from .supports import Distribution, any_last, core, outside_support, stand_in

_ELLIPTICAL = (MultivariateNormal, LowRankMultivariateNormal, MultivariateStudentT)
_TURNS = 4  # to either side
# With a large shape or concentration, these are small differences of large terms.
_CANCELLING = frozenset(
    kind.log_prob
    for kind in (
        dist.Gamma,
        dist.Beta,
        dist.Dirichlet,
        dist.StudentT,
        dist.VonMises,
        dist.FisherSnedecor,
        dist.MultivariateStudentT,
    )
)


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
        if own_mask(fn) is False:
            return torch.zeros(fn.batch_shape, device=value.device)
        inner = log_density(fn.base_dist, value, missing, validate=validate)
        return inner if own_mask(fn) is True else torch.where(own_mask(fn), inner, 0.0)

    event_dim = len(fn.event_shape)
    if missing is not None and isinstance(fn, _ELLIPTICAL):
        return _poison(_elliptical_marginal(fn, value, missing), fn, validate)
    outside = None if type(fn).log_prob in _COMPOSITES else outside_support(fn, value)
    if missing is None and outside is None:
        return _poison(_log_prob(fn, value), fn, validate)

    # Masking the result alone would leave NaN in the gradient.
    unusable = outside
    if missing is not None:
        incomplete = any_last(missing, event_dim)
        unusable = incomplete if outside is None else outside | incomplete
    assert unusable is not None
    unusable = unusable.reshape(unusable.shape + (1,) * event_dim)
    value = torch.where(unusable, stand_in(fn, value), value)
    is_normal = normal.is_normal(fn)
    result = normal.log_density(fn, value) if is_normal else _log_prob(fn, value)
    if outside is not None:
        result = torch.where(outside, -math.inf, result)
    result = _poison(result, fn, validate and not is_normal)
    if missing is not None:
        if event_dim:
            result = torch.where(incomplete, math.nan, result)
        result = torch.where(any_last(~missing, event_dim), result, 0.0)
    return result


def _log_prob(fn: Distribution, value: Tensor) -> Tensor:
    """As ``fn.log_prob(value)``, in float64 where float32 would lose the answer."""
    method = type(fn).log_prob
    formula = counts.FORMULAS.get(method) or _COMPOSITES.get(method)
    like = first_float(fn) if formula or _cancels(fn) else None
    if like is None:
        return fn.log_prob(value)
    if formula:
        result = formula(fn, value if method in _COMPOSITES else value.double())
    else:
        result = map_parameters(fn, _widen).log_prob(value.double())
    result = result.to(torch.promote_types(like.dtype, value.dtype))
    if result.shape == fn.batch_shape:
        return result
    return result.expand(torch.broadcast_shapes(result.shape, fn.batch_shape))


def _cancels(fn: Distribution) -> bool:
    if isinstance(fn, torch.distributions.TransformedDistribution):
        is_plain = not any(isinstance(part, torch.nn.Module) for part in fn.transforms)
        return is_plain and _cancels(core(fn.base_dist))
    return type(fn).log_prob in _CANCELLING


def _widen(owner: Distribution, name: str, value: Tensor) -> Tensor:
    return counts.widened(value, len(owner.event_shape))


def _log_sum(terms: Tensor) -> Tensor:
    """``logsumexp`` over the last dimension, whose gradient is 0 where the sum is."""
    nothing = (terms == -math.inf).all(-1)
    if not may_hold(nothing):
        return terms.logsumexp(-1)
    return terms.masked_fill(nothing[..., None], 0).logsumexp(-1).masked_fill(nothing, -math.inf)


def _zero_inflated(fn: Any, value: Tensor) -> Tensor:
    given = (None, fn.gate_logits) if "gate_logits" in vars(fn) else (fn.gate, None)
    closed, opened = counts.log_chances(*given)
    drawn = opened + log_density(fn.base_dist, value)
    inflated = torch.where(value == 0, closed, -math.inf)
    return _log_sum(torch.stack(torch.broadcast_tensors(drawn, inflated), -1))


def _mixture(fn: Any, value: Tensor) -> Tensor:
    each = log_density(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape)))
    return _log_sum(each + counts.log_shares(fn.mixture_distribution))


def _masked_mixture(fn: Any, value: Tensor) -> Tensor:
    (first, is_first), (second, _) = masked_parts(fn)
    return log_density(first, value).where(is_first, log_density(second, value))


def _log_normal_negative_binomial(fn: Any, value: Tensor) -> Tensor:
    return _log_sum(fn.log_weights + log_density(fn.nb_dist, value.unsqueeze(-1)))


# Their parts each have a support of their own, and may be counts.
_COMPOSITES: dict[Any, counts.Formula] = {
    dist.ZeroInflatedDistribution.log_prob: _zero_inflated,
    dist.MixtureSameFamily.log_prob: _mixture,
    dist.MaskedMixture.log_prob: _masked_mixture,
    dist.LogNormalNegativeBinomial.log_prob: _log_normal_negative_binomial,
    dist.ExpandedDistribution.log_prob: lambda fn, value: log_density(fn.base_dist, value),
}


def _poison(result: Tensor, fn: Distribution, validate: bool) -> Tensor:
    if validate:
        for _, _, invalid in invalid_parameters(fn):
            result = torch.where(invalid, math.nan, result)
    return result


def log_share_of_turns(fn: Distribution, angle: Tensor) -> Tensor:
    """The share of ``angle`` in the density of all that differ from it by whole turns.

    A guide on the line proposes each angle once in every turn, and the model counts it once.
    """
    inner = core(fn)
    if inner.event_shape:
        return angle.new_zeros(fn.batch_shape)
    # The turns must be the same whichever of them was drawn, so those far out get no share.
    centre = getattr(inner, "loc", 0.0)
    turn = ((angle - centre) / math.tau).round()
    others = [angle + math.tau * (other - turn) for other in range(-_TURNS, _TURNS + 1)]
    total = _log_sum(torch.stack([log_density(inner, other) for other in others], -1))
    share = (log_density(inner, angle) - total).masked_fill(turn.abs() > _TURNS, -math.inf)
    return share.flatten(len(fn.batch_shape)).sum(-1) if fn.event_shape else share


def has_marginals(fn: Distribution) -> bool:
    """Whether single elements of an observation of ``fn`` may be missing."""
    return not fn.event_shape or isinstance(fn, _ELLIPTICAL)


def _elliptical_marginal(fn: Distribution, value: Tensor, missing: Tensor) -> Tensor:
    """Giving the missing elements unit variance and no residual keeps every shape fixed."""
    present = ~missing
    factor = compact_scale_tril(fn)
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
