"""The filter's likelihood as a factor of an enclosing Pyro model."""

import math
import sys
from typing import Any

import pyro
import torch
from pyro.infer.elbo import ELBO
from pyro.infer.mcmc import HMC, NUTS
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from ..core.exclusion import exclusive
from ..distributions.validation import validating
from ..engine.supervision import SUPERVISOR
from ..filter import SMCFilter
from ..program.checks import warn
from ..program.failures import NumericalError, SMCFailed
from ..program.inputs import Series

_HAMILTONIAN = {HMC.setup.__code__, HMC.sample.__code__, NUTS.sample.__code__}
_COUNTING_PLATES = {ELBO._guess_max_plate_nesting.__code__}


@exclusive
def marginal(
    name: str, smc: SMCFilter, *series: Any, init_args: tuple[Any, ...] = (), **named_series: Any
) -> Tensor:
    """Run the filter on the series, and add its log-likelihood as the factor ``name``.

    The filtered model's sample sites are hidden from the enclosing one, and its ``pyro.param``s
    are not. The factor carries gradients whenever a parameter requires them. Inside plates, the
    filter needs a batch with one member for each of their elements, in the order of
    ``reshape(-1)``. Returns the log-likelihood, with the shape that the filter gives it.
    """
    if not isinstance(smc, SMCFilter):
        raise TypeError(f"marginal needs a pyro_pfx.SMCFilter, not {type(smc).__name__}")
    plates, rows = _shape_of_plates(name, smc), Series.read(series, named_series)
    if supervisor := SUPERVISOR.get():
        supervisor.require_valid(smc.resampler)
    callers = _callers()
    if callers & _HAMILTONIAN:
        log_likelihood = _for_hamiltonian(name, smc, rows, init_args)
    else:
        log_likelihood = _run(smc, rows, init_args)
    if plates:
        pyro.factor(name, log_likelihood.reshape(plates))
    elif smc.batch_size == 1 or callers & _COUNTING_PLATES:  # an ELBO, not yet in its own plate
        pyro.factor(name, log_likelihood.sum())
    else:
        pyro.factor(name, log_likelihood)
    return log_likelihood


def _run(smc: SMCFilter, series: Series, init_args: tuple[Any, ...]) -> Tensor:
    wanted = smc.differentiable
    # Without gradients SVI would ignore the data and say nothing, so they are always on here.
    smc.differentiable = smc.resampler.lag == 1 and torch.is_grad_enabled()
    try:
        result = smc._run(smc._new_key(), series, init_args)
    finally:
        smc.differentiable = wanted
    if torch.is_grad_enabled() and any(step.dropped_gradient for step in smc._past):
        raise ValueError(
            f"the model's parameters need gradients, and {smc.resampler!r} cannot give them; "
            "use another resampler, or torch.no_grad()"
        )
    return result.log_likelihood


def _for_hamiltonian(name: str, smc: SMCFilter, series: Series, init_args: Any) -> Tensor:
    warn(
        f"NUTS and HMC need an exact, smooth likelihood, and that of marginal({name!r}) is a noisy "
        "estimate, even with a seed: their posterior will be wrong. Use pyro_pfx.PMMH."
    )
    try:
        with validating():  # Pyro's MCMC turns it off
            return _run(smc, series, init_args)
    except (NumericalError, SMCFailed):
        return torch.full(smc._layout.leading[1:], -math.inf)


def _callers() -> set[Any]:
    """The code that is running. Pyro tells a model nothing else of who calls it."""
    found, frame = set(), sys._getframe()
    while frame := frame.f_back:  # type: ignore[assignment]
        found.add(frame.f_code)
    return found


def _shape_of_plates(name: str, smc: SMCFilter) -> tuple[int, ...]:
    """The batch shape that the enclosing plates give a site, or () if they have one element."""
    plates = [p for p in _PYRO_STACK if isinstance(p, PlateMessenger) and p.dim is not None]
    sizes: dict[Any, int] = {plate.dim: plate.subsample_size for plate in plates}
    count = math.prod(sizes.values())
    if count == 1:
        return ()
    if count != smc.batch_size:
        named = {plate.name: plate.subsample_size for plate in plates}
        raise ValueError(
            f"marginal({name!r}) is inside the plates {named}, and its filter has batch_size="
            f"{smc.batch_size}. It needs one filter for each of their {count} elements, and "
            "parameters that are flattened to match, by reshape(-1)."
        )
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes), 0))
