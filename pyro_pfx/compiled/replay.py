"""A block's gradients from its steps run eagerly on the same draws, for a second derivative."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.population import gradient_only
from .scan import Scan


def replayed_gradients(
    take_step: Callable[[int, list[Tensor]], Sequence[Tensor]],
    scan: Scan,
    inputs: list[Tensor],
    carries: list[Tensor],
    increments: Tensor,
    seeds: Sequence[Tensor | None],
) -> list[Any]:
    """The gradients of ``inputs``, with a graph of their own.

    Args:
        take_step: From the number of a row and the inputs of its step to the outputs.
        carries: What each compiled step started from.
        increments: What each compiled step came to.
        seeds: The gradients of the last carry and of the stacked records.
    """
    # Aliases, because one input may be made from another, whose gradient autograd adds later.
    inputs = [value.view_as(value) for value in inputs]
    carry, columns, fixed = scan.split(inputs)
    records = []
    for row in range(len(increments)):
        # Rounding can pick another ancestor, which must not send the later steps another way.
        carry = [_with_gradient(saved[row], own) for saved, own in zip(carries, carry, strict=True)]
        outputs = take_step(row, [*carry, *(column[row] for column in columns), *fixed])
        carry = list(outputs[: scan.carried])
        records.append(outputs[scan.carried :])
    results = [*carry, *map(torch.stack, zip(*records, strict=True))]
    if not torch.allclose(results[scan.carried], increments, rtol=1e-2, atol=1e-2):
        raise RuntimeError(
            "a second derivative repeats the compiled steps eagerly, and they came out "
            "differently; if the model has not changed since the run, use compile=False"
        )
    pairs = zip(results, seeds, strict=True)
    terms = [(out, seed) for out, seed in pairs if seed is not None and out.requires_grad]
    wanted = [value for value in inputs if value.requires_grad]
    if not terms:
        return [None] * len(inputs)
    outputs, slopes = zip(*terms, strict=True)
    found = iter(torch.autograd.grad(outputs, wanted, slopes, create_graph=True, allow_unused=True))
    return [next(found) if value.requires_grad else None for value in inputs]


def _with_gradient(saved: Tensor, replayed: Tensor) -> Tensor:
    return saved + gradient_only(replayed) if replayed.requires_grad else saved
