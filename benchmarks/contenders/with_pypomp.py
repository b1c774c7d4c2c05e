"""``pypomp``, with its own measles model, and its fast samplers, which are approximate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import poisson
from pypomp.core.model_mechanics import vectorized
from pypomp.random import binominv

from . import epidemics
from .problem import Problem

_COMPARTMENTS = ("S", "I", "B")
_PARAMETERS = ("contact", "confinement", "recovery", "reporting")


def _measles(years: int = 14) -> pypomp.Pomp:
    estimates = pypomp.PompParameters(epidemics.LONDON)
    return pypomp.models.UKMeasles.pomp("London", estimates, "001", last_year=1949 + years)


def london_rows() -> np.ndarray:
    """As :func:`epidemics.split` reads them."""
    model = _measles()
    ends, table = model.ys.index.to_numpy(), model.covars
    times = ends[:, None] + epidemics.DAY * np.arange(-epidemics.DAYS, 0)
    covariates = [np.interp(times, table.index, table[name]) for name in ("pop", "birthrate")]
    return np.column_stack([model.ys["cases"], times % 1, *covariates])


def _influenza(in_bed: np.ndarray) -> pypomp.Pomp:
    def start(theta_, key, covars, t0):
        return dict(zip(_COMPARTMENTS, epidemics.BOYS, strict=True))

    @vectorized
    def move(X_, theta_, key, covars, t, dt):
        members = [X_[name] for name in _COMPARTMENTS]
        rates = theta_["contact"] * X_["I"], theta_["confinement"], theta_["recovery"]
        points = jax.random.uniform(key, (3, len(X_["S"])), minval=1e-30)
        infected, confined, recovered = (
            binominv(point, count, jnp.broadcast_to(-jnp.expm1(-rate * dt), point.shape))
            for point, count, rate in zip(points, members, rates, strict=True)
        )
        changes = -infected, infected - confined, confined - recovered
        return {name: X_[name] + by for name, by in zip(_COMPARTMENTS, changes, strict=True)}

    def weigh(Y_, X_, theta_, covars, t):
        return poisson.logpmf(Y_["in_bed"], theta_["reporting"] * X_["B"] + 1e-10)

    return pypomp.Pomp(
        pd.DataFrame({"in_bed": in_bed}, index=np.arange(1.0, len(in_bed) + 1)),
        pypomp.PompParameters(dict(zip(_PARAMETERS, epidemics.INFLUENZA, strict=True))),
        _COMPARTMENTS,
        0.0,
        start,
        move,
        dmeas=weigh,
        nstep=epidemics.SUBSTEPS,
    )


def build(problem: Problem) -> Callable[[int], float]:
    rows = problem.observations
    model = _measles(round(len(rows) / 52.18)) if problem.model == "measles" else _influenza(rows)
    assert len(model.ys) == len(rows)

    def run(seed: int) -> float:
        model.pfilter(problem.particles, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    def one_pass(seed: int) -> float:
        initial = [f"{name}_0" for name in "SEIR"]
        walks = dict.fromkeys((*epidemics.POSITIVE, *epidemics.SHARES), epidemics.WALK)
        walks |= dict.fromkeys(initial, epidemics.INITIAL_WALK) | {"mu": 0.0}
        walk = pypomp.RWSigma(walks, initial).geometric_cooling(1.0)
        model.mif(problem.particles, 1, walk, key=jax.random.key(seed))
        return float(model.results_history[-1].traces()["logLik"].dropna().iloc[-1])

    return one_pass if problem.iterated else run
