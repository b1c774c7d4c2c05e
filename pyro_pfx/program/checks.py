"""Warnings about models that run, and whose results are probably wrong."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.origins import warn
from ..core.population import Population
from ..core.randomness import private_stream
from ..core.tensors import holds, is_plainly_above, is_readable
from ..distributions.internals import compact_scale_tril
from ..distributions.supports import Distribution, core
from .attributes import Walker, describe
from .clocks import ADVICE, Rounding
from .program import Step
from .source import Source
from .state import Layout
from .trace import StepTrace

_FINEST = 8  # floats within one standard deviation, below which rounding shows in the likelihood


def warn_of_stray_particles(step: Step) -> None:
    """Of values by particle that the step has left on the model or the guide."""
    for path, value in step.before.changes().items():
        arrays = () if path[0] == "resampler" else Walker({"kept": value}).arrays
        if not arrays:
            continue
        data = set(map(id, Walker({"data": step.arguments}).arrays))  # may happen to be as long
        if any(id(x) not in data and _varies_by_particle(x, step.layout) for x in arrays):
            warn(
                f"{describe(path)} holds one value for each particle, but only `state` is "
                "resampled, so it will not follow its particles. Keep it in `state`, with the "
                "particles along its first dimension."
            )


def _varies_by_particle(array: Tensor | np.ndarray, layout: Layout) -> bool:
    if isinstance(array, torch.nn.Parameter):
        return False
    sizes = (layout.particles, layout.particles * layout.grid[1])  # a batch may be flattened
    for dim, size in enumerate(array.shape):
        if size in sizes:
            differs: Any = array.swapaxes(0, dim)[1:] != array.swapaxes(0, dim)[:1]
            if holds(differs) if isinstance(array, Tensor) else differs.any():
                return True
    return False


def warn_of_rounding(trace: StepTrace) -> None:
    """Of sites whose noise is no wider than the gaps between floats at their location."""
    observed = {term.name: term.fn for term in trace.potentials if term.observed}
    for name, fn in ({n: site.declared for n, site in trace.sites.items()} | observed).items():
        location, scale = _location_and_scale(core(fn))
        if location is None or scale is None or location.dtype == torch.float64:
            continue
        size, spacing = location.detach().abs(), torch.finfo(location.dtype).eps * _FINEST / 2
        if (
            is_readable(size)
            and size.numel()
            and is_plainly_above(scale, size.max().item() * spacing)
        ):
            continue
        gap = size * spacing
        if holds(coarse := gap > scale):
            # Near zero, a scale that is tiny beyond all resolution is a way to write a constant.
            coarse = coarse & (scale > 0) & size.isfinite() & ((size > 1e3) | (gap < 1e4 * scale))
            if 2 * coarse.sum() > coarse.numel():
                warn(
                    f"site {name!r} lies so far from zero that {location.dtype} cannot resolve its "
                    f"noise; {ADVICE}"
                )


def warn_of_lost_digits(step: Step, parents: Population, places: list[int]) -> None:
    """If a trial of ``step`` rounds the arguments at these places, which need all their digits."""
    watched = [step.arguments[place] for place in places]
    precision = parents.log_weights.dtype
    is_rounded = any(value.dtype == precision for value in watched)
    with Rounding(watched, precision) as rounding, private_stream(0), suppress(Exception):
        if not is_rounded:  # the real step reports any error
            step.rerun(parents.state, Source(), len(parents))
    if is_rounded or rounding.happened:
        warn(f"a series loses the differences between its rows in {precision}; {ADVICE}")


def _location_and_scale(fn: Distribution) -> tuple[Tensor | None, Tensor | None]:
    parts = vars(fn)
    location, scale = parts.get("loc"), parts.get("scale")
    if (factor := compact_scale_tril(fn)) is not None:
        scale = factor.diagonal(dim1=-2, dim2=-1)
    if isinstance(fn, torch.distributions.Uniform):
        location, scale = fn.low, (fn.high - fn.low) / 2
    if not (isinstance(location, Tensor) and isinstance(scale, Tensor)):
        return None, None
    return (location, scale) if location.is_floating_point() else (None, None)
