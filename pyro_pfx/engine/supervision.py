"""How PMMH learns of every filter that its model runs. Unlike an effect, no handler can hide it."""

from contextvars import ContextVar

from ..core.hook import Resampler
from ..core.origins import warn
from ..core.randomness import stream_key
from ..resamplers.registry import valid_alternative

UNDER_PMMH = ContextVar("under_pmmh", default=False)


class Unsupported(ValueError):
    """A model that PMMH cannot sample, as opposed to a proposal that it must reject."""


def new_key(seed: int | None, resampler: Resampler) -> int:
    """The key of a filter's run, whose likelihood may or may not enter PMMH's model."""
    if not UNDER_PMMH.get():
        return stream_key(seed)
    if not resampler.valid:
        warn(objection(resampler))
    elif not resampler.unbiased:
        warn(
            f"the likelihood of {resampler!r} has a bias of order 1 / num_particles, so the "
            "posterior of PMMH is only approximate; for an exact one use 'systematic'"
        )
    return stream_key(None)  # the same noise at every proposal would give the wrong posterior


def objection(resampler: Resampler) -> str:
    return (
        f"PMMH needs an unbiased likelihood, and that of {resampler!r} is heuristic; "
        f"use resampler={valid_alternative(resampler)}"
    )
