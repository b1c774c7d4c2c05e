"""A step as calls of separately compiled pieces, which pass tensors through numbered registers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, fx

from .scan import Kernel


class Piece(NamedTuple):
    """A graph without loops, and tensors without data that are like its inputs."""

    module: fx.GraphModule
    blanks: list[Tensor]
    in_loop: bool


class Call(NamedTuple):
    piece: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    spent: tuple[int, ...] = ()  # the inputs that nothing reads afterwards


class Loop(NamedTuple):
    """Runs ``body`` for as long as the register ``flag`` holds true."""

    flag: int
    body: tuple[Any, ...]


class Routine(NamedTuple):
    """Its inputs fill the first registers."""

    body: tuple[Call | Loop, ...]
    inputs: int
    outputs: tuple[int, ...]
    registers: int

    def in_python(self, pieces: Sequence[Kernel]) -> Kernel:
        def run(inputs: list[Tensor]) -> list[Tensor]:
            held = dict(enumerate(inputs))
            _run(self.body, pieces, held)
            return [held[register] for register in self.outputs]

        return run

    def encoded(self, addresses: Mapping[int, int]) -> list[int]:
        """For cpp/scan.h, given where each piece's machine code is."""
        body = _encoded(self.body, addresses)
        return [self.inputs, self.registers, *_counted(self.outputs), *body]


def _run(body: Sequence[Call | Loop], pieces: Sequence[Kernel], held: dict[int, Tensor]) -> None:
    for part in body:
        if isinstance(part, Loop):
            while held[part.flag]:
                _run(part.body, pieces, held)
            continue
        inputs = [held[register] for register in part.inputs]
        for register in part.spent:
            del held[register]
        held.update(zip(part.outputs, pieces[part.piece](inputs), strict=True))


def _encoded(body: Sequence[Call | Loop], addresses: Mapping[int, int]) -> list[int]:
    words = []
    for part in body:
        if isinstance(part, Loop):
            words += [-1, part.flag, *_encoded(part.body, addresses)]
        else:
            words += [part.piece, addresses[part.piece]]
            words += [*_counted(part.inputs), *_counted(part.outputs), *_counted(part.spent)]
    return _counted(words)


def _counted(numbers: Sequence[int]) -> list[int]:
    return [len(numbers), *numbers]
