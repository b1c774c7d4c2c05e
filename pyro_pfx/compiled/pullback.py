"""The backward pass of a compiled step. It repeats the step, so only its inputs need be stored."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import graphs
from .graphs import copies
from .reasons import Uncompilable
from .scan import Scan


class Pullback:
    """A backward scan whose carry is the gradient of the forward one's.

    Its row is the forward carry and row, then the gradients of the records. It records the
    gradients of the other inputs, then the increment that the repeated step came to.

    Attributes:
        smooth: The places of the ``outputs`` that it takes gradients of.
        wanted: The places of the inputs that it gives gradients for.
        unused: Those among them that have none.
    """

    def __init__(
        self,
        forward: Callable[..., list[Tensor]],
        scan: Scan,
        inputs: list[Tensor],
        outputs: list[Tensor],
    ) -> None:
        self.smooth = [place for place, value in enumerate(outputs) if _is_smooth(value)]
        self.wanted = [
            place
            for place, value in enumerate(inputs)
            if value.requires_grad or (place < scan.carried and _is_smooth(value))
        ]
        self.unused: set[int] = set()
        self._varying = scan.carried + scan.columns
        self._carried = sum(place < scan.carried for place in self.smooth)
        columns = self._varying + len(self.smooth) - self._carried
        self._scan = Scan(self._carried, columns, backwards=True)
        examples = self.arrange(inputs, [outputs[place] for place in self.smooth])
        self._forms, self._increment = graphs.signature(examples), scan.carried
        self._module = self._trace(forward)

    def of(self, forward: Callable[..., list[Tensor]]) -> "Pullback":
        """That of another step with the same inputs and outputs."""
        other = copy.copy(self)
        vars(other).pop("compiled", None)
        vars(other)["_module"] = self._trace(forward)
        return other

    def _trace(self, forward: Callable[..., list[Tensor]]) -> torch.fx.GraphModule:
        def step(*given: Tensor) -> list[Tensor]:
            following, row, fixed = self._scan.split(given)
            inputs, seeds = row[: self._varying] + fixed, following + row[self._varying :]
            return self._gradients(forward, inputs, seeds, self._increment)

        return graphs.trace(step, self._forms)

    @cached_property
    def compiled(self) -> graphs.Compiled:
        return graphs.build(self._module, self._scan)

    def arrange(self, inputs: list[Tensor], seeds: list[Tensor]) -> list[Tensor]:
        """The scan's inputs, from the forward ones and the gradients of the smooth outputs."""
        carried, varying = self._carried, self._varying
        return [*seeds[:carried], *inputs[:varying], *seeds[carried:], *inputs[varying:]]

    def _gradients(
        self, forward: Any, inputs: list[Tensor], seeds: list[Tensor], increment: int
    ) -> list[Tensor]:
        with torch.enable_grad():
            for place in self.wanted:
                inputs[place] = inputs[place].detach().requires_grad_()
            outputs = forward(*inputs)
            pairs = zip((outputs[place] for place in self.smooth), seeds, strict=True)
            total: Any = sum((output * seed).sum() for output, seed in pairs)
            wanted = [inputs[place] for place in self.wanted]
            if _reaches_other_leaves(total, wanted):
                raise Uncompilable(
                    "a parameter goes straight into a custom autograd function, out of the "
                    "trace's sight; pass it a copy, as in Function.apply(parameter * 1)"
                )
            found = torch.autograd.grad(total, wanted, allow_unused=True)
        self.unused = {
            place for place, value in zip(self.wanted, found, strict=True) if value is None
        }
        gradients = (
            torch.zeros_like(at) if value is None else value
            for at, value in zip(wanted, found, strict=True)
        )
        return copies([value.detach() for value in (*gradients, outputs[increment])])


def _is_smooth(value: Tensor) -> bool:
    """A complex one makes the trace fail, which is better than dropping its gradient."""
    return value.is_floating_point() or value.is_complex()


def _reaches_other_leaves(output: Any, leaves: list[Tensor]) -> bool:
    known, seen, waiting = set(map(id, leaves)), set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            waiting += [following for following, _ in node.next_functions]
    return False
