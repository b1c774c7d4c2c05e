"""The methods of ``pfx.fit``, compiled: ``python -m benchmarks.fitting``.

On the Nile and the boarding school each has its defaults. On a wave of unknown frequency, whose
likelihood has many peaks, each gets the same time from each of the same random starts.
"""

import argparse
import math
import statistics
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

import pyro_pfx as pfx
from pyro_pfx.resamplers.searches import SEARCHES

from .timing import print_table, seconds

STEPS, PARTICLES, LOWEST, HIGHEST = 100, 200, 0.1, 3.0
LOCAL = ("iterated-filtering", "gradient")
TRUTH = {"frequency": 1.9, "amplitude": 1.0}


class Wave:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(0.0, 0.5))

    def step(self, state, t, y=None):
        within = constraints.interval(LOWEST, HIGHEST)
        frequency = pyro.param("frequency", torch.tensor(TRUTH["frequency"]), within)
        amplitude = pyro.param("amplitude", torch.tensor(TRUTH["amplitude"]), constraints.positive)
        state["x"] = x = pyro.sample("x", dist.Normal(0.8 * state["x"], 0.3))
        pyro.sample("y", dist.Normal(x + amplitude * torch.sin(frequency * t), 1.0), obs=y)


class Idle(pfx.resamplers.Search):
    """What the fit's own renewal of the population does without a search."""

    def search(self, positions, fitness, random):
        return positions


def highest_peak(times, y) -> tuple[float, float, int]:
    """The frequencies of the valleys to its sides, and the number of peaks."""
    times, y = times.double(), y.double()
    covariance = 0.25 * 0.8 ** (times[:, None] - times).abs() + torch.eye(STEPS)
    grid = torch.linspace(LOWEST, HIGHEST, 20_001, dtype=torch.float64)
    waves = torch.sin(grid[:, None] * times)
    weighted = waves @ covariance.inverse()
    gain = (weighted @ y).clamp(min=0) ** 2 / (weighted * waves).sum(1) / 2  # at the best amplitude
    is_falling, top = gain[1:] < gain[:-1], int(gain.argmax())
    rising = gain[1:] > gain[:-1]
    left, right = (~rising[:top]).nonzero().max(), top + (~is_falling[top:]).nonzero().min()
    return float(grid[left + 1]), float(grid[right]), int((rising[:-1] & is_falling[1:]).sum())


def positive(name: str, value: float) -> torch.Tensor:
    return pyro.param(name, torch.tensor(value), constraints.positive)


class Nile:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(1100.0, 300.0))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], positive("level", 200.0).sqrt()))
        pyro.sample("y", dist.Normal(x, positive("noise", 4000.0).sqrt()), obs=y)


class School(pfx.models.BoardingSchool):
    """The rate of recovery stays at its published value."""

    def step(self, state, y):
        reporting = pyro.param("reporting", torch.tensor(0.7), constraints.unit_interval)
        rates = positive("contact", 0.003), positive("confinement", 1.0), self.recovery_rate
        pfx.models.BoardingSchool(*rates, reporting).step(state, y)


def fits(smc, y, method, seeds):
    """The fits, where the method itself ended, and the median time."""
    found, times = [], []
    for seed in range(seeds):
        pyro.clear_param_store()
        times.append(
            seconds(lambda seed=seed: found.append(pfx.fit(smc, y, method=method, seed=seed)))
        )
    ends = [{name: rows[-1, 0] for name, rows in each.trace.params.items()} for each in found]
    return found, ends, f"{statistics.median(times):.1f}"


