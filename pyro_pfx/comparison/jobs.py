"""Runs the methods of a comparison, in batches of replicates."""

import dataclasses
import time
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.randomness import stream_key
from ..filter import SMCFilter, run_series
from ..inference.parallel import run_jobs
from ..program.inputs import Series
from ..result import FilterResult

_BATCH_PARTICLES = 2**19  # in one batch of replicates
_HISTORY_PARTICLES = 2**23  # particle-steps in the extra run for coverage and distinct particles


@dataclass(frozen=True)
class Task:
    """The model and the data that every method gets."""

    model: Any
    series: Series
    simulated: dict[str, Tensor]  # the step's other arguments, (steps, replicates, ...)
    init_args: tuple[Any, ...]
    options: dict[str, Any]
    replicates: int

    def part(self, start: int, size: int) -> "Task":
        simulated = {name: rows[:, start : start + size] for name, rows in self.simulated.items()}
        return dataclasses.replace(
            self, simulated=simulated, replicates=min(size, self.replicates - start)
        )

    def filter(self, options: Mapping[str, Any]) -> SMCFilter:
        shared = {"batch_size": self.replicates, "on_failure": "continue", **self.options}
        return SMCFilter(self.model, **{**shared, **options})

    def run(self, options: Mapping[str, Any]) -> FilterResult:
        series = dataclasses.replace(self.series, named={**self.series.named, **self.simulated})
        return run_series(self.filter(options), series, self.init_args)


def run_all(
    task: Task,
    methods: Any,
    key: Hashable,
    stream: int,
    executor: Executor | None,
    detailed: bool = False,
) -> list[dict[str, Tensor]]:
    """The jobs and their seeds follow from the sizes alone, never from the workers."""
    jobs, owners = [], []
    for place, (label, method) in enumerate(methods):
        size = max(1, _BATCH_PARTICLES // method["num_particles"])
        for start in range(0, task.replicates, size):
            seed = stream_key(stream, label, method["num_particles"], start)
            jobs.append(
                (task.part(start, size), method | {"seed": seed}, key, detailed and start == 0)
            )
            owners.append(place)
    runs: list[dict[str, Tensor]] = [{} for _ in methods]
    for place, part in zip(owners, run_jobs(_measure, jobs, executor, "comparing"), strict=True):
        for name, value in part.items():
            earlier = runs[place].get(name)
            runs[place][name] = (
                value if earlier is None else torch.cat([earlier, value], int(name == "mean"))
            )
    return runs


def _measure(
    task: Task, method: dict[str, Any], key: Hashable, detailed: bool
) -> dict[str, Tensor]:
    if method.get("compile"):
        task.run(method)  # so that compiling is not timed
    start = time.perf_counter()
    result = task.run(method)
    log_likelihood = result.log_likelihood.detach().cpu()  # waits for the device
    seconds = time.perf_counter() - start
    measured = {
        "mean": result.mean[key].detach().cpu(),
        "log_likelihood": log_likelihood,
        "seconds": torch.tensor([seconds]),
        "evaluations": torch.tensor(
            [(result.evaluations - result.num_particles) / len(result.ess)]
        ),
    }
    if detailed:  # in a run of its own, because keeping the history would distort the time
        size = min(50, max(1, _HISTORY_PARTICLES // (result.num_particles * len(result.ess))))
        result = task.part(0, size).run(method | {"keep_history": True, "compile": False})
        alive = result.log_likelihood.isfinite().cpu()
        lower, upper = (end.cpu() for end in result.interval(key))
        measured |= {
            "lower": lower,
            "upper": upper,
            "alive": alive,
            "distinct": result.distinct.cpu(),
        }
    return measured
