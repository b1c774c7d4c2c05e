"""The filter's likelihood as a factor of an enclosing Pyro model."""

from typing import Any

import pyro
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor

from ..filter import SMCFilter
from ..inputs import Series
from ..randomness import stream_key


@effectful(type="filter")
def run_filter(smc: SMCFilter, series: Series, init_args: tuple[Any, ...]) -> Tensor:
    """An effect, so that PMMH can run the filter in its own way."""
    wanted = smc.differentiable
    # Without gradients SVI would ignore the data and say nothing, so they are always on here.
    smc.differentiable = smc.resampler.lag == 1
    try:
        result = smc._run(stream_key(smc.seed), series, init_args)
    finally:
        smc.differentiable = wanted
    if smc.resampler.lag != 1 and torch.is_grad_enabled() and _dropped_gradient(smc):
        raise ValueError(
            f"the model's parameters need gradients, and {smc.resampler!r} cannot give them; "
            "use another resampler, or torch.no_grad()"
        )
    return result.log_likelihood


def _dropped_gradient(smc: SMCFilter) -> bool:
    return any(step.dropped_gradient for step in smc._past)


def marginal(
    name: str, smc: SMCFilter, *series: Any, init_args: tuple[Any, ...] = (), **named_series: Any
) -> Tensor:
    """Run the filter on the series, and add its log-likelihood as the factor ``name``.

    The filtered model's sample sites are hidden from the enclosing one, and its ``pyro.param``s
    are not. The factor carries gradients whenever a parameter requires them. A batch of filters
    gives a factor of shape ``(batch,)``, for use inside a plate. Returns the log-likelihood.
    """
    if not isinstance(smc, SMCFilter):
        raise TypeError(f"marginal needs a pyro_pfx.SMCFilter, not {type(smc).__name__}")
    log_likelihood = run_filter(smc, Series.read(series, named_series), init_args)
    pyro.factor(name, log_likelihood)
    return log_likelihood
