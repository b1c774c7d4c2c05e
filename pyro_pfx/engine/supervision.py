"""How PMMH learns of every filter that its model runs. Unlike an effect, no handler can hide it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..core.hook import Resampler
from ..core.origins import warn
from ..core.randomness import stream_key
from ..resamplers.registry import valid_alternative


class Unsupported(ValueError):
    """A model that PMMH cannot sample, as opposed to a proposal that it must reject."""


class Supervisor:
    """Checks resamplers for a sampler that needs a fresh and unbiased likelihood in every run."""

    def require_valid(self, resampler: Resampler) -> None:
        if not resampler.valid:
            raise Unsupported(_heuristic(resampler))

    def note(self, resampler: Resampler) -> None:
        """For any run, whose likelihood may or may not enter the model."""
        if not resampler.valid:
            warn(_heuristic(resampler))
        elif not resampler.unbiased:
            warn(
                f"the likelihood of {resampler!r} has a bias of order 1 / num_particles, so the "
                "posterior of PMMH is only approximate; for an exact one use 'systematic'"
            )

    @contextmanager
    def watching(self) -> Iterator[None]:
        token = SUPERVISOR.set(self)
        try:
            yield
        finally:
            SUPERVISOR.reset(token)


def new_key(seed: int | None, resampler: Resampler) -> int:
    """The key of a filter's run."""
    if supervisor := SUPERVISOR.get():
        supervisor.note(resampler)
        seed = None  # the same noise at every proposal would give the wrong posterior
    return stream_key(seed)


def _heuristic(resampler: Resampler) -> str:
    return (
        f"PMMH needs an unbiased likelihood, and that of {resampler!r} is heuristic; "
        f"use resampler={valid_alternative(resampler)}"
    )


SUPERVISOR: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)
