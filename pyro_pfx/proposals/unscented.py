"""The proposal of the unscented particle filter."""

import math
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import ReshapeTransform, VonMises

from ..arguments import check_integer, check_program
from ..outcome import Outcome, Term
from ..resamplers.space import Packing
from ..snapshot import Snapshot
from ..state import Layout, State
from ..stepping import Step
from ..supports import core, has_movable_support
from ..tensors import as_rows
from .standard_form import (
    FromNoise,
    mean_and_scale,
    unconstrained_moments,
    wrap_angle,
)

# Tells the filter that a site's event spans the model's plates.
_JOINT: Any = {"joint": True}


class _Linear(NamedTuple):
    """``value ≈ offset + slope @ noise``, give or take ``scatter``; vectors are columns."""

    offset: Tensor
    slope: Tensor
    scatter: Tensor


class Unscented:
    """A guide for any model: each particle proposes from its own unscented Kalman update.

    See van der Merwe, Doucet, de Freitas and Wan, "The Unscented Particle Filter". Sigma points
    go through the model's own step, which gives a joint Gaussian for the continuous sites (in
    unconstrained space) and the observations. On a linear Gaussian model that is the optimal
    proposal. Other sites are left to the model. It has one mode, whatever the posterior has.

    Args:
        model: The same object that the filter is given.
        iterations: Linearise this often, each time about the last update. 1 is the plain
            unscented update.
    """

    def __init__(self, model: Any, iterations: int = 3) -> None:
        check_program("model", model)
        self.model = model
        self.iterations = check_integer("iterations", iterations)

    def __repr__(self) -> str:
        return f"Unscented({type(self.model).__name__}, iterations={self.iterations})"

    def init(self, state: State, *args: Any, **kwargs: Any) -> None:
        self.step(state, *args, **kwargs)

    def step(self, state: State, *args: Any, **kwargs: Any) -> None:
        layout, parents = state._layout, state._collect()
        before = Snapshot({"model": self.model})
        step = Step(self.model, None, layout, state._step_number, args, kwargs, before)
        # With gradients, for those of the sites' supports.
        centre = step.rerun(parents, FromNoise(), layout.particles)
        with torch.no_grad():
            packing = Packing(_proposable(centre))
            if not packing.dimensions or not _observations(centre):
                return
            mean, factor = self._posterior(step, parents, centre, packing)
        _sample_in_turn(centre, packing, mean, factor)

    def _posterior(
        self, step: Step, parents: Any, centre: Outcome, packing: Packing
    ) -> tuple[Tensor, Tensor]:
        """The mean and Cholesky factor of the sites given the observations."""
        size, like = packing.dimensions, packing.pack(_proposable(centre))
        copies = 2 * size + 1

        def repeat(values: Any) -> Any:
            return {key: torch.cat([value] * copies) for key, value in values.items()}

        held = {
            name: site.values
            for name, site in centre.sites.items()
            if name not in packing.sizes and site.kind != "delta"
        }
        parents, held = repeat(parents), repeat(held)
        identity = torch.eye(size, dtype=torch.float64, device=like.device)
        mean = identity.new_zeros(*like.shape, 1)
        factor = identity.expand(*like.shape, size)

        def at_sigma_points(mean: Tensor, factor: Tensor) -> Outcome:
            axes = math.sqrt(max(size, 3)) * factor.movedim(-1, 0)
            points = mean.squeeze(-1) + torch.cat([torch.zeros_like(axes[:1]), axes, -axes])
            noise = packing.unpack(points.flatten(0, 1))
            return step.rerun(parents, FromNoise(noise, held), copies * len(like))

        for _ in range(self.iterations):
            mean, factor = _update(at_sigma_points(mean, factor), mean, factor)
        drawn = at_sigma_points(mean, factor).sites
        positions = packing.pack({name: drawn[name].position for name in packing.sizes})
        sites = _linearise(positions, mean, factor)
        spread = sites.slope @ factor
        location = sites.offset + sites.slope @ mean
        floor = (4 * torch.finfo(like.dtype).eps * location.squeeze(-1)).square() + 1e-60
        covariance = spread @ spread.mT + sites.scatter + torch.diag_embed(floor)
        return location.to(like.dtype), torch.linalg.cholesky_ex(covariance)[0].to(like.dtype)


