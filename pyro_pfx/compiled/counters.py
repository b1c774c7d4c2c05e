"""Numbers that a step keeps on the model and changes, such as ``self.t += 1``.

Compiled code carries them beside the particles, and they are written back after each block.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..program.attributes import ABSENT, Path, Snapshot, assign, describe, follow
from .numbers import Number
from .reasons import Uncompilable

_LARGEST = 2**53


class Counter(NamedTuple):
    path: Path
    in_place: bool = False  # a tensor that stays the same object


class Uncounted(Exception):
    """A trace has written to these too, though the rehearsal left their values as they were."""

    def __init__(self, counters: Iterable[Counter]) -> None:
        self.counters = tuple(counters)


def value_at(roots: dict[str, Any], path: Path) -> Any:
    """``ABSENT`` also for what is not kept on an object, but in a class, closure or module."""
    try:
        return ABSENT if "__class__" in path else follow(roots, path)
    except (AttributeError, LookupError, TypeError):
        return ABSENT


def can_count(value: Any) -> bool:
    if type(value) is Tensor:
        return value.numel() == 1 and not value.requires_grad
    return type(value) is float or (type(value) is int and abs(value) < _LARGEST)


def as_tensor(value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if type(value) is Number:
        return value.value
    return torch.tensor(value, dtype=torch.float64 if type(value) is float else None, device=device)


def written_numbers(before: Snapshot) -> list[Path]:
    """The places that hold a traced number now."""
    found = []
    for path, value in before.changes().items():
        items = enumerate(value) if isinstance(value, list) else ()
        found += [(*path, at) for at, item in items if type(item) is Number]
        found += [path] * (type(value) is Number)
    return found


def write_back(
    roots: dict[str, Any], counters: Sequence[Counter], values: Sequence[Tensor]
) -> None:
    changes = []
    for (path, in_place), value in zip(counters, values, strict=True):
        old, new = follow(roots, path), value.detach()
        new = new.clone() if isinstance(old, Tensor) else new.item()  # type: ignore[assignment]
        if not can_count(new):
            raise Uncompilable(f"{describe(path)} grows beyond what compiled code can count to")
        changes.append((path, in_place, old, new))
    for path, in_place, old, new in changes:
        old.copy_(new) if in_place else assign(roots, path, new)
