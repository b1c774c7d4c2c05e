"""Puts the loop over steps inside the compiled code, for filters so small that calls dominate."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

_ROWS = 64  # in one call; shorter series are padded, so that no length needs a new kernel
_PARTICLES = 4096
_RECORD = 64  # elements, since each turn of the loop copies all rows of the record


class InnerLoop(NamedTuple):
    """For a step from ``(key, *carry, *row, *rest)`` to ``(*carry, *record)``."""

    carried: int
    series: int
    record: tuple[torch.Size, ...]
    dtype: torch.dtype

    @staticmethod
    def if_worthwhile(carried: int, series: int, outputs: list[Tensor]) -> "InnerLoop | None":
        carry, record = outputs[:carried], outputs[carried:]
        is_small = carry[-1].numel() <= _PARTICLES and sum(v.numel() for v in record) <= _RECORD
        if is_small and carry[-1].is_cpu and len({value.dtype for value in record}) == 1:
            return InnerLoop(
                carried, series, tuple(value.shape for value in record), record[0].dtype
            )
        return None

    def wrap(
        self, step: fx.GraphModule, examples: list[Tensor]
    ) -> tuple[fx.GraphModule, list[Tensor]]:
        """A graph of ``(count, keys, *carry, *rows, *rest)``, and examples of those."""
        carried, end = self.carried, 1 + self.carried + self.series
        pure = make_fx(torch.func.functionalize(step), tracing_mode="fake")(*examples)

        def going_on(turn: Tensor, *others: Tensor) -> Tensor:
            return turn < others[carried + 1]

        def body(turn: Tensor, records: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
            carry, (_, *fixed) = others[:carried], others[carried:]
            key, *row = (rows.index_select(0, turn[None])[0] for rows in fixed[: 1 + self.series])
            outputs = pure(key, *carry, *row, *fixed[1 + self.series :])
            record = torch.cat([value.flatten() for value in outputs[carried:]])
            here = torch.arange(_ROWS, device=turn.device).unsqueeze(1) == turn
            return turn + 1, torch.where(here, record, records), *outputs[:carried]

        def loop(count: Tensor, keys: Tensor, *others: Tensor) -> list[Tensor]:
            records = count.new_zeros(
                _ROWS, sum(map(torch.Size.numel, self.record)), dtype=self.dtype
            )
            start = (torch.zeros_like(count), records, *others[:carried])
            fixed = (count, keys, *others[carried:])
            return list(torch.ops.higher_order.while_loop(going_on, body, start, fixed)[1:])

        keys, *rows = (
            v.new_zeros(_ROWS, *v.shape) for v in (examples[0], *examples[1 + carried : end])
        )
        count = keys.new_zeros((), dtype=torch.int64)
        inputs = [
            count,
            keys,
            *(v.clone() for v in examples[1 : 1 + carried]),
            *rows,
            *(v.clone() for v in examples[end:]),
        ]
        module = make_fx(loop, tracing_mode="fake")(*inputs)
        for node in module.graph.nodes:
            node.meta = {}
        return module, inputs

    def run(
        self, kernel: Any, carry: list[Tensor], columns: list[Tensor], rest: list[Tensor]
    ) -> list[Tensor]:
        """The last carry and the stacked record, for ``columns`` of keys and rows."""
        length, parts = len(columns[0]), []
        padded = (
            torch.cat([rows, rows.new_zeros(-length % _ROWS, *rows.shape[1:])]) for rows in columns
        )
        pieces = zip(*(rows.split(_ROWS) for rows in padded), strict=True)
        for start, (keys, *rows) in zip(itertools.count(0, _ROWS), pieces):
            count = keys.new_full((), min(_ROWS, length - start), dtype=torch.int64)
            records, *carry = kernel([count, keys, *carry, *rows, *rest])
            parts.append(records)
        fields = torch.cat(parts)[:length].split([shape.numel() for shape in self.record], 1)
        shaped = (
            rows.reshape(length, *shape) for rows, shape in zip(fields, self.record, strict=True)
        )
        return [*carry, *shaped]
