"""Tempered searches against the plain filter, over 100 series each."""

import argparse
import functools
import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

import pyro_pfx as pfx
from pyro_pfx.comparison.scoring import mean_and_error, rms_by_series
from pyro_pfx.core.tables import format_number
from pyro_pfx.exact.squares import squares_filter
from pyro_pfx.resamplers import Move, Tempered

from .hard_models import MixedSquares, Outbreak, Switches, ridge
from .timing import print_table, seconds

SERIES = 100
FAMILIES = ("genetic", "gravitational-field", "chaotic-crow-search")
MODELS = {
    "Squares, 6": lambda: pfx.models.Squares(6),
    "Squares, 12": lambda: pfx.models.Squares(12),
    "Switches": Switches,
    "Mixed squares": lambda: MixedSquares(8),
    "Ridge": ridge,
    "Growth": lambda: pfx.models.Growth(10.0, 1.0),
    "Growth, sharp": lambda: pfx.models.Growth(10.0, 0.01),
    "Tracking": pfx.models.RangeBearing,
    "Lorenz-96": pfx.models.Lorenz96,
    "Volatility": pfx.models.StochasticVolatility,
    "Bearings": pfx.models.BearingsOnly,
    "Outbreak": Outbreak,
}


class RandomWalk(Move):
    """The yardstick: normal steps of a random size, and discrete sites drawn afresh."""

    def study(self, donors):
        return donors.std(0)

    def propose(self, positions, chosen, spread, random):
        size = 2.4 * chosen.sum(-1, keepdim=True).clamp(min=1).rsqrt()
        size = size * (-3 * random.uniform(*size.shape)).exp()
        return positions + chosen * size * spread * random.normal(*positions.shape), 0.0


class Problem(NamedTuple):
    model: Any
    y: Tensor
    exact: Any
    times: list[Tensor]  # for a model that takes them

    def filter(self, particles: int, resampler: Any, **options: Any) -> pfx.SMCFilter:
        return pfx.SMCFilter(self.model, None, particles, resampler=resampler, **options)

    def in_batch(self, particles: int, resampler: Any, count: int = SERIES) -> pfx.FilterResult:
        smc = self.filter(particles, resampler, batch_size=count, seed=0)
        return smc.run(*self.times, self.y[:, :count])

    def distances(self, mean: Tensor) -> Tensor:
        return rms_by_series(mean - self.exact.mean["x"])


@functools.cache
def problem(name: str, steps: int = 12) -> Problem:
    model = MODELS[name]()
    times = [torch.arange(float(steps))] if name.startswith("Growth") else []
    y = pfx.simulate(model, *times, steps=steps, batch_size=SERIES, seed=0)["y"]
    if isinstance(model, pfx.models.Squares):
        exact = squares_filter(model, y)
    elif isinstance(model, pfx.models.LinearGaussian):
        exact = pfx.exact.kalman_filter(model, y)
    elif hasattr(model, "exact"):
        exact = model.exact(y)
    elif times:
        grid = torch.linspace(-38, 38, 3201)
        exact = pfx.exact.grid_filter(model, grid, *times, y, batch_size=SERIES)
    elif name in ("Tracking", "Lorenz-96"):
        guide = pfx.proposals.Unscented(model, 2, defensive=0)
        exact = pfx.SMCFilter(model, guide, 1000, batch_size=SERIES, seed=1).run(y)
    else:
        particles = 4000 if name == "Outbreak" else 40_000
        exact = pfx.SMCFilter(model, None, particles, batch_size=SERIES, seed=1).run(y)
    return Problem(model, y, exact, times)


def shown(distances: Tensor) -> str:
    return format_number(*mean_and_error(distances))


def one_by_one(task: Problem, particles: int, resampler: str) -> tuple[list[str], float, float]:
    """Compiled. Returns a row of the table, and the evaluations and the seconds of a step."""
    smc, results = task.filter(particles, resampler, compile=True), []
    compiling = seconds(lambda: smc.run(task.y[:2, 0]))
    steps = math.prod(task.y.shape[:2])
    time = seconds(lambda: results.extend(smc.run(y) for y in task.y.unbind(1))) / steps
    evaluations = sum(result.evaluations - particles for result in results) / steps
    distances = task.distances(torch.stack([result.mean["x"] for result in results], 1))
    errors = torch.stack([result.log_likelihood for result in results]) - task.exact.log_likelihood
    figures = errors.abs().median().item(), evaluations, 1000 * time, compiling
    return [f"{particles:,}", shown(distances), *map(format_number, figures)], evaluations, time


