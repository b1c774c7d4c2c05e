"""Drives a compiled step over a block of rows, forwards and backwards."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.randomness import private_stream, seed_step
from ..core.tensors import holds
from .fingerprint import Fingerprint
from .graphs import Compiled, signature
from .plan import Plan
from .replay import replayed_gradients
from .request import Request, take_purely


class Block(NamedTuple):
    """The steps that follow a request's start, from the carry, the columns and the rest."""

    plan: Plan
    request: Request
    model: Fingerprint  # as it was

    def forward(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """The last carry, then every other output stacked over the steps."""
        return self._scan(self.plan.forward, inputs)

    def backward(
        self, inputs: list[Tensor], increments: Tensor, seeds: Any, forms: Any
    ) -> list[Any]:
        """The gradients of ``inputs``, which has the carry of every step.

        ``seeds`` has those of the outputs, or None for zeros, and ``forms`` their signature.
        """
        scan = self.plan.forward.scan
        pullback = self.plan.backward[any(seed is not None for seed in seeds[scan.carried + 1 :])]
        filled = [
            increments.new_zeros(forms[at][0], dtype=forms[at][1])
            if seeds[at] is None
            else seeds[at]
            for at in pullback.smooth
        ]
        given = pullback.arrange(inputs, filled)
        *found, repeated = self._scan(pullback.compiled, given)
        if any(holds(gradient.isnan()) for gradient in found):
            if pullback not in self.plan.wary:
                self.plan.wary[pullback] = pullback.of(lambda *row: self.eager_step(0, list(row)))
            *found, repeated = self._scan(self.plan.wary[pullback].compiled, given)
        may_differ = pullback.compiled.uses_generator
        if may_differ and not torch.allclose(repeated, increments, rtol=1e-3, atol=1e-3):
            raise RuntimeError("the backward pass drew other random numbers; use compile=False")
        gradients: list[Any] = [None] * len(inputs)
        for place, gradient in zip(pullback.wanted, found, strict=True):
            if place not in pullback.unused:
                is_fixed = place >= scan.carried + scan.columns
                gradients[place] = gradient.sum(0) if is_fixed else gradient
        return gradients

    def eager_step(self, row: int, inputs: list[Tensor]) -> list[Tensor]:
        """One step without machine code, on the draws that it has there."""
        scan, start = self.plan.forward.scan, self.request.start
        with private_stream(start.key, start.number + 1 + row), self.model.rewound():
            return take_purely(self.request, self.model, self.plan.parameters, scan, inputs)[0]

    def _scan(self, compiled: Compiled, given: Sequence[Tensor]) -> Sequence[Tensor]:
        inputs = compiled.complete([value.detach().contiguous() for value in given])
        if not compiled.uses_generator:
            return compiled.kernel(inputs)
        key, first = self.request.start.key, self.request.start.number + 1
        with private_stream(key):
            return compiled.scan.row_by_row(
                compiled.kernel, inputs, lambda row: seed_step(key, first + row)
            )


class Differentiable(torch.autograd.Function):
    """A block as one node of the autograd graph."""

    @staticmethod
    def forward(ctx: Any, block: Block, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.block, carried = block, block.plan.forward.scan.carried
        outputs = block.forward(inputs)
        ctx.forms = signature(outputs)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(outputs[carried], *outputs[-carried:], *inputs)
        return tuple(outputs[:-carried])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Any, ...]:
        block, scan = ctx.block, ctx.block.plan.forward.scan
        increments, *saved = ctx.saved_tensors
        carries, inputs = saved[: scan.carried], saved[scan.carried :]
        if not torch.is_grad_enabled():
            inputs = [*carries, *inputs[scan.carried :]]
            return None, *block.backward(inputs, increments, seeds, ctx.forms)
        # The gradient is to be differentiated in turn.
        return None, *replayed_gradients(block.eager_step, scan, inputs, carries, increments, seeds)
