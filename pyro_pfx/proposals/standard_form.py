"""Writes a model's latent sites as functions of standard normal noise, by matching moments."""

import torch
from torch import Tensor
from torch.distributions import TransformedDistribution, VonMises

from ..distributions.supports import Distribution, bijection, core, hides_a_bound, is_unbounded
from ..program.source import Source
from ..program.state import Layout


def mean_and_scale(fn: Distribution) -> tuple[Tensor, Tensor] | None:
    """The mean and standard deviation, or else a location and scale, or None."""
    if isinstance(fn, VonMises):  # whose own variance is half of that of its angle
        return fn.loc, fn.concentration.clamp(min=1).rsqrt()
    for names in (("mean", "stddev"), ("loc", "scale")):
        try:
            mean, scale = (getattr(fn, name) for name in names)
        except (NotImplementedError, AttributeError):
            continue
        if hasattr(fn, "df") or isinstance(fn, torch.distributions.Cauchy):  # no variance to use
            return fn.loc, getattr(fn, "scale", scale)
        return mean, scale
    if isinstance(fn, TransformedDistribution) and (base := mean_and_scale(fn.base_dist)):
        mean, edge = base[0], base[0] + base[1]
        for transform in fn.transforms:
            mean, edge = transform(mean), transform(edge)
        return mean, (edge - mean).abs()
    return None


def unconstrained_moments(fn: Distribution) -> tuple[Tensor, Tensor] | None:
    """The centre and scale of an element-wise continuous site, in unconstrained space."""
    fn = core(fn)
    if hides_a_bound(fn):  # its unconstrained space is that of its base
        return unconstrained_moments(fn.base_dist)
    transform, found = bijection(fn), mean_and_scale(fn)
    if transform is None or found is None or (fn.event_shape and not is_unbounded(fn)):
        return None
    mean, scale = found
    if is_unbounded(fn) or isinstance(fn, VonMises):  # an angle is unrolled onto the line
        return mean, scale
    centre = transform.inv(mean)
    scale = scale / transform.log_abs_det_jacobian(centre, mean).exp()
    return centre.nan_to_num(0.0, 0.0, 0.0), scale.nan_to_num(1.0, 1.0, 1.0)


def _is_half_line(fn: Distribution) -> bool:
    fn = core(fn)
    if hides_a_bound(fn):
        return _is_half_line(fn.base_dist)
    return hasattr(fn.support, "lower_bound") != hasattr(fn.support, "upper_bound")


class FromNoise(Source):
    """Takes ``free`` as standard normal noise, and sites that it does not name as zero noise."""

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        found = None if name in self.fixed else unconstrained_moments(fn)
        if found is None:
            return super().choose(name, fn, layout)
        centre, scale = found
        position = centre.expand(fn.batch_shape + fn.event_shape)
        if name in self.free:
            noise, factor = layout.outward(self.free[name]), getattr(core(fn), "scale_tril", None)
            spread = scale * noise if factor is None else (factor @ noise.unsqueeze(-1)).squeeze(-1)
            if _is_half_line(fn):  # nearly linear in the value, where exp(spread) is far from it
                spread = torch.nn.functional.softplus(1 + spread.clamp(min=-10), beta=4).log()
            position = position + spread
        transform = bijection(fn)
        assert transform is not None
        return position if isinstance(core(fn), VonMises) else transform(position), position
