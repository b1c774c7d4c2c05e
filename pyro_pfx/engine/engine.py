"""One step of filtering as a pure function: model, then hook."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.circle import Period, Periods, with_angles
from ..core.hook import Resampler, only_where
from ..core.population import Population
from ..core.tensors import holds, may_be_nonfinite, may_hold
from ..program.failures import explain, is_broken
from ..program.program import Step
from ..program.trace import StepTrace
from .context import StepContext

# The rows that one step adds to a result, by (field, key); each starts with the batch dimension.
Record = dict[tuple[str, Any], Tensor]


class Settings(NamedTuple):
    """The filter's options that shape a step."""

    ess_threshold: float
    gradient: str
    on_failure: str
    keep_history: bool
    keep_sites: bool = False
    circular: tuple[tuple[Hashable, Period], ...] = ()  # as declared
    angles: frozenset[Hashable] = frozenset()  # the keys that have held a circular site


class Advance(NamedTuple):
    """A step taken but not yet accepted."""

    weighted: Population  # what the step's estimates come from
    following: Population  # what the next step starts from
    log_increment: Tensor
    context: StepContext

    @property
    def angles(self) -> set[Hashable]:
        return self.context.traces[0].angles

    def periods(self, settings: Settings) -> Periods:
        if not (settings.circular or settings.angles or self.angles):
            return {}
        return with_angles(dict(settings.circular), settings.angles | self.angles)

    def failure(self, label: str, log_increment: Tensor | None = None) -> ValueError:
        total = self.log_increment if log_increment is None else log_increment
        return explain(label, self.context.traces, self.context.parents.log_weights, total)


class Stretch(NamedTuple):
    """Where one or more successful steps leave the filter."""

    length: int
    population: Population
    log_likelihood: Tensor
    evaluations: int
    diagnostics: dict[str, Tensor]
    records: Record  # stacked over the steps
    angles: set[Hashable]


def advance(
    step: Step,
    parents: Population,
    trace: StepTrace,
    hook: Resampler,
    settings: Settings,
    past: tuple[Step, ...] = (),
) -> Advance:
    """Weigh the ``trace`` of running ``step`` from ``parents``, and apply the hook."""
    context = StepContext(step, parents, trace, settings.ess_threshold, past, settings.keep_sites)
    proposed = context.population()
    improved = _checked(hook.improve(proposed, context), proposed, hook)
    log_increment = improved.log_total
    if improved is not proposed and may_be_nonfinite(proposed.log_total):
        # A hook must not hide the model's NaN.
        log_increment = torch.where(
            is_broken(proposed.log_weights.amax(0)), math.nan, log_increment
        )
    if trace.observed is not True and not trace.guided:  # exactly zero, not a rounding error
        total = log_increment.detach()
        is_rounding = (total.abs() < 128 * torch.finfo(total.dtype).eps) & (trace.observed ^ True)
        log_increment = log_increment - torch.where(is_rounding, total, 0.0)
    weighted = following = improved.normalised()

    untouched = step.number == 0 and trace.observed is False and not trace.guided
    if settings.ess_threshold > 0 and not untouched:
        following = _resample(weighted, hook, context, settings)
    if settings.on_failure == "continue" and may_be_nonfinite(log_increment):
        dead = log_increment == -math.inf
        following = following.with_weights(torch.where(dead, -math.inf, following.log_weights))
    return Advance(weighted, following, log_increment, context)


def _resample(
    weighted: Population, hook: Resampler, context: StepContext, settings: Settings
) -> Population:
    due = None if settings.ess_threshold == 1 else context.is_due(weighted.ess)
    if due is not None and not may_hold(due):
        return weighted
    resampled = _checked(hook.resample(weighted, context), weighted, hook)
    if settings.gradient == "variational":
        resampled = resampled.with_weights(resampled.log_weights.detach())
    return resampled if due is None else only_where(due, resampled, weighted)


def _checked(result: Any, given: Population, hook: Resampler) -> Population:
    if result is given:
        return given
    if not isinstance(result, Population):
        raise TypeError(f"{hook!r} returned {type(result).__name__}, not a Population")
    if result.log_weights.shape != given.log_weights.shape:
        raise ValueError(
            f"{hook!r} returned log-weights of shape {tuple(result.log_weights.shape)}, "
            f"not {tuple(given.log_weights.shape)}"
        )
    return result


def failures(log_increment: Tensor, settings: Settings) -> Tensor | None:
    """Which filters the caller has to hear about, or None if there are none."""
    if not may_be_nonfinite(log_increment):
        return None
    goes_on = settings.on_failure == "continue"
    failed = is_broken(log_increment) if goes_on else ~log_increment.isfinite()
    return failed if holds(failed) else None