def span(values) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def nile(seeds: int = 5) -> None:
    y, rows = pfx.models.nile()[1], []

    def exact(level, noise):
        model = pfx.models.LocalLevel(level, noise, 1100.0, 9e4, dtype=torch.float64)
        return pfx.exact.kalman_filter(model, y).log_likelihood

    top = torch.tensor([1400.0, 15000.0], dtype=torch.float64)
    for _ in range(5):  # Newton's method
        curvature = -torch.autograd.functional.hessian(lambda x: exact(*x), top)
        top = top + curvature.inverse() @ torch.autograd.functional.jacobian(
            lambda x: exact(*x), top
        )
    errors, smc = curvature.inverse().diag().sqrt(), pfx.SMCFilter(Nile(), compile=True)
    for method in (*LOCAL, *SEARCHES):
        found, ends, time = fits(smc, y, method, seeds)
        gaps = ([exact(*top) - exact(**x) for x in xs] for xs in (ends, [f.params for f in found]))
        ratios = torch.stack([torch.stack([*f.standard_errors.values()]) / errors for f in found])
        rows.append([method, *(f"{max(gap):.3f}" for gap in gaps), *map(span, ratios.T), time])
    header = [
        "method",
        "worst gap, unrefined",
        "refined",
        "error / exact, level",
        "noise",
        "seconds",
    ]
    print_table(f"The Nile, 1,000 particles, {seeds} seeds", header, rows)


def school(seeds: int = 3) -> None:
    y, rows = pfx.models.boarding_school()[1], []

    def judge(values) -> float:
        rates = {f"{name}_rate": values[name] for name in ("contact", "confinement")}
        model = pfx.models.BoardingSchool(**rates, reporting=values["reporting"])
        return float(pfx.likelihood(pfx.SMCFilter(model, None, 20_000, compile=True), y, seed=0)[0])

    smc = pfx.SMCFilter(School(), None, 2000, compile=True)
    for method in ("iterated-filtering", "particle-swarm", "genetic"):
        found, ends, time = fits(smc, y, method, seeds)
        rows.append(
            [method, span([*map(judge, ends)]), span([judge(f.params) for f in found]), time]
        )
    start = judge({"contact": 0.003, "confinement": 1.0, "reporting": 0.7})
    title = f"The boarding school from {start:.1f}, 2,000 particles, {seeds} seeds"
    print_table(title, ["method", "unrefined", "refined", "seconds"], rows)


def peaks(count: int = 20, budget: float = 0.4) -> None:
    pyro.clear_param_store()
    times = torch.arange(1.0, STEPS + 1)
    y = pfx.simulate(Wave(), times, seed=0)["y"]
    low, high, number = highest_peak(times, y)
    shares = torch.rand(count, 2, generator=torch.Generator().manual_seed(0)).tolist()
    starts = [
        {"frequency": LOWEST + (HIGHEST - LOWEST) * a, "amplitude": math.exp(2 * b - 1)}
        for a, b in shares
    ]
    smc = pfx.SMCFilter(Wave(), None, PARTICLES, compile=True)

    def fit(method, seed, iterations, width):
        """The frequency found, and the method's time. Further starts are random."""
        for name, value in starts[seed].items():
            pyro.get_param_store()[name] = torch.tensor(value)
        given = {"seed": seed, "iterations": iterations, "starts": width, "refine": False}
        fitted = pfx.fit(smc, times, y, method=method, **given)
        return float(fitted.params["frequency"]), float(fitted.trace.seconds[-1, 0])

    methods = {name: (name, 1) for name in (*SEARCHES, *LOCAL)} | {"no search": (Idle(), 1)}
    methods |= {f"{name}, 8 starts in a batch": (name, 8) for name in LOCAL}
    rows = []
    for label, (method, width) in methods.items():
        fit(method, 0, 1, width)  # to compile
        iterations, found, spent = 24, [], []
        for turn in range(-2, count):  # the first two set the number of iterations
            frequency, time = fit(method, turn, iterations, width)
            if turn >= 0:
                found, spent = [*found, low < frequency < high], [*spent, time]
            iterations = max(1, round(iterations * (budget / time) ** 0.7))
        rows.append([label, sum(found), iterations, f"{statistics.mean(spent):.2f}"])
    title = f"Of {count} starts, those that end on the highest of {number} peaks"
    print_table(title, ["method", "found", "iterations", "seconds"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (nile, school, peaks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
