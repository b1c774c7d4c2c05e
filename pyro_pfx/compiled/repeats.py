"""Finds the stretches of a trace that do the same work: sub-steps, or a search's iterations.

Tracing writes a Python loop out turn by turn, and compiling takes time in proportion. Stretches
that differ only in their inputs and in numbers can share one piece of machine code.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx

from .dataflow import Dataflow, aten, layout_of, read_by
from .operands import operand_of

# In elementwise operations. A cut stops fusion, so it is made only where compiling would be slow.
_AFFORDABLE = 500
_COST_OF_A_PIECE = 30
_SHORTEST = 6
_DISTANCES = 16  # between repeats, tried in each round


class Repeat(NamedTuple):
    starts: tuple[int, ...]
    length: int

    def saving(self, costs: np.ndarray) -> float:
        """Whatever lies between two of the stretches becomes one more piece."""
        each = costs[self.starts[0] : self.starts[0] + self.length].sum()
        gaps = np.count_nonzero(np.diff(self.starts) != self.length)
        is_worth_a_call = each >= _COST_OF_A_PIECE
        return is_worth_a_call * (len(self.starts) - 1) * each - _COST_OF_A_PIECE * (2 + gaps)


def find_repeats(flow: Dataflow, barred: list[int], device: torch.device) -> list[Repeat]:
    """Those that save most, without overlap and without the operations at the ``barred`` places."""
    costs = np.array(list(map(_cost, flow.nodes)))
    if (size := costs.sum()) <= _AFFORDABLE:
        return []
    operands = [operand_of(node, device) for node in flow.nodes]
    kinds: dict[Any, int] = {}
    described = (_describe(node, at, flow) for node, at in zip(flow.nodes, operands, strict=True))
    words = np.array([kinds.setdefault(each, len(kinds)) for each in described])
    unique = len(kinds) + np.arange(len(words))
    words[barred] = unique[barred]
    found = []
    while size > _AFFORDABLE:
        text = "".join(map(chr, words))
        options = (_occurrences(text, flow, *stretch) for stretch in _candidates(words, text, flow))
        best = max(options, key=lambda repeat: repeat.saving(costs), default=None)
        if best is None or best.saving(costs) <= 0:
            break
        found.append(best)
        size -= best.saving(costs)
        for start in best.starts:
            words[start : start + best.length] = unique[start : start + best.length]
    return found


def _cost(node: fx.Node) -> float:
    """Roughly, of compiling. A reduction needs loops of its own."""
    if getattr(node.target, "is_view", True):
        return 0.5
    values = (each.meta.get("val") for each in (node, *read_by(node)[:1]))
    sizes = [value.numel() for value in values if isinstance(value, Tensor)]
    is_reduction = len(sizes) == 2 and sizes[0] < sizes[1]
    return 16 if node.target is aten.logsumexp.default else 5 if is_reduction else 1


def _describe(node: fx.Node, operand: int | None, flow: Dataflow) -> Any:
    """Equal for two operations if one copy of the code serves both."""

    def form(given: fx.Node) -> Any:
        value = given.meta.get("val")
        if not isinstance(value, Tensor) or value.is_sparse:
            return None
        is_as_given = given.op == "placeholder" and not value.is_contiguous()
        layout = given.name if is_as_given else layout_of(given)
        return tuple(value.shape), value.dtype, value.device, layout

    args: list[Any] = list(node.args)
    if operand is not None and not (node.target is aten.select.int and node in flow.written):
        args[operand] = type(args[operand])
    return node.target, form(node), repr(fx.node.map_arg((args, node.kwargs), form))


def _candidates(words: np.ndarray, text: str, flow: Dataflow) -> Iterator[tuple[int, int]]:
    """The start and length of a stretch that recurs, for each of the commonest distances."""
    seen: dict[str, int] = {}
    distances: Counter[int] = Counter()
    for at in range(len(text) - _SHORTEST):
        phrase = text[at : at + _SHORTEST]
        if at - seen.get(phrase, at) >= _SHORTEST:
            distances[at - seen[phrase]] += 1
        seen[phrase] = at
    for distance, _ in distances.most_common(_DISTANCES):
        edges = np.flatnonzero(np.diff(words[distance:] == words[:-distance], prepend=0, append=0))
        start, end = max(edges.reshape(-1, 2).tolist(), key=lambda run: run[1] - run[0])
        cuts = [at for at in range(start, end + 1) if flow.is_open[at]]
        if turns := [at for at in cuts if at + distance <= end and flow.is_open[at + distance]]:
            # A loop: as many whole turns as fit, cut where the fewest values cross.
            ranked = (((end - at) // distance, -flow.crossing[at + distance], at) for at in turns)
            yield max(ranked, key=lambda rank: rank[:2])[2], distance
        elif len(cuts) > 1:
            yield cuts[0], min(cuts[-1] - cuts[0], distance)


def _occurrences(text: str, flow: Dataflow, start: int, length: int) -> Repeat:
    phrase, by_wiring = text[start : start + length], defaultdict[Any, list[int]](list)
    at = text.find(phrase)
    while at >= 0:
        fits = flow.is_open[at] and flow.is_open[at + length]
        if fits:
            by_wiring[_wiring(flow, at, length)].append(at)
        at = text.find(phrase, at + (length if fits else 1))
    starts = max([[start], *by_wiring.values()], key=len)
    return Repeat(tuple(starts), length)


def _wiring(flow: Dataflow, start: int, length: int) -> tuple[int, ...]:
    """For each argument in the stretch, which of its operations makes it, or else -1."""
    read = (value for node in flow.nodes[start : start + length] for value in read_by(node))
    return tuple(max(flow.place.get(node, -1) - start, -1) for node in read)
