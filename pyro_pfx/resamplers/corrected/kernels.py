"""Gaussian kernels fitted to the modes of a log-density, from its values alone.

Differences at the kernel's own scale stand in for derivatives. They need nothing of the model,
and they see the width of a kink or a hard edge, where a Hessian would not.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Maps points (..., kernels, batch, dimensions) to log-densities (..., kernels, batch).
LogDensity = Callable[[Tensor], Tensor]

_STEP_LENGTHS = (0.0, 0.1, 0.4, 1.0, 2.5)
_SHIFTS = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.001)  # relative to the curvature; the last always works
_LEAST_CURVATURE = 1 / 64  # a kernel widens at most eightfold in one refinement
_EDGE_DROP = 4.0  # what a point outside the support counts as, below the centre


class Kernels(NamedTuple):
    """``N(centre, frame frameᵀ)`` for each kernel and filter."""

    centre: Tensor  # (kernels, batch, dimensions)
    frame: Tensor  # (kernels, batch, dimensions, dimensions), upper triangular

    @property
    def log_volume(self) -> Tensor:
        return self.frame.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def inverse_frame(self) -> Tensor:
        return _invert(self.frame.double(), upper=True).to(self.frame.dtype)


def transform(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ vector`` for ``(kernels, batch, d, d)`` and ``(..., kernels, batch, d)``."""
    if vectors.shape[-1] == 1:
        return matrix[..., 0] * vectors
    return torch.einsum("kbij,...kbj->...kbi", matrix, vectors)


def fit(log_density: LogDensity, centre: Tensor, spread: Tensor, refinements: int) -> Kernels:
    """Move each centre uphill by damped Newton steps, and match its frame to the curvature."""
    frame = torch.diag_embed(spread).expand(len(centre), -1, -1, -1)
    lengths = centre.new_tensor(_STEP_LENGTHS).view(-1, 1, 1, 1)
    for _ in range(refinements):
        slope, curvature = _differences(log_density, Kernels(centre, frame))
        rescale = _invert(_positive_factor(curvature), upper=False).mT
        step = (rescale @ (rescale.mT @ slope.unsqueeze(-1))).squeeze(-1)
        trials = centre + lengths * transform(frame, step.to(frame.dtype))
        best = log_density(trials).argmax(0, keepdim=True)
        centre = trials.gather(0, best.unsqueeze(-1).expand(1, *centre.shape))[0]
        frame = frame @ rescale.to(frame.dtype)
    # A kernel narrower than the spacing of floats would have no density to speak of.
    precision = torch.finfo(centre.dtype)
    floor = 4 * precision.eps * centre.abs() + precision.tiny**0.5
    shortfall = (floor - frame.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
    return Kernels(centre, frame + torch.diag_embed(shortfall))


def recentre(
    log_density: LogDensity, kernels: Kernels, count: int, passes: int
) -> tuple[Tensor, Tensor]:
    """The peak of each of ``count`` related densities near each kernel, and its height.

    They share the kernel's curvature, so one difference for each dimension gives a Newton step.
    A step is kept only if the density is in fact higher there.
    """
    axes = kernels.frame.movedim(-1, 0).unsqueeze(1)
    peak = kernels.centre.expand(count, -1, -1, -1)
    height = log_density(peak)
    for _ in range(passes):
        slope = (log_density(peak + axes) - height + 0.5).nan_to_num(0.0, 0.0, 0.0)
        trial = peak + transform(kernels.frame, slope.movedim(0, -1).to(peak.dtype))
        trial_height = log_density(trial)
        peak = torch.where((trial_height > height).unsqueeze(-1), trial, peak)
        height = torch.maximum(height, trial_height)
    return peak, height


def _differences(log_density: LogDensity, kernels: Kernels) -> tuple[Tensor, Tensor]:
    """The gradient and the negative Hessian in the kernel's frame, in float64."""
    dimensions = kernels.centre.shape[-1]
    axes = kernels.frame.movedim(-1, 0)
    row, column = torch.triu_indices(dimensions, dimensions, device=axes.device)
    offsets = (axes[row] + axes[column]) / 2  # every axis, and the midpoint of every pair
    points = kernels.centre + torch.cat([torch.zeros_like(axes[:1]), offsets, -offsets])
    values = log_density(points).double().movedim(0, -1)
    change = (values[..., 1:] - values[..., :1]).nan_to_num(0.0, 0.0, -_EDGE_DROP)
    forward, backward = change.clamp(-1e100, 1e100).chunk(2, -1)

    index = torch.arange(dimensions, device=axes.device)
    low, high = torch.minimum(index, index[:, None]), torch.maximum(index, index[:, None])
    place = low * dimensions - low * (low - 1) // 2 + high - low
    bend = -(forward + backward)[..., place]
    along = bend.diagonal(dim1=-2, dim2=-1)
    slope = (forward - backward)[..., place.diagonal()] / 2
    curvature = 2 * bend - (along.unsqueeze(-1) + along.unsqueeze(-2)) / 2
    # An impossible centre looks flat, and its kernel would widen until its draws overflow.
    is_possible = values[..., :1, None].isfinite()
    return slope, torch.where(is_possible, curvature, (index == index[:, None]).double())


def _positive_factor(curvature: Tensor) -> Tensor:
    """The Cholesky factor of ``curvature`` plus enough of the identity to make it positive."""
    if curvature.shape[-1] == 1:
        return (curvature.abs() + _LEAST_CURVATURE).sqrt()
    identity = torch.eye(curvature.shape[-1], dtype=curvature.dtype, device=curvature.device)
    size = curvature.square().sum((-2, -1), keepdim=True).sqrt()
    shifts = curvature.new_tensor(_SHIFTS).view(-1, 1, 1, 1, 1) * size + _LEAST_CURVATURE / 2
    failed = torch.linalg.cholesky_ex(curvature + shifts * identity)[1] != 0
    least = torch.where(failed[..., None, None], shifts[-1], shifts).amin(0)
    return torch.linalg.cholesky_ex(curvature + 2 * least * identity)[0]


def _invert(triangle: Tensor, upper: bool) -> Tensor:
    if triangle.shape[-1] == 1:
        return triangle.reciprocal()
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    return torch.linalg.solve_triangular(triangle, identity.expand_as(triangle), upper=upper)
