"""``cuthbert``, jitted. Only the likelihood is returned, so that XLA can drop the history."""

from collections.abc import Callable
from typing import Any

import cuthbert
import jax
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import autodiff, systematic

from . import jax_models
from .problem import Problem


def build(problem: Problem) -> Callable[[int], float]:
    name, resample = problem.model, systematic.resampling
    if problem.gradient:
        resample = autodiff.stop_gradient_decorator(resample)

    def log_likelihood(scale: Any, key: Any, observations: Any, times: Any) -> Any:
        smc = build_filter(
            lambda key: jax_models.initial(name, scale, key),
            lambda key, x, row: jax_models.transition(name, scale, key, x, row[0]),
            lambda _, x, row: jax_models.log_observation(name, row[1], x),
            problem.particles,
            resample,
        )
        start, rest = jax.random.split(key)
        states = cuthbert.filter(smc, (times, observations), smc.init_prepare(key=start), key=rest)
        return states.log_normalizing_constant[-1]

    return jax_models.jitted(problem, log_likelihood)
