"""A kind as a Pyro model, and its guides."""

from contextlib import nullcontext
from math import inf
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch

import pyro_pfx as pfx

from .families import PROPOSALS, SCIPY

PYRO = {name: getattr(dist, name) for name in SCIPY}
ARITHMETIC = {
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "sigmoid": torch.sigmoid,
    "tensor": torch.tensor,
    "stack": lambda *parts: torch.stack(parts, -1),
}


class Program:
    """Holds the kind's laws. It starts by taking one step from the sites' ``start``."""

    def __init__(self, kind):
        self.kind = kind

    def plate(self, name, *around):
        inside = self.kind.plate in around
        return pyro.plate(name, len(self.kind.y[0]), dim=-1) if inside else nullcontext()

    def start(self):
        return {name: torch.tensor(site.start) for name, site in self.kind.sites.items()}

    def draw(self, m, old, names):
        values = {name: old[name] for name in self.kind.sites}
        with self.plate("chains", "everything"):
            for name in names:
                values[name] = pyro.sample(name, self.kind.sites[name].law(m, *values.values()))
        return values


class Model(Program):
    def __init__(self, kind, a):
        self.kind, self.a = kind, a

    def move(self, state, old, u=None):
        m = SimpleNamespace(**PYRO, **ARITHMETIC, a=self.a, u=u)
        values = self.draw(m, old, self.kind.sites)
        state.update(values)
        if self.kind.allowed:
            pyro.factor("allowed", torch.where(self.kind.allowed(*values.values()), 0.0, -inf))
        return m, values.values()

    def init(self, state):
        self.move(state, self.start())

    def step(self, state, u, y=None, seen=None):
        m, values = self.move(state, state, u)
        law, mask = self.kind.observe(m, *values), nullcontext()
        if seen is not None and self.kind.mask == "method":
            law = law.mask(seen)
        elif seen is not None:
            mask = pyro.poutine.mask(mask=seen)
        with self.plate("columns", "everything", "observation"), mask:
            pyro.sample("y", law, obs=y)


class Guide(Program):
    """Proposes some of the sites. It takes the old value for one that it leaves out."""

    def __init__(self, model, part):
        self.kind, self.names = model.kind, list(model.kind.sites)[part]

    def init(self, state):
        self.step(self.start())

    def step(self, state, **row):
        self.draw(SimpleNamespace(**PROPOSALS, **ARITHMETIC, a=1.0), state, self.names)


GUIDES = {
    "unguided": lambda model: None,
    "unscented": pfx.proposals.Unscented,
    "handwritten": lambda model: Guide(model, slice(None)),
    "without-first": lambda model: Guide(model, slice(1, None)),
    "without-last": lambda model: Guide(model, slice(-1)),
}


def series(kind, rows=None):
    columns = {"u": kind.u, "y": kind.y, "seen": kind.seen}
    return {name: torch.tensor(column[:rows]) for name, column in columns.items() if column}
