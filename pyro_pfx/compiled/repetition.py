"""Loops within a step. One turn is traced between two marks, at which pieces.py cuts."""

from typing import Any

from torch import Tensor

from ..core.tensors import holds
from . import trees
from .counter_random import CounterRandom
from .doubts import noting
from .graphs import copies
from .operators import ours


def repeat_purely(random: CounterRandom, turn: Any, carried: Any, goes_on: Any) -> Any:
    """As ``core.loops.repeat``, traced or real, with draws that depend on the turn's number."""
    leaves, structure = trees.flatten(carried)
    key, first = random.new_key(), goes_on(carried).any()

    def take_turn(number: Tensor, *given: Tensor) -> list[Tensor]:
        with random.branch(key, number), noting(None):  # no doubt may leave a turn
            result = turn(trees.unflatten(given, structure))
        following, found = trees.flatten(result)
        if found != structure or list(map(_form, following)) != list(map(_form, given)):
            raise TypeError("a turn of a loop changes the shapes or precisions that it carries")
        return [goes_on(result).any(), number + 1, *following]

    values = [first, key.new_zeros(()), *(leaf.detach() for leaf in leaves)]
    if type(key) is Tensor:
        while holds(values[0]):
            values = take_turn(*values[1:])
    else:
        inside = ours.enter(_packed(values))
        values = _unpacked(ours.leave(inside, _packed(take_turn(*_unpacked(inside[1:])))))
    return trees.unflatten(values[2:], structure)


def _form(value: Tensor) -> tuple[Any, ...]:
    return value.shape, value.dtype


def _packed(values: list[Tensor]) -> list[Tensor]:
    """Laid out as in transposition.py."""
    return copies([value.movedim(-1, 0) if value.dim() > 2 else value for value in values])


def _unpacked(values: list[Tensor]) -> list[Tensor]:
    return [value.movedim(0, -1) if value.dim() > 2 else value for value in values]
