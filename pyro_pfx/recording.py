"""Collects the rows of a run into tensors."""

import math
from typing import Any

import torch
from torch import Tensor

from .advance import Record
from .state import Layout

_BLOCK = 256  # single rows are stacked this often, since each tensor costs far more than its data


class Columns(dict[Any, Tensor]):
    """Tensors by state key. Says why a key whose shape changed over time is absent."""

    ragged: frozenset[Any] = frozenset()

    def __missing__(self, key: Any) -> Tensor:
        if key in self.ragged:
            raise KeyError(f"state[{key!r}] changes shape over time, so it has no rows to stack")
        raise KeyError(f"{key!r}; the keys are {list(self)}")


class Recorder:
    """Stacks records over time. A key is NaN at the steps that do not have it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows: list[Record] = []
        self._blocks: list[tuple[int, Record]] = []

    def add_row(self, record: Record) -> None:
        if self._rows and (len(self._rows) == _BLOCK or not _alike(record, self._rows[0])):
            self._stack_rows()
        self._rows.append(record)

    def add_block(self, length: int, block: Record) -> None:
        self._stack_rows()
        self._blocks.append((length, block))

    def _stack_rows(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            block = {column: torch.stack([row[column] for row in rows]) for column in rows[0]}
            self._blocks.append((len(rows), block))

    def field(self, name: str) -> Columns:
        """The columns of one field by key, each ``(steps, [batch,] ...)``."""
        self._stack_rows()
        keys = dict.fromkeys(key for _, block in self._blocks for of, key in block if of == name)
        columns = Columns()
        for key in keys:
            present = [block[name, key] for _, block in self._blocks if (name, key) in block]
            if any(part.shape[1:] != present[0].shape[1:] for part in present):
                columns.ragged |= {key}
                continue
            parts = [
                block[name, key] if (name, key) in block else _gap(length, present[0])
                for length, block in self._blocks
            ]
            columns[key] = self._layout.outward(parts[0] if len(parts) == 1 else torch.cat(parts))
        return columns

    def particles(self, name: str) -> Columns:
        """A field with a value for each particle: ``(steps, particles, [batch,] ...)``."""
        columns = self.field(name)
        if self._layout.batch_size is not None:
            columns.update({key: value.transpose(1, 2) for key, value in columns.items()})
        return columns


def _alike(one: Record, other: Record) -> bool:
    return one.keys() == other.keys() and all(one[key].shape == other[key].shape for key in one)


def _gap(length: int, like: Tensor) -> Tensor:
    dtype = like.dtype if like.is_floating_point() else torch.float64
    return like.new_full((length, *like.shape[1:]), math.nan, dtype=dtype)
