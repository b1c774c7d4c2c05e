"""Fits sample sites to the particle layout, and refuses shapes that would broadcast wrongly."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..core.origins import warn
from ..core.tensors import is_part_of
from ..distributions.supports import Distribution, any_last
from .state import Layout

_ADVICE = (
    "Declare the extra dimensions with .to_event(), or with pyro.plate and a larger "
    "max_plate_nesting."
)


def is_laid_out(msg: Any, layout: Layout) -> bool:
    """Whether a site is in no plate and has one distribution for each particle, as most do."""
    return msg["fn"].batch_shape == layout.leading and not (
        layout.plates or msg["cond_indep_stack"]
    )


def _site_shape(where: str, msg: Any, shape: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    """``shape`` broadcast over the particles and the batch."""
    declared = {frame.dim for frame in msg["cond_indep_stack"] if frame.dim is not None}
    if declared and -min(declared) > layout.plates:
        raise ValueError(
            f"{where} is in a plate at dim={min(declared)}, but max_plate_nesting is "
            f"{layout.plates}; set max_plate_nesting={-min(declared)}"
        )
    leading = layout.leading
    padding = len(leading) + layout.plates - len(shape)
    padded = (1,) * padding + tuple(shape)
    if padding < 0 or any(got not in (1, size) for got, size in zip(padded, leading, strict=False)):
        raise ValueError(
            f"{where} has batch shape {tuple(shape)}, which does not fit the particle dimensions "
            f"{leading} followed by max_plate_nesting={layout.plates} others. {_ADVICE}"
        )
    inner = padded[len(leading) :]
    for dim in range(-len(inner), 0):
        if dim not in declared and padded[0] == 1 and inner[dim] == leading[0] > 1:
            raise ValueError(
                f"{where} has batch shape {tuple(shape)}: its particles lie at dim={dim}, which "
                f"max_plate_nesting={layout.plates} keeps for plates. Keep the unit dimensions "
                "of sampled values, or declare the plate."
            )
    if (misplaced := _misplaced_batch(msg, shape, layout)) is not None:
        warn(f"site {msg['name']!r} {_pooling(misplaced, layout)}")
    return leading + inner


def _misplaced_batch(msg: Any, shape: tuple[int, ...], layout: Layout) -> int | None:
    """A dimension that is kept for plates, is in none, and is as long as the batch."""
    declared = {(frame.dim, frame.size) for frame in msg["cond_indep_stack"]}
    for dim in range(-min(layout.plates, len(shape)), 0):
        if 1 < shape[dim] == layout.batch_size and (dim, shape[dim]) not in declared:
            return dim
    return None


def _pooling(dim: int, layout: Layout) -> str:
    shape = (layout.batch_size,) + (1,) * layout.plates
    return (
        f"has {layout.batch_size} elements at dim={dim}, which max_plate_nesting={layout.plates} "
        f"keeps for plates, so every filter of the batch gets them all. Give data and parameters "
        f"that differ by filter the shape {shape}, or else declare the plate."
    )


def expand_to_particles(where: str, msg: Any, layout: Layout) -> Distribution:
    """The site's distribution with one independent copy for each particle."""
    fn = msg["fn"]
    shape = _site_shape(where, msg, fn.batch_shape, layout)
    if fn.batch_shape == shape:
        return fn
    expanded = fn.expand(torch.Size(shape))
    if expanded.has_rsample != fn.has_rsample:
        expanded.has_rsample = fn.has_rsample
    return expanded


def check_proposal(where: str, msg: Any, value: Tensor, layout: Layout) -> None:
    fn = msg["fn"]
    expected = _site_shape(where, msg, fn.batch_shape, layout) + tuple(fn.event_shape)
    if value.shape != expected:
        raise ValueError(
            f"{where} has shape {expected} in the model but {tuple(value.shape)} in the guide"
        )


def check_observation(
    where: str,
    msg: Any,
    value: Tensor,
    layout: Layout,
    arguments: Iterable[Any],
    held: Iterable[Tensor],
) -> None:
    fn = msg["fn"]
    shape = _site_shape(where, msg, fn.batch_shape, layout)
    if any(
        got not in (1, size)
        for got, size in zip(value.shape[::-1], fn.event_shape[::-1], strict=False)
    ):
        raise ValueError(
            f"the observation of {where} has shape {tuple(value.shape)}, which does not end in "
            f"the event shape {tuple(fn.event_shape)}"
        )
    own = value.shape[: max(value.dim() - len(fn.event_shape), 0)]
    if not own:
        return
    # Only an observation computed from the state may differ between particles.
    along = own[-len(shape)] if len(own) >= len(shape) else 1
    if along > 1 and (along != shape[0] or _is_data(value, arguments, held)):
        raise ValueError(
            f"the observation of {where} has shape {tuple(value.shape)}, which would broadcast "
            f"against the particle dimension of {shape}. {_ADVICE} "
            "For independent series, set batch_size."
        )
    by_filter = len(own) > layout.plates and own[-1 - layout.plates] > 1
    if not by_filter and (dim := _misplaced_batch(msg, own, layout)) is not None:
        raise ValueError(f"the observation of {where} {_pooling(dim, layout)}")
    _site_shape(f"the observation of {where}", msg, own, layout)


def _is_data(value: Tensor, arguments: Iterable[Any], held: Iterable[Tensor]) -> bool:
    """Whether ``value`` is the size of an argument, or part of a tensor that the model holds."""
    sizes = (argument.numel() for argument in arguments if isinstance(argument, Tensor))
    return value.numel() in sizes or is_part_of(value, held)


def sum_plates(density: Tensor, layout: Layout) -> Tensor:
    """Sum over the model's own plates. The result broadcasts to ``(particles, batch)``."""
    rank = len(layout.leading) + layout.plates
    if density.dim() < rank:
        density = density.reshape((1,) * (rank - density.dim()) + density.shape)
    if layout.plates:
        density = density.flatten(-layout.plates).sum(-1)
    return layout.inward(density)


def by_event(mask: Tensor, fn: Distribution) -> Tensor:
    """Whether any element of each event is set."""
    return any_last(mask, len(fn.event_shape))
