"""The filter's likelihood as a factor of an enclosing Pyro model."""

from typing import Any

import pyro
import torch
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK, effectful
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


def _check_plates(name: str, smc: SMCFilter) -> None:
    """In a plate, parameters have a dimension that would be taken for the filter's particles."""
    plates = [p for p in _PYRO_STACK if isinstance(p, PlateMessenger) and p.dim is not None]
    sizes = {plate.name: plate.subsample_size for plate in plates if plate.subsample_size > 1}
    if sizes and list(sizes.values()) != [smc.batch_size]:
        raise ValueError(
            f"marginal({name!r}) is inside the plates {sizes}, and its filter has batch_size="
            f"{smc.batch_size}. It needs one filter for each element of a single plate."
        )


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
    _check_plates(name, smc)
    log_likelihood = run_filter(smc, Series.read(series, named_series), init_args)
    pyro.factor(name, log_likelihood)
    return log_likelihood
