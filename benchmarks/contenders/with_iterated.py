"""This library's iterated filtering, compiled, one pass at a time."""

from collections.abc import Callable

import pyro

import pyro_pfx as pfx
from pyro_pfx.inference.fitting import iterated
from pyro_pfx.inference.fitting.method import Schedule
from pyro_pfx.inference.fitting.objective import Objective
from pyro_pfx.inference.fitting.survey import survey
from pyro_pfx.program.columns import read_series

from . import epidemics
from .problem import Problem
from .pyro_models import FittedMeasles
from .with_pyro_pfx import series_of


def build(problem: Problem) -> Callable[[int], float]:
    """The passes are those of ``pfx.fit``, taken from within it so that the peers can alternate."""
    pyro.clear_param_store()
    series = series_of(problem)
    model = FittedMeasles(series[2][0, 0].item())
    smc = pfx.SMCFilter(model, None, problem.particles, ess_threshold=1, compile=True)
    fitted = survey(smc, read_series(model, tuple(series), {}), (), None)
    weekly = epidemics.WALK * (len(series[0]) + 1) ** 0.5
    scales = fitted.space.by_name({"shares": epidemics.INITIAL_WALK}, weekly) / iterated._WALK
    start, schedule = fitted.space.start, Schedule(scales, scales, 10**6, 1.0)
    passes = iterated.IteratedFiltering().climb(Objective(fitted, start), start[None], schedule)
    return lambda seed: next(passes)[1].item()
