"""How often each method of fitting finds the highest of many peaks: ``python -m benchmarks.peaks``.

The data are a wave of unknown frequency on top of an AR(1) process, so the exact likelihood is
Gaussian. Each method is compiled, and gets the same time from each of the same random starts.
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

from .timing import print_table

STEPS, PARTICLES, LOWEST, HIGHEST = 100, 200, 0.1, 3.0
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=0.4)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    times = torch.arange(1.0, STEPS + 1)
    y = pfx.simulate(Wave(), times, seed=0)["y"]
    low, high, peaks = highest_peak(times, y)
    shares = torch.rand(options.starts, 2, generator=torch.Generator().manual_seed(0)).tolist()
    starts = [
        {"frequency": LOWEST + (HIGHEST - LOWEST) * a, "amplitude": math.exp(2 * b - 1)}
        for a, b in shares
    ]
    smc = pfx.SMCFilter(Wave(), None, PARTICLES, compile=True)

    def fit(method, seed, iterations, count):
        """The frequency found, and the method's time. Further starts are random."""
        for name, value in starts[seed].items():
            pyro.get_param_store()[name] = torch.tensor(value)
        given = {"seed": seed, "iterations": iterations, "starts": count, "refine": False}
        fitted = pfx.fit(smc, times, y, method=method, **given)
        return float(fitted.params["frequency"]), float(fitted.trace.seconds[-1, 0])

    local = ("iterated-filtering", "gradient")
    methods = {name: (name, 1) for name in (*SEARCHES, *local)} | {"no search": (Idle(), 1)}
    methods |= {f"{name}, 8 starts in a batch": (name, 8) for name in local}
    rows = []
    for label, (method, count) in methods.items():
        fit(method, 0, 1, count)  # to compile
        iterations, found, spent = 24, [], []
        for turn in range(-2, options.starts):  # the first two set the number of iterations
            frequency, seconds = fit(method, turn, iterations, count)
            if turn >= 0:
                found, spent = [*found, low < frequency < high], [*spent, seconds]
            iterations = max(1, round(iterations * (options.seconds / seconds) ** 0.7))
        rows.append([label, sum(found), iterations, f"{statistics.mean(spent):.2f}"])
    title = f"Of {options.starts} starts, those that end on the highest of {peaks} peaks"
    print_table(title, ["method", "found", "iterations", "seconds"], rows)


if __name__ == "__main__":
    main()
