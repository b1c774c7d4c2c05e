"""Runs independent jobs here or on an executor, with the same results either way."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from typing import Any, TypeVar

import pyro
import torch

from ..core.exclusion import TURN
from ..core.progress import progress
from ..distributions.validation import wants_validation

Result = TypeVar("Result")


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    label: str,
    finished: list[Result] | None = None,
) -> list[Result]:
    """``function(*job)`` for each job, in order. Each job has to carry its own seed.

    ``finished`` gets the results that the executor has, even if the wait is interrupted.
    """
    if executor is None:
        return [function(*job) for job in progress(jobs, label)]
    check_executor(executor)
    settings = (
        torch.get_default_dtype(),
        wants_validation(),
        pyro.get_param_store().get_state(),
    )
    futures = [executor.submit(_Job(function, job, settings)) for job in jobs]
    try:
        return [future.result() for future in progress(futures, label)]
    finally:
        begun = [future for future in futures if not future.cancel()]
        if finished is not None:
            with TURN:  # which a job in a thread holds to its end, so its result is at hand
                done = [future for future in begun if wait([future], 0.05).done]
            finished += [future.result() for future in done if future.exception() is None]


class _Job:
    """A call under the caller's global settings, which another process does not have."""

    def __init__(self, function: Callable[..., Any], arguments: Any, settings: Any) -> None:
        self.function, self.arguments, self.settings = function, arguments, settings

    def __call__(self) -> Any:
        dtype, validate, parameters = self.settings
        with TURN, pyro.validation_enabled(validate), pyro.get_param_store().scope(parameters):
            before = torch.get_default_dtype(), torch.get_num_threads()
            torch.set_default_dtype(dtype)
            # One thread rounds sums alike on every worker, and is safe in a forked process.
            torch.set_num_threads(1)
            try:
                return self.function(*self.arguments)
            finally:
                torch.set_default_dtype(before[0])
                torch.set_num_threads(before[1])
