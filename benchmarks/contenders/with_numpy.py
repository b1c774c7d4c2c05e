"""A bootstrap filter for the epidemics, written by hand in NumPy. It works in float64."""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, ndtr

from . import epidemics
from .epidemics import DAY, DEATH_RATE, LONDON
from .problem import Problem


def _influenza(random: np.random.Generator, state: np.ndarray, in_bed_seen: float):
    contact, confinement, recovery, reporting = epidemics.INFLUENZA
    susceptible, infectious, in_bed = state
    for _ in range(epidemics.SUBSTEPS):
        infected, confined, recovered = (
            random.binomial(members, -np.expm1(-rate / epidemics.SUBSTEPS))
            for members, rate in zip(
                (susceptible, infectious, in_bed),
                (contact * infectious, confinement, recovery),
                strict=True,
            )
        )
        susceptible, infectious = susceptible - infected, infectious + infected - confined
        in_bed = in_bed + confined - recovered
    mean = reporting * in_bed + 1e-10
    log_weights = in_bed_seen * np.log(mean) - mean - gammaln(in_bed_seen + 1)
    return np.stack([susceptible, infectious, in_bed]), log_weights


def _measles(random: np.random.Generator, state: np.ndarray, row: np.ndarray):
    def exits(members: np.ndarray, rate) -> tuple[np.ndarray, np.ndarray]:
        gone = random.binomial(members, -np.expm1(-(rate + DEATH_RATE) * DAY))
        return gone, gone - random.binomial(gone, DEATH_RATE / (rate + DEATH_RATE))

    cases, time, population, birth_rate = (part[0] for part in epidemics.split(row[None]))
    (susceptible, exposed, infectious), removed, count = state, 0, state.shape[1]
    variance = LONDON["sigmaSE"] ** 2
    for contacts, newborn, people in zip(
        *epidemics.by_day(time, birth_rate), population, strict=True
    ):
        noise = random.gamma(DAY / variance, variance / DAY, count)
        pressure = (infectious + LONDON["iota"]) ** LONDON["alpha"] / people
        from_s, infected = exits(susceptible, contacts * pressure * noise)
        from_e, ill = exits(exposed, LONDON["sigma"])
        from_i, recovered = exits(infectious, LONDON["gamma"])
        susceptible = susceptible + random.poisson(newborn, count) - from_s
        exposed, infectious = exposed + infected - from_e, infectious + ill - from_i
        removed = removed + recovered
    mean = LONDON["rho"] * removed
    scale = np.sqrt(mean * (1 - LONDON["rho"] + LONDON["psi"] ** 2 * mean)) + 1e-18
    below = ndtr((cases - 0.5 - mean) / scale) if cases else 0
    log_weights = np.log(ndtr((cases + 0.5 - mean) / scale) - below + 1e-18)
    return np.stack([susceptible, exposed, infectious]), log_weights


def build(problem: Problem) -> Callable[[int], float]:
    is_measles, count = problem.model == "measles", problem.particles
    start = epidemics.first_counts(problem.observations) if is_measles else epidemics.BOYS

    def run(seed: int) -> float:
        random, total = np.random.default_rng(seed), 0.0
        state = np.array(start, dtype=np.int64)[:, None].repeat(count, 1)
        for row in problem.observations:
            state, log_weights = (_measles if is_measles else _influenza)(random, state, row)
            ends = np.exp(log_weights - log_weights.max()).cumsum()
            total += log_weights.max() + np.log(ends[-1] / count)
            points = (random.random() + np.arange(count)) * (ends[-1] / count)
            state = state[:, ends.searchsorted(points).clip(max=count - 1)]
        return total

    return run
