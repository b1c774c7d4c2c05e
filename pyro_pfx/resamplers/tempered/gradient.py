"""The gradient of a tempered step, by Fisher's identity.

The particles are constants, and the log-density of each, given its parent, carries the gradient.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.hook import Context, Resampler
from ...core.origins import warn
from ...core.population import Population, gradient_only
from ...core.tensors import gather, holds, map_nested, own_index

# The `origins`, `free` and `fixed` at which the context runs a step again.
Pins = dict[str, Any]


def own_pins(context: Context) -> Pins:
    """Those of the step as it was first run, for the sites that have a density."""
    draws, densities = context.draws, context.proposed().elements()
    free, fixed = (
        {name: value for name, value in sites.items() if name in densities and value.numel()}
        for sites in (draws.continuous, draws.inherited)
    )
    return {"origins": own_index(context.parents.log_weights), "free": free, "fixed": fixed}


def check_step(hook: Resampler, pins: Pins, context: Context) -> None:
    """The identity needs the density of all that is random, at values that floats resolve."""
    coarse = context.proposed().coarse()
    if holds(coarse.sum() > 2 + coarse.numel() / 200):
        warn(
            f"the gradient of {hook!r} may be wrong: many draws are rounded onto the edge of "
            "their support, as those of a gamma with a tiny shape are; use float64 or 'systematic'"
        )
    with torch.no_grad():
        runs = [context.evaluate(**pins) for _ in range(2)]
        outputs = [(*x.state.values(), *x.elements().values(), x.log_weights) for x in runs]
    for one, other in zip(*outputs, strict=True):
        if holds(~torch.isclose(one, other, equal_nan=True)):
            raise ValueError(
                f"{hook!r} cannot give the gradient of a step that draws random numbers outside "
                "pyro.sample, or at a site that has no density or has an atom; use 'systematic'"
            )


def with_gradient(population: Population, pins: Pins, context: Context) -> Population:
    found = context.evaluate(**pins, density=True)
    score = gradient_only(gather(context.parents.log_weights, pins["origins"]) + found.log_target)

    def attach(kept: Tensor, again: Tensor) -> Tensor:
        return kept + gradient_only(again) if again.requires_grad else kept

    state = map_nested(attach, population.state, found.state)
    return Population(state, population.log_weights + score, population.notes, population.lineage)
