"""Cuts a trace into the pieces of a routine: at the marks of loops, and around what repeats."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from . import operands
from .dataflow import Dataflow, aten, layout_of, packed, packed_blank, read_by, unpacked
from .invariants import blank_like
from .operators import ours
from .repeats import Repeat, find_repeats
from .routine import Call, Loop, Piece, Routine

_MARKS = (ours.enter.default, ours.leave.default)


class Cut(NamedTuple):
    """The routine takes the inputs of the trace, and then the ``tables`` of its numbers."""

    routine: Routine
    pieces: list[Piece]
    tables: list[Tensor]


def cut(graph: fx.Graph, varying: int) -> Cut:
    """``graph`` must carry the forms of its values. Its first ``varying`` inputs serve once."""
    return _Cutter(graph, varying).run()


class _Cutter:
    def __init__(self, graph: fx.Graph, varying: int) -> None:
        self._flow, self._varying = Dataflow(graph), varying
        self._inputs = list(graph.find_nodes(op="placeholder"))
        self._results: Any = graph.output_node().args[0]
        self._device = self._inputs[0].meta["val"].device
        self._pieces: list[Piece] = []
        self._tables: list[Tensor] = []
        self._calls: dict[int, Call] = {}  # by where they start; their registers are still names
        # A loop keeps each value that it carries in one register, before, within and after it.
        self._names: dict[fx.Node, Any] = {}
        self._within: list[tuple[int, ...]] = []  # the loops around each operation

    def run(self) -> Cut:
        nodes, marks = self._flow.nodes, self._read_marks()
        items = [self._flow.place[item] for at in marks for item in nodes[at].users]
        # The last operation before a mark stays out of repeats, since its piece fills the loop.
        barred = sorted({*marks, *items, *(at - 1 for at in marks)})
        repeats = find_repeats(self._flow, barred, self._device)
        taken = {at + i for each in repeats for at in each.starts for i in range(each.length)}
        taken.update(marks, items)
        for is_taken, run in itertools.groupby(range(len(nodes)), taken.__contains__):
            if not is_taken:
                places = list(run)
                repeats.append(Repeat((places[0],), len(places)))
        for repeat in repeats:
            self._add_piece(repeat)
        return Cut(self._routine(marks), self._pieces, self._tables)

    def _read_marks(self) -> list[int]:
        marks, loops = [], list[int]()
        for at, node in enumerate(self._flow.nodes):
            if node.target in _MARKS:
                if not self._flow.is_open[at]:
                    raise RuntimeError("a tensor from before a loop is changed through a view")
                marks.append(at)
                loop = at if node.target is ours.enter.default else loops.pop()
                loops += [at] * (loop == at)
                self._names |= {item: (loop, item.args[1]) for item in node.users}
            self._within.append(tuple(loops))
        return marks

    def _add_piece(self, repeat: Repeat) -> None:
        flow, end = self._flow, repeat.starts[0] + repeat.length
        copier = _Copier(flow, repeat, self._device)
        needed = [
            offset
            for offset in range(repeat.length)
            if any(self._leaves(at + offset, at + repeat.length) for at in repeat.starts)
        ]
        own = flow.nodes[repeat.starts[0] : end]
        results = [(copier.made[offset], layout_of(own[offset])) for offset in needed]
        carried = []
        if end < len(flow.nodes) and flow.nodes[end].target in _MARKS:
            values: Any = flow.nodes[end].args[-1]
            loop = self._within[end if flow.nodes[end].target is ours.enter.default else end - 1]
            carried = [(loop[-1], index) for index in range(len(values))]
            results += [(copier.argument((value,)), None) for value in values]
        copier.graph.output([packed(copier.graph, *result) for result in results])
        for turn, at in enumerate(repeat.starts):
            read = [sources[turn] for sources in copier.inputs]
            self._check_reads(read, at)
            inputs = [*(self._names.get(node, node) for node in read), len(self._tables)]
            outputs = [*(flow.nodes[at + offset] for offset in needed), *carried]
            self._calls[at] = Call(len(self._pieces), tuple(inputs), tuple(outputs))  # type: ignore[arg-type]
            numbers = [*(row[turn] for row in copier.numbers), 0.0]
            self._tables.append(torch.tensor(numbers, dtype=torch.float64, device=self._device))
        blanks = [*(_blank(sources[0]) for sources in copier.inputs), self._tables[-1]]
        in_loop = any(self._within[at] for at in repeat.starts)
        self._pieces.append(Piece(fx.GraphModule({}, copier.graph), blanks, in_loop))

    def _leaves(self, at: int, end: int) -> bool:
        """Whether an operation's result is read after ``end``, where a mark may take it."""
        flow = self._flow
        is_mark = end < len(flow.nodes) and flow.nodes[end].target in _MARKS
        return flow.last_use[flow.nodes[at]] >= end + is_mark

    def _check_reads(self, read: list[fx.Node], at: int) -> None:
        here = self._within[at]
        for node in read:
            made = self._within[self._flow.place[node]] if node in self._flow.place else ()
            if made != here[: len(made)] or (made != here and self._is_changed_in_loop(node, at)):
                raise RuntimeError("something leaves a turn of a loop without being carried")

    def _is_changed_in_loop(self, node: fx.Node, at: int) -> bool:
        changed = self._flow.written.get(node)
        return changed is not None and self._within[at][-1] in self._within[changed]

    def _routine(self, marks: list[int]) -> Routine:
        names = [*self._inputs, *range(len(self._tables))]
        registers = {name: at for at, name in enumerate(names)}

        def numbered(given: Any) -> tuple[int, ...]:
            return tuple(registers.setdefault(name, len(registers)) for name in given)

        def body(places: Iterator[int]) -> Iterator[Call | Loop]:
            for at in places:
                if call := self._calls.get(at):
                    spent = (name for name in call.inputs if last_reader.get(name) == at)
                    lists = call.inputs, call.outputs, dict.fromkeys(spent)
                    yield Call(call.piece, *map(numbered, lists))
                elif self._flow.nodes[at].target is ours.enter.default:
                    yield Loop(numbered([(at, 0)])[0], tuple(body(places)))
                else:
                    return

        last_reader = self._last_readers()
        statements = tuple(body(iter(sorted([*self._calls, *marks]))))
        return Routine(statements, len(names), numbered(self._results), len(registers))

    def _last_readers(self) -> dict[Any, int]:
        """For each value that can be let go of within the step, the call after which it can."""
        readers = {name: at for at in sorted(self._calls) for name in self._calls[at].inputs}
        made = dict.fromkeys(self._inputs[: self._varying], ())
        made |= {node: self._within[at] for node, at in self._flow.place.items()}
        return {
            name: at
            for name, at in readers.items()
            if made.get(name) == self._within[at] and name not in self._results
        }


