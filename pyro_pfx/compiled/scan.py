"""A step applied to one row after another: the form in which all compiled code is called."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Takes a list of contiguous tensors, which it may empty, and returns tensors.
Kernel = Callable[[list[Tensor]], Sequence[Tensor]]


class Scan(NamedTuple):
    """For a step from ``(*carry, *row, *fixed)`` to ``(*carry, *record)``.

    Its scan takes whole columns in place of the row, and returns whole columns of records.
    """

    carried: int
    columns: int
    backwards: bool = False

    def of_step(self, step: Kernel) -> Kernel:
        """The loop in Python."""

        def of_one_row(inputs: list[Tensor]) -> list[Tensor]:
            carry, columns, fixed = self.split(inputs)
            outputs = step([*carry, *(column[0] for column in columns), *fixed])
            return [*outputs[: self.carried], *(value[None] for value in outputs[self.carried :])]

        return lambda inputs: self.row_by_row(of_one_row, inputs, lambda row: None)

    def row_by_row(
        self, scan: Kernel, inputs: list[Tensor], prepare: Callable[[int], None]
    ) -> list[Tensor]:
        """As ``scan(inputs)``, but calls ``prepare`` with the number of each row before it."""
        carry, columns, fixed = self.split(inputs)
        rows = list(enumerate(zip(*(column.split(1) for column in columns), strict=True)))
        records, order = [], -1 if self.backwards else 1
        for number, row in rows[::order]:
            prepare(number)
            outputs = scan([*carry, *row, *fixed])
            carry = list(outputs[: self.carried])
            records.append(outputs[self.carried :])
        return [*carry, *map(torch.cat, zip(*records[::order], strict=True))]

    def split(self, given: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The carry, the row or columns, and the fixed inputs."""
        inputs, end = list(given), self.carried + self.columns
        return inputs[: self.carried], inputs[self.carried : end], inputs[end:]
