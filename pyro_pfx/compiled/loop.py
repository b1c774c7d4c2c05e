"""Drives a compiled step over a block of rows, forwards and backwards."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..randomness import PrivateStream, seed_step
from .counter_random import step_keys
from .plan import Plan


class Block(NamedTuple):
    """``length`` steps from number ``first``. The inputs are the carry, the rows, the rest."""

    plan: Plan
    key: int
    first: int
    length: int
    carried: int
    series: int

    def _split(self, inputs: Any) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The carry, the columns with the steps' keys first, and the rest."""
        inputs = [value.detach().contiguous() for value in inputs]
        end = self.carried + self.series
        keys = step_keys(self.key, self.first, self.length, inputs[0].device)
        return inputs[: self.carried], [keys, *inputs[self.carried : end]], inputs[end:]

    def _stream(self) -> Any:
        return PrivateStream(self.key) if self.plan.forward.uses_generator else nullcontext()

    def forward(self, inputs: Any, carries: list[Any] | None = None) -> list[Tensor]:
        """The last carry, then every other output stacked over the steps."""
        kernel, constants, uses_generator, loop = self.plan.forward
        carry, columns, held = self._split(inputs)
        held, carried, results = held + constants, self.carried, []
        if loop:
            return loop.run(kernel, carry, columns, held)
        with self._stream():
            for number, (key, *row) in enumerate(_rows(columns), self.first):
                if uses_generator:
                    seed_step(self.key, number)
                if carries is not None:
                    carries.append(carry)
                outputs = kernel([key, *carry, *row, *held])
                carry = outputs[:carried]
                results.append(outputs[carried:])
        return [*carry, *(torch.stack(column) for column in zip(*results, strict=True))]

    def backward(self, inputs: Any, carries: Any, increments: Tensor, seeds: Any) -> list[Any]:
        """The gradients of the inputs, from those of the outputs."""
        plan, carried = self.plan, self.carried
        kernel, constants, uses_generator, _ = plan.backward
        _, columns, held = self._split(inputs)
        following = [seeds[place].contiguous() for place in plan.smooth if place < carried]
        recorded = [seeds[place].contiguous() for place in plan.smooth if place >= carried]
        steps = zip(_rows(columns), carries, _rows(recorded), strict=True)
        results, count = [], len(following)
        with self._stream():
            for number, ((key, *row), carry, seed) in reversed(list(enumerate(steps, self.first))):
                if uses_generator:
                    seed_step(self.key, number)
                outputs = kernel([key, *carry, *row, *held, *following, *seed, *constants])
                following = outputs[:count]
                results.append(outputs[count:])
        *others, repeated = (torch.stack(column) for column in zip(*results[::-1], strict=True))
        if uses_generator and not torch.allclose(repeated, increments, rtol=1e-3, atol=1e-3):
            raise RuntimeError("the backward pass drew other random numbers; use compile=False")
        gradients: list[Any] = [None] * len(inputs)
        for place, gradient in zip(plan.wanted, (*following, *others), strict=True):
            is_held = place > carried + self.series
            if place not in plan.unused:
                gradients[place - 1] = gradient.sum(0) if is_held else gradient
        return gradients


def _rows(columns: list[Tensor]) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(column.unbind() for column in columns), strict=True)


class Differentiable(torch.autograd.Function):
    """A block as one node of the autograd graph."""

    @staticmethod
    def forward(ctx: Any, block: Block, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.block, carries = block, []  # type: ignore[var-annotated]
        outputs = block.forward(inputs, carries)
        ctx.save_for_backward(
            outputs[block.carried], *inputs, *(v for carry in carries for v in carry)
        )
        return tuple(outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Any, ...]:
        block = ctx.block
        increments, *saved = ctx.saved_tensors
        end = len(saved) - block.length * block.carried
        carries = [saved[at : at + block.carried] for at in range(end, len(saved), block.carried)]
        return None, *block.backward(saved[:end], carries, increments, seeds)
