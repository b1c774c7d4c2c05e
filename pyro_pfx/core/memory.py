"""Refuses work that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from pathlib import Path

import torch

_CERTAINLY_FITS = 2**26


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with suppress(ValueError, OSError):  # a container's limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(what: str, size: int, device: torch.device, advice: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes are more than ``device`` has."""
    if size > _CERTAINLY_FITS and size > (capacity := _capacity(device)):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and the {device.type} has "
            f"{capacity / 1e9:,.1f} GB of memory. {advice}"
        )
