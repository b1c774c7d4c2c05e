"""Cutting a trace where it repeats never changes what it computes."""

import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.compiled import graphs, repeats
from pyro_pfx.compiled.scan import Scan

from .test_machine_code import scanned

TURNS, USUAL_COST = 6, repeats._COST_OF_A_PIECE


@pytest.fixture(autouse=True)
def pieces(monkeypatch):
    """Those of the last trace, which is cut however short it is."""
    found, cut = [], graphs.cut

    def noting(*args):
        result = cut(*args)
        found[:] = [result]
        return result

    monkeypatch.setattr(graphs, "cut", noting)
    monkeypatch.setattr(repeats, "_AFFORDABLE", 0)
    monkeypatch.setattr(repeats, "_COST_OF_A_PIECE", 2)
    with torch.device("cpu"):
        yield found


def busy(x):
    return ((x * 0.9).sin() + x.abs().sqrt() / 3).tanh() - x.mean(0)


def numbers(x, row):
    for turn in range(TURNS):
        whole = (x * 9).long() * (turn + 1) - turn
        x = busy(x) * (0.5 + turn) + (x > turn / 7) + (whole ^ turn) % 3 + (whole < turn + 0.5)
    return x


def indices(x, row):
    for turn in range(TURNS):
        x = busy(x) + row[turn] + x[turn - 3] * row[-1 - turn]
    return x


def kept(x, row):
    history = []
    for part in row.unbind():
        history.append(x := busy(x + part))
    return torch.stack(history[1::2]).sum(0) + history[0]


def in_place(x, row):
    x, first = x.clone(), x
    for _ in range(TURNS):
        x += busy(x) + first
        x.mul_(0.5).clamp_(-1, 1)
    return x


def through_a_view(x, row):
    x = x.clone()
    column = x[:, 0]
    for _ in range(TURNS):
        x += busy(x)
        x[:, 1] -= column
    return x + column[:, None]


def layouts(x, row):
    wide, turned = row[:3].expand_as(x), x.T.contiguous().T
    for _ in range(TURNS):
        turned = busy(turned) + wide
        turned = (turned.T.view(-1) * 1.1).view(3, -1).T + x[:, ::2].sum(1, keepdim=True)
    return turned


def strided(x, row):
    part = (x * 2)[3:]
    for _ in range(TURNS):
        x = busy(x) + part.as_strided((3,), (1,), 1)
    return x


def several(x, row):
    for _ in range(TURNS):
        values, order = busy(x).sort(0)
        x = values + order / 9
    return x


def apart(x, row):
    for turn, between in enumerate([torch.cos, torch.atan, torch.erf] * 2):
        x = between(busy(busy(x) * turn)) + x
    return x


CUT = [numbers, indices, kept, in_place, layouts, several, apart]


def check(function):
    def step(x, row):
        return [function(x, row), x.sum()]

    inputs = [torch.randn(20, 3, dtype=torch.float64), torch.randn(4, TURNS, dtype=torch.float64)]
    found, expected = scanned(step, Scan(1, 1), inputs)
    torch.testing.assert_close(list(found), expected)


@pytest.mark.parametrize("function", [*CUT, through_a_view, strided])
def test_the_value_is_kept(function, pieces):
    check(function)
    assert function not in CUT or len(pieces[0].tables) >= len(pieces[0].pieces) + TURNS - 3


@pytest.mark.slow
@pytest.mark.inductor
def test_and_in_machine_code():
    check(lambda x, row: sum(function(x, row) for function in CUT))


@pytest.mark.slow
def test_sub_steps_are_built_once_however_many_they_are(pieces, monkeypatch):
    monkeypatch.setattr(repeats, "_COST_OF_A_PIECE", USUAL_COST)

    def size(substeps):
        model = pfx.models.BoardingSchool(substeps=substeps)
        pfx.SMCFilter(model, None, 20, compile=True).run([1.0])
        return sum(len(piece.module.graph.nodes) for piece in pieces[0].pieces)

    assert size(8) == size(4)
