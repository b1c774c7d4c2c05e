"""Seconds to compile, each in a new process with empty caches. ``make bench`` runs it too."""

import argparse
import os
import tempfile
import warnings
from collections.abc import Sequence
from unittest.mock import patch

from .contenders.problem import Problem
from .timing import print_table, processes, seconds

PARTICLES = 1000


def resamplers() -> list[str]:
    """Those that can be compiled."""
    import pyro_pfx as pfx

    return [name for name in pfx.resamplers.names() if pfx.resamplers.get(name).lag == 1]


def first_run(case: str | Problem) -> float:
    """Of a problem, or of the growth model with a resampler, less the time of a second run."""
    import torch

    import pyro_pfx as pfx

    from .contenders.with_pyro_pfx import build

    warnings.filterwarnings("error", ".*runs eagerly")
    if isinstance(case, Problem):
        run = build(case)
    else:
        smc = pfx.SMCFilter(pfx.models.Growth(), None, PARTICLES, resampler=case, compile=True)

        def run(_: int) -> None:
            smc.run(torch.arange(3.0), [1.0, 4.0, 2.0])

    return seconds(lambda: run(0)) - seconds(lambda: run(0))


def from_cold(case: str | Problem) -> float:
    # Torch keeps precompiled headers among the temporary files, wherever its cache is.
    with tempfile.TemporaryDirectory() as empty:
        places = {"TMPDIR": empty, "TORCHINDUCTOR_CACHE_DIR": empty}
        with patch.dict(os.environ, places), processes(["cold"]) as workers:
            return workers["cold"].submit(first_run, case).result()


def report(problems: Sequence[Problem], names: Sequence[str] | None = None) -> None:
    if names is None:
        with processes(["names"]) as workers:
            names = workers["names"].submit(resamplers).result()
    cases = {problem.model: problem for problem in problems} | dict(zip(names, names, strict=True))
    rows = ([label, f"{from_cold(case):.0f}"] for label, case in cases.items())
    print_table("Compiling from cold", ["model or resampler", "seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("resamplers", nargs="*")
    report([], parser.parse_args().resamplers or None)