def equal_time(names: list[str]) -> None:
    sizes = {"Squares, 6": 200, "Squares, 12": 200, "Switches": 200, "Mixed squares": 512}
    warnings.filterwarnings("error", ".*runs eagerly")
    torch.manual_seed(0)

    def rows():
        for name in names or sizes:
            task = problem(name)
            row, evaluations, time = one_by_one(task, sizes[name], "tempered-gravitational-field")
            yield [name, "tempered", *row]
            row, particles, plain_time = one_by_one(task, round(evaluations), "systematic")
            yield [name, "plain, equal evaluations", *row]
            while plain_time < time:
                larger = int(round(1.1 * particles * time / plain_time, -3))
                row, particles, plain_time = one_by_one(task, larger, "systematic")
            yield [name, "plain, equal time", *row]

    header = ["particles", "distance", "log-lik. error", "evaluations", "ms", "compiling, s"]
    print_table("The gravitational field, compiled", ["model", "filter", *header], rows())


def ablation(names: list[str], budget: int = 12_000, pilot: int = 64) -> None:
    """The particles of each are as many as make ``budget`` evaluations a step."""
    moves = {"no moves": RandomWalk(), "random walk": RandomWalk()} | {x: x for x in FAMILIES}

    def evaluations(result: pfx.FilterResult) -> float:
        return (result.num_particles + pilot) * (1 + result.diagnostics["sweeps"].mean().item())

    def cell(task: Problem, label: str) -> str:
        resampler = Tempered(moves[label], sweeps=0 if label == "no moves" else 8, pilot=pilot)
        each = evaluations(task.in_batch(pilot, resampler, count=10)) / (2 * pilot)
        result = task.in_batch(round(budget / each) - pilot, resampler)
        return f"{shown(task.distances(result.mean['x']))} ({evaluations(result) / 1000:.1f})"

    rows = (
        [name, *(cell(problem(name), label) for label in moves)]
        for name in names or ("Squares, 6", "Switches", "Mixed squares", "Ridge")
    )
    print_table("Distance (thousands of evaluations a step)", ["model", *moves], rows)


def equal_particles(names: list[str], particles: int = 100) -> None:
    """The last column is the worst excess over the plain filter's distance, series by series."""
    methods = [f"{form}-{family}" for form in ("corrected", "tempered") for family in FAMILIES]
    warnings.filterwarnings("ignore", ".*no continuous site")

    def row(name: str) -> list[str]:
        task = problem(name, steps=5)
        plain, *others = (
            task.distances(task.in_batch(particles, method).mean["x"])
            for method in ("systematic", *methods)
        )
        excesses = (mean_and_error(other - plain) for other in others)
        worst = max(mean / error if error else 0.0 for mean, error in excesses)
        return [name, *map(shown, (plain, *others)), f"{worst:+.1f}"]

    header = ["model", "plain", *methods, "worst, in s.e."]
    print_table(f"Distance with {particles} particles", header, map(row, names or MODELS))


def overhead(_: list[str]) -> None:
    """Of tempering on easy steps, and of a correction that does not help."""
    cases = [
        (name, "tempered-genetic", particles, compile, 200)
        for name in ("Faint sensor", "Volatility")
        for compile in (False, True)
        for particles in (1000, 10_000)
    ]

    def row(name: str, resampler: str, particles: int, compile: bool, steps: int) -> list[str]:
        model = (
            pfx.models.LocalLevel(0.01, 1.0, 0.0, 0.1) if name == "Faint sensor" else MODELS[name]()
        )
        y, results = pfx.simulate(model, steps=steps, seed=0)["y"], []
        filters = [
            pfx.SMCFilter(model, None, particles, resampler=method, compile=compile, seed=0)
            for method in ("systematic", resampler)
        ]
        turns = [
            [seconds(lambda smc=smc: results.append(smc.run(y))) for smc in filters]
            for _ in range(1 if name == "Outbreak" else 9)
        ]
        time = torch.tensor([other / plain for plain, other in turns]).median().item()
        ratios = results[-1].evaluations / results[-2].evaluations, time
        way = "compiled" if compile else "eager"
        return [name, resampler, f"{particles:,}", way, *(f"{ratio:.1f}" for ratio in ratios)]

    cases.append(("Outbreak", "corrected-genetic", 1000, False, 730))
    header = ["model", "resampler", "particles", "", "evaluations", "time"]
    print_table("Cost over that of the plain filter", header, (row(*case) for case in cases))


def main() -> None:
    parts = {"time": equal_time, "ablation": ablation, "particles": equal_particles}
    parts["overhead"] = overhead
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--models", nargs="+", default=[], choices=MODELS)
    options = parser.parse_args()
    for name in [options.part] if options.part else parts:
        parts[name](options.models)


if __name__ == "__main__":
    main()