class _Copier:
    """Builds the one graph that serves every stretch of a repeat.

    Attributes:
        made: The copy of each operation of a stretch.
        inputs: What each input but the last stands for in each stretch. The last is the table.
        numbers: What each row of the table holds in each stretch.
    """

    def __init__(self, flow: Dataflow, repeat: Repeat, device: torch.device) -> None:
        self._flow, self._start, self.graph = flow, repeat.starts[0], fx.Graph()
        self._table = self.graph.placeholder("numbers")
        self.made: list[fx.Node] = []
        self.inputs: dict[tuple[fx.Node, ...], fx.Node] = {}
        self.numbers: list[list[float]] = []
        for offset in range(repeat.length):
            self.made.append(self._copy([flow.nodes[at + offset] for at in repeat.starts], device))

    def argument(self, sources: tuple[fx.Node, ...]) -> fx.Node:
        if (offset := self._flow.place.get(sources[0], -1) - self._start) >= 0:
            return self.made[offset]
        if sources not in self.inputs:
            with self.graph.inserting_before(self._table):
                value = self.graph.placeholder(f"input_{len(self.inputs)}")
            if any(node in self._flow.written for node in sources):
                value = self.graph.call_function(aten.clone.default, (value,))
            is_as_given = sources[0].op == "placeholder"
            self.inputs[sources] = value if is_as_given else unpacked(self.graph, value, sources[0])
        return self.inputs[sources]

    def _copy(self, twins: list[Any], device: torch.device) -> fx.Node:
        first, read = twins[0], zip(*map(read_by, twins), strict=True)
        args = fx.node.map_arg((first.args, first.kwargs), lambda _: self.argument(next(read)))
        copy = self.graph.call_function(first.target, *args)
        if operands.operand_of(first, device) is None:
            return copy
        values = list(map(operands.value_of, twins))
        if len(set(map(repr, values))) == 1 and not operands.may_change(first):
            return copy
        self.numbers.append(values)
        return operands.read_from(self._table, len(self.numbers) - 1, copy, first)


def _blank(node: fx.Node) -> Tensor:
    return blank_like(node.meta["val"]) if node.op == "placeholder" else packed_blank(node)
