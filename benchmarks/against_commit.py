"""This checkout beside an earlier commit, on the problems of ``make bench``; needs no peer."""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .contenders.problem import PROCESS_SCALE, Problem
from .peers import measure, observations
from .timing import print_table, processes

ROOT = Path(__file__).parents[1]
WAYS = ("pyro_pfx", "eager", "online")


def import_from(folder: str) -> None:
    sys.path.insert(0, folder)


def ratios(earlier: str, way: str, problems: list[Problem]) -> list[str]:
    """The time now over the time then, for each problem."""
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, import_from, (earlier,)) as then,
        ProcessPoolExecutor(1, context, import_from, (str(ROOT),)) as now,
    ):
        measured = [measure({"then": then, "now": now}, problem, way) for problem in problems]
    return [f"{m['now'].microseconds / m['then'].microseconds:.2f}" for m in measured]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--models", nargs="+", default=list(PROCESS_SCALE), choices=PROCESS_SCALE)
    parser.add_argument("--ways", nargs="+", default=WAYS, choices=WAYS)
    options = parser.parse_args()
    command = ["git", "archive", "--end-of-options", options.commit, "pyro_pfx"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with processes(["data"]) as workers:
        data = {
            name: workers["data"].submit(observations, name).result() for name in options.models
        }
    kinds = {
        "100": {"particles": 100},
        "1,000": {"particles": 1000},
        "100,000": {"particles": 100_000},
        "256 × 100": {"particles": 100, "batch": 256},
        "gradient, 1,000": {"particles": 1000, "gradient": True},
    }

    def rows(earlier: str):
        for name, series in data.items():
            problems = [
                Problem(name, series[: 4 * 10**6 // kind["particles"]], **kind)
                for kind in kinds.values()
            ]
            for way in options.ways:
                yield [name, way, *ratios(earlier, way, problems)]

    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        title = f"Time now over time at {options.commit}, by particles"
        print_table(title, ["model", "way", *kinds], rows(earlier))


if __name__ == "__main__":
    main()
