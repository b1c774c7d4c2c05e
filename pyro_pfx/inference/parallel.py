"""Runs independent jobs here or on an executor, with the same results either way."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import pyro
import torch

from ..core.exclusion import TURN
from ..core.progress import progress
from ..distributions.validation import wants_validation

Result = TypeVar("Result")


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    label: str,
) -> list[Result]:
    """``function(*job)`` for each job, in order. Each job has to carry its own seed."""
    if executor is None:
        return [function(*job) for job in progress(jobs, label)]
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    settings = (
        torch.get_default_dtype(),
        wants_validation(),
        pyro.get_param_store().get_state(),
    )
    futures = [executor.submit(_Job(function, job, settings)) for job in jobs]
    try:
        return [future.result() for future in progress(futures, label)]
    finally:
        for future in futures:
            future.cancel()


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
