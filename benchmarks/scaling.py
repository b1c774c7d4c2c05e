"""How time and memory grow with the batch, the searches, the particles and the steps."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import pyro_pfx as pfx

from .timing import medians, peak_megabytes, print_table

MODEL, TIMES = pfx.models.Growth(), torch.arange(200.0)
Y = pfx.simulate(MODEL, TIMES, seed=0)["y"]


def work(particles: int, steps: int, **options):
    smc = pfx.SMCFilter(MODEL, num_particles=particles, ess_threshold=1, **options)
    return partial(smc.run, TIMES[:steps], Y[:steps])


def growth_of_time() -> None:
    pairs = {
        "256 filters of 100 / one of 25,600": ((100, 50, {"batch_size": 256}), (25_600, 50, {})),
        "100,000 particles / 10,000": ((10**5, 50, {}), (10**4, 50, {})),
        "1,000,000 particles / 100,000": ((10**6, 20, {}), (10**5, 20, {})),
        "200 steps / 20": ((10**4, 200, {}), (10**4, 20, {})),
    }
    rows = []
    for label, pair in pairs.items():
        ratios = []
        for compile in (False, True):
            more, less = medians(
                *(work(n, steps, compile=compile, **extra) for n, steps, extra in pair)
            )
            ratios.append(f"{more / less:.1f}")
        rows.append([label, *ratios])
    more, less = medians(*(work(n, 5, resampler="corrected-genetic") for n in (10**5, 10**4)))
    rows.append(["corrected-genetic, 100,000 / 10,000", f"{more / less:.1f}", ""])
    print_table("Ratios of time", ["", "eager", "compiled"], rows)


def searches() -> None:
    rows = []
    for name in pfx.resamplers.names():
        if isinstance(pfx.resamplers.get(name), pfx.resamplers.Search):
            again = work(10, 20, resampler=name)().evaluations // (10 * 20) - 1
            costs = []
            for particles, compile in ((1000, False), (10_000, False), (10_000, True)):
                plain = partial(work, particles, 50, compile=compile)
                search, plain = medians(plain(resampler=name), plain(), repeats=15)
                costs.append(f"{search / plain:.1f}")
            rows.append([name, again, again + 2, *costs])
    header = ["search", "evaluations", "plus two", "1,000", "10,000", "10,000, compiled"]
    print_table("The cost of a published search, in plain steps, by particles", header, rows)


def online_memory(compile: bool) -> str:
    smc, peaks = pfx.SMCFilter(MODEL, compile=compile), []
    smc.init()
    for step in range(100_000):
        smc.step(TIMES[step % 200], Y[step % 200])
        if step in (999, 99_999):
            peaks.append(f"{peak_megabytes():,.0f}")
    return ", ".join(peaks)


def large_memory(compile: bool) -> str:
    work(10**7, 5, compile=compile)()
    return f"{peak_megabytes():,.0f}"


def memory() -> None:
    rows = []
    cases = {
        "online, after 1,000 and 100,000 steps": online_memory,
        "ten million particles": large_memory,
    }
    context = multiprocessing.get_context("spawn")
    for label, case in cases.items():
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            rows.append([label, *pool.map(case, (False, True))])
    print_table("Peak memory of the whole process, in MB", ["", "eager", "compiled"], rows)


if __name__ == "__main__":
    memory()  # first, because a child process inherits its parent's peak
    growth_of_time()
    searches()
