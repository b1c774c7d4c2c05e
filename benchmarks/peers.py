"""This library beside its peers: ``make bench``.

Each library and model gets a process of its own, with an empty compiler cache, so that peak
memory and cold compile time are its own.
"""

import argparse
import importlib
import math
import multiprocessing
import os
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from .contenders.problem import PROCESS_SCALE, Problem
from .timing import peak_megabytes, print_table, seconds

OURS = ("pyro_pfx", "eager")
LIBRARIES = (*OURS, "pyro", "particles", "smcx", "cuthbert")
BATCHED = (*OURS, "smcx", "cuthbert")
DIFFERENTIABLE = (*OURS, "smcx", "cuthbert")


class Measured(NamedTuple):
    microseconds: float  # for one step
    cold_seconds: float
    megabytes: float
    log_likelihoods: list[float]


def measure(library: str, problems: list[Problem]) -> list[Measured]:
    build = importlib.import_module(f"benchmarks.contenders.with_{library}").build
    results: list[Measured] = []
    for problem in problems:
        run, values = build(problem), []

        def timed(seed: int, run=run, values=values) -> float:
            return seconds(lambda: values.append(run(seed)))

        cold = timed(0)
        times = [timed(seed) for seed in range(1, 6)]
        while sum(times) < 1:
            times.append(timed(len(values)))
        warm = statistics.median(times)
        per_step = 1e6 * warm / len(problem.observations)
        results.append(Measured(per_step, max(cold - warm, 0), peak_megabytes(), values))
    return results


def simulate(name: str) -> np.ndarray:
    import torch

    import pyro_pfx as pfx

    from .contenders.with_pyro_pfx import covariates, make_model

    model = make_model(name, torch.tensor(PROCESS_SCALE[name]))
    return pfx.simulate(model, *covariates(name, 200), steps=200, seed=0)["y"].numpy()


def in_own_process(function, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()


def check_agreement(problem: Problem, results: dict[str, Measured]) -> float:
    """The largest gap between our mean log-likelihood and another's, in standard errors."""
    samples = [m.log_likelihoods for m in results.values() if not math.isnan(m.log_likelihoods[0])]
    pooled = sum(statistics.variance(s) * (len(s) - 1) for s in samples) / sum(
        len(s) - 1 for s in samples
    )
    worst = max(
        abs(statistics.mean(other) - statistics.mean(samples[0]))
        / math.sqrt(pooled * (1 / len(other) + 1 / len(samples[0])))
        for other in samples[1:]
    )
    if worst > 5:
        raise SystemExit(
            f"the libraries disagree on {problem.model} at {problem.particles} particles"
        )
    return worst


def compare(title: str, libraries: tuple[str, ...], groups: list[list[Problem]]) -> None:
    speed, cost = [], []
    for problems in groups:
        columns = {name: in_own_process(measure, name, problems) for name in libraries}
        for place, problem in enumerate(problems):
            results = {name: column[place] for name, column in columns.items()}
            times = {name: m.microseconds for name, m in results.items()}
            fastest_peer = min(value for name, value in times.items() if name not in OURS)
            cells = [f"{times[name]:,.0f}" for name in libraries]
            cells.append(f"{fastest_peer / times['pyro_pfx']:.1f}")
            if "pyro" in libraries:
                cells.append(f"{times['pyro'] / times['eager']:.1f}")
            gap = f"{check_agreement(problem, results):.1f}"
            speed.append([problem.model, f"{problem.particles:,}", *cells, gap])
        last = (column[-1] for column in columns.values())
        cost.append(
            [problems[0].model, *(f"{m.megabytes:,.0f} MB, {m.cold_seconds:.1f} s" for m in last)]
        )
        cost[-1][1] += f" (first: {columns['pyro_pfx'][0].cold_seconds:.0f} s)"
    ratios = ["fastest peer / pyro_pfx", *(["pyro / eager"] if "pyro" in libraries else [])]
    print_table(
        f"{title}: µs a step", ["model", "particles", *libraries, *ratios, "gap (s.e.)"], speed
    )
    print_table(
        f"{title}: peak memory and compile time at the largest size", ["model", *libraries], cost
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(PROCESS_SCALE), choices=PROCESS_SCALE)
    parser.add_argument(
        "--sizes", nargs="+", type=int, default=[10**power for power in range(2, 7)]
    )
    parser.add_argument("--forward-only", action="store_true")
    options = parser.parse_args()
    data = {name: in_own_process(simulate, name) for name in options.models}

    def problem(name: str, size: int, **kind) -> Problem:
        return Problem(name, data[name][: max(10, min(200, 4 * 10**6 // size))], size, **kind)

    compare("Forward", LIBRARIES, [[problem(name, n) for n in options.sizes] for name in data])
    if not options.forward_only:
        compare("A batch of 256", BATCHED, [[problem(name, 100, batch=256)] for name in data])
        backward = [[problem(name, n, gradient=True) for n in (1000, 100_000)] for name in data]
        compare("Forward and backward", DIFFERENTIABLE, backward)


if __name__ == "__main__":
    main()
