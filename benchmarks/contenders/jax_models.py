"""The problems as JAX functions of one particle, and the jitting that both JAX peers share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import binom, norm

from . import problem as spec


def initial(name: str, scale: Any, key: Any, *shape: int) -> Any:
    if name == "tracking":
        noise = jax.random.normal(key, (*shape, 4))
        return jnp.array(spec.TRACK_START) + jnp.array(spec.TRACK_START_SCALE) * noise
    noise = jax.random.normal(key, (*shape, 1))
    if name == "growth":
        return 0.1 + noise
    if name == "bursts":
        return noise
    return spec.VOLATILITY_MEAN + scale / (1 - spec.PERSISTENCE**2) ** 0.5 * noise


def transition(name: str, scale: Any, key: Any, x: Any, t: Any) -> Any:
    noise = scale * jax.random.normal(key, x.shape)
    if name == "growth":
        return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t) + noise
    if name == "bursts":
        return spec.BURST_PERSISTENCE * x + noise
    if name == "volatility":
        return spec.VOLATILITY_MEAN + spec.PERSISTENCE * (x - spec.VOLATILITY_MEAN) + noise
    return x.at[..., 0::2].add(x[..., 1::2]) + noise * jnp.array(spec.TRACK_NOISE)


def log_observation(name: str, y: Any, x: Any) -> Any:
    if name == "growth":
        return norm.logpdf(y[0], x[0] ** 2 / 20)
    if name == "bursts":
        return binom.logpmf(y[0], spec.BURST_TRIALS, jax.nn.sigmoid(x[0]))
    if name == "volatility":
        return norm.logpdf(y[0], 0.0, jnp.exp(x[0] / 2))
    distance = norm.logpdf(y[0], jnp.sqrt(x[0] ** 2 + x[2] ** 2), spec.RANGE_SCALE)
    return distance + norm.logpdf(y[1], jnp.arctan2(x[2], x[0]), spec.BEARING_SCALE)


def jitted(problem: spec.Problem, log_likelihood: Callable[..., Any]) -> Callable[[int], float]:
    """``log_likelihood(scale, key, observations, times)``, batched or differentiated as asked."""
    observations = jnp.asarray(problem.observations).reshape(len(problem.observations), -1)
    times = jnp.arange(len(observations), dtype=jnp.float32)

    def whole(scale: Any, seed: Any, y: Any) -> Any:
        key = jax.random.key(seed)
        if problem.batch is None:
            return log_likelihood(scale, key, y, times)
        keys = jax.random.split(key, problem.batch)
        return jax.vmap(lambda one: log_likelihood(scale, one, y, times))(keys).mean()

    compiled = jax.jit(jax.value_and_grad(whole) if problem.gradient else whole)

    def run(seed: int) -> float:
        result = jax.block_until_ready(
            compiled(spec.PROCESS_SCALE.get(problem.model, spec.BURST_SCALE), seed, observations)
        )
        return float(result[0] if problem.gradient else result)

    return run