def _update(outcome: Outcome, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The standard normal noise given the observations, linearised about the present belief."""
    residuals, present, covariance = _residuals(outcome, len(mean))
    usable = present.repeat(len(residuals) // len(mean), 1, 1)
    seen = _linearise(torch.where(usable, residuals, 0.0), mean, factor)
    kept = present.unsqueeze(-1) & present.unsqueeze(-2)
    whitener = _inverse_factor(torch.where(kept, covariance + seen.scatter, _identity(covariance)))
    slope = whitener @ seen.slope
    factor = _inverse_factor(_identity(factor) + slope.mT @ slope).mT
    mean = -factor @ factor.mT @ slope.mT @ whitener @ seen.offset
    sound = mean.isfinite().all(-2, keepdim=True)  # otherwise the prior has to do
    return torch.where(sound, mean, 0.0), torch.where(sound, factor, _identity(factor))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def _proposable(outcome: Outcome) -> dict[str, Tensor]:
    """Leaves out a site that is masked or scaled, or whose support an earlier site may set."""
    return {
        name: site.position
        for place, (name, site) in enumerate(outcome.sites.items())
        if not site.is_discounted
        and unconstrained_moments(site.fn)
        and not (place and has_movable_support(site.fn))
    }


def _observations(outcome: Outcome) -> list[Term]:
    terms = (term for term in outcome.terms if term.observed)
    return [
        term
        for term in terms
        if term.value.numel() and term.mask is not False and mean_and_scale(core(term.fn))
    ]


def _residuals(outcome: Outcome, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Expected minus observed at every sigma point; which are usable; the noise at the centre."""
    residuals, blocks = [], []
    for term in _observations(outcome):
        fn, found = core(term.fn), mean_and_scale(core(term.fn))
        assert found is not None
        residual = found[0] - term.value
        if term.mask is not True:
            shown = term.mask.reshape(term.mask.shape + (1,) * len(fn.event_shape))
            residual = torch.where(shown, residual, math.nan)
        is_angle = isinstance(fn, VonMises) or getattr(fn, "is_circular", False)
        residual = _rows(wrap_angle(residual) if is_angle else residual, term, outcome.layout)
        residuals.append(residual)
        if hasattr(fn, "covariance_matrix") and fn.event_shape == residual.shape[-1:]:
            matrix = _rows(fn.covariance_matrix, term, outcome.layout, extra=1)[:count]
            blocks.append(matrix.unflatten(-1, fn.event_shape * 2))
        else:
            scale = _rows(found[1], term, outcome.layout)[:count].expand_as(residual[:count])
            blocks.append(torch.diag_embed(scale.square()))
    joined, start, padded = torch.cat(residuals, -1), 0, []
    for block in blocks:
        end = start + block.shape[-1]
        padded.append(torch.nn.functional.pad(block, (start, joined.shape[-1] - end)))
        start = end
    return joined, joined.unflatten(0, (-1, count)).isfinite().all(0), torch.cat(padded, -2)


def _rows(value: Tensor, term: Term, layout: Layout, extra: int = 0) -> Tensor:
    """A parameter of an observed site as ``(particles, batch, elements)``, in float64."""
    trailing = (1,) * (layout.plates + len(term.fn.event_shape))
    shape = torch.broadcast_shapes(
        layout.leading + trailing, term.fn.batch_shape + term.fn.event_shape, term.value.shape
    )
    return as_rows(layout.inward(value.expand(shape + shape[-1:] * extra))).double()


def _linearise(values: Tensor, mean: Tensor, factor: Tensor) -> _Linear:
    """The regression on the noise, over the sigma points of ``N(mean, factor factorᵀ)``."""
    size = factor.shape[-1]
    reach = max(size, 3)  # the usual choice, with no negative weight at the centre
    values = values.double().unflatten(0, (2 * size + 1, -1)).movedim(0, -1)
    centre, plus, minus = values.split([1, size, size], -1)
    middle = (plus + minus) / 2
    expected = centre + (middle - centre).sum(-1, keepdim=True) / reach
    bends = torch.cat([(centre - expected) * math.sqrt(reach - size), middle - expected], -1)
    whitened = (plus - minus) / (2 * math.sqrt(reach))
    slope = torch.linalg.solve_triangular(factor, whitened, upper=True, left=False)
    return _Linear(expected - slope @ mean, slope, bends @ bends.mT / reach)


def _inverse_factor(matrix: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix)[0]
    return torch.linalg.solve_triangular(factor, _identity(factor), upper=False)


def _sample_in_turn(centre: Outcome, packing: Packing, mean: Tensor, factor: Tensor) -> None:
    """Draw each site from the joint Gaussian, given those before it."""
    layout = centre.layout
    mean, factor = layout.outward(mean), layout.outward(factor)
    for name, size in packing.sizes.items():
        site, own = centre.sites[name], factor[..., :size, :size]
        reshape = ReshapeTransform(torch.Size([size]), site.value.shape[len(layout.leading) :])
        normal = dist.MultivariateNormal(mean[..., :size, 0], scale_tril=own)
        fn = dist.TransformedDistribution(normal, [reshape, site.transform])
        value = pyro.sample(name, fn, infer=_JOINT)
        if size < mean.shape[-2]:
            assert site.transform is not None
            offset = reshape.inv(site.transform.inv(value)).unsqueeze(-1) - mean[..., :size, :]
            noise = torch.linalg.solve_triangular(own, offset, upper=False)
            mean = mean[..., size:, :] + factor[..., size:, :size] @ noise
            factor = factor[..., size:, size:]
