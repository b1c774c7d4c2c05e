"""Summaries of weighted particles."""

import torch
from torch import Tensor

from .population import Population
from .selection import inverse_cdf
from .tensors import align, as_rows, may_be_nonfinite


def moments(value: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and variance over dimension 0."""
    if not value.is_floating_point():
        value = value.to(weights.dtype)
    weights = align(weights.to(value.dtype), value)
    rough = (weights * value).sum(0)
    if may_be_nonfinite(rough):  # a particle of zero weight may hold anything
        value = torch.where(weights > 0, value, 0.0)
        rough = (weights * value).sum(0)
    # A second pass about the rough mean keeps float32 accurate far from zero.
    rough = rough.detach()
    offset = value - rough
    weighted = weights * offset
    shift = weighted.sum(0)
    variance = weighted.mul_(offset).sum(0).addcmul(shift, shift, value=-1)
    return rough + shift, variance.clamp(min=0)


def quantiles(value: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """Weighted quantiles over dimension 0, element by element, stacked in its place."""
    ordered, order = value.detach().sort(0)
    mass = align(weights, value).expand_as(value).gather(0, order)
    # Just below each level, so that a particle whose share ends exactly there is the one.
    points = torch.tensor(levels, dtype=torch.float64, device=mass.device) * (1 - 2**-50)
    return ordered.gather(0, inverse_cdf(mass, align(points, mass)))


def count_distinct(population: Population) -> Tensor:
    """How many different states each filter holds, ``(batch,)``, by a 64-bit hash of each."""
    code = torch.zeros_like(population.log_weights, dtype=torch.int64)
    for value in population.state.values():
        bits = (as_rows(value.detach()).double() + 0.0).view(torch.int64)
        place = torch.arange(bits.shape[-1], device=bits.device)
        code = _scramble(code + _scramble(_scramble(bits) + place).sum(-1))
    ordered = code.sort(0).values
    return 1 + (ordered[1:] != ordered[:-1]).sum(0)


def _scramble(bits: Tensor) -> Tensor:
    bits = (bits ^ ((bits >> 32) & 0xFFFFFFFF)) * 0x2545F4914F6CDD1D
    return bits ^ ((bits >> 32) & 0xFFFFFFFF)
