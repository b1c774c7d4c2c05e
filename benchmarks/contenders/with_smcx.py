"""``smcx``, jitted, without its history."""

from collections.abc import Callable
from typing import Any

import jax
import smcx

from . import jax_models
from .problem import Problem


def build(problem: Problem) -> Callable[[int], float]:
    name = problem.model

    def log_likelihood(scale: Any, key: Any, observations: Any, times: Any) -> Any:
        def first(key: Any, count: int, t: Any) -> Any:
            start, move = jax.random.split(key)
            return jax_models.transition(
                name, scale, move, jax_models.initial(name, scale, start, count), t[0]
            )

        return smcx.bootstrap_filter(
            key,
            first,
            lambda key, x, t: jax_models.transition(name, scale, key, x, t[0]),
            lambda y, x, t: jax_models.log_observation(name, y, x),
            observations,
            problem.particles,
            resampling_threshold=1.1,
            inputs=times,
            store_history=False,
        ).marginal_loglik

    return jax_models.jitted(problem, log_likelihood)
