"""Online filtering and whole runs beside ``pyro.infer.SMCFilter``; needs no other peer."""

from functools import partial

import torch

import pyro_pfx as pfx

from .contenders.with_pyro import filter_with_pyro
from .contenders.with_pyro_pfx import step_by_step
from .timing import medians, print_table


def main() -> None:
    growth, times = pfx.models.Growth(), torch.arange(100.0)
    problems = {
        "Nile": pfx.models.nile(),
        "growth": (growth, times, pfx.simulate(growth, times, seed=0)["y"]),
    }
    rows = []
    for name, (model, *series) in problems.items():
        works = [partial(filter_with_pyro, model, 10_000, *series)]
        for compile in (False, True):
            smc = pfx.SMCFilter(model, num_particles=10_000, ess_threshold=1, compile=compile)
            works += [partial(step_by_step, smc, *series), partial(smc.run, *series)]
        pyro, *ours = medians(*works, repeats=15)
        rows.append([name, f"{1e6 * pyro / 100:,.0f} µs", *(f"{pyro / time:.1f}" for time in ours)])
    header = ["model", "Pyro's step", "eager step", "eager run", "compiled step", "compiled run"]
    print_table("Times as fast as Pyro's filter, at 10,000 particles", header, rows)


if __name__ == "__main__":
    main()
