"""Forward and backward recursions on a grid, in float64, with neither torch nor the library."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import special

from .families import SCIPY
from .kinds import KINDS

CELLS = 400
LAG = 1
ARITHMETIC = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sigmoid": special.expit,
    "tensor": np.array,
    "stack": lambda *parts: np.stack(parts, -1),
}


class Answer(NamedTuple):
    log_likelihood: float
    evidence: np.ndarray  # the log-likelihood up to each row
    lost: float  # the most probability that a step puts off the grid
    moments: dict  # [estimate, site] is (mean and variance, rows, chains)


@cache
def answer(name, a=1.0, cells=CELLS):
    kind = KINDS[name]
    chains = [kind]
    if kind.plate == "everything":
        chains = [replace(kind, y=column, plate=None) for column in np.transpose(kind.y)]
    with np.errstate(all="ignore"):  # the laws are also evaluated where no path goes
        evidence, lost, moments = zip(*(solve(chain, a, cells) for chain in chains), strict=True)
    joined = {key: np.stack([part[key] for part in moments], -1) for key in moments[0]}
    return Answer(sum(evidence)[-1], sum(evidence), max(lost), joined)


def gradient(name, cells=CELLS, step=1e-3):
    above, below = (answer(name, 1 + shift, cells).log_likelihood for shift in (step, -step))
    return (above - below) / (2 * step)


class Grid:
    """An axis for each site's old value, then one for each site's new value."""

    def __init__(self, kind, cells):
        self.sites, self.size = list(kind.sites.values()), len(kind.sites)
        self.edges = [
            np.arange(site.low - 0.5, site.high + 1)
            if site.whole
            else np.linspace(site.low, site.high, cells + 1)
            for site in self.sites
        ]
        self.points = [
            ((edges[1:] + edges[:-1]) / 2).astype(type(site.start))
            for site, edges in zip(self.sites, self.edges, strict=True)
        ]
        self.axes = np.ix_(*self.points, *self.points)
        self.old, self.new = list(range(self.size)), list(range(self.size, 2 * self.size))

    def transition(self, m, old):
        """Each site's chance of each cell, as arguments for ``einsum``."""
        values, factors = list(old), []
        for place, (site, axis) in enumerate(zip(self.sites, self.new, strict=True)):
            edges = self.edges[place].reshape(-1, *[1] * (2 * self.size - 1 - axis))
            below = site.law(m, *values).cdf(edges)
            chances = np.nan_to_num(np.diff(below, axis=axis - 2 * self.size))
            used = [2 * self.size - chances.ndim + i for i, n in enumerate(chances.shape) if n > 1]
            factors += [chances.squeeze(), used]
            values[place] = self.axes[axis]
        return factors

    def forward(self, belief, factors):
        return np.einsum(belief, self.old, *factors, self.new, optimize=True)

    def backward(self, later, factors):
        ones = np.ones_like(later)  # for a site on which the next step does not depend
        return np.einsum(ones, self.old, *factors, later, self.new, self.old, optimize=True)

    def moments(self, belief, place):
        chances = np.einsum(belief, self.old, [place]) / belief.sum()
        points = self.points[place]
        if self.sites[place].circular:
            resultant = chances @ np.exp(1j * points)
            return np.angle(resultant), -2 * np.log(abs(resultant))
        mean = chances @ points
        return mean, chances @ (points - mean) ** 2


def likelihood(kind, m, values, row):
    m.u = kind.u[row]
    law = kind.observe(m, *values)
    density = law.pmf if hasattr(law, "pmf") else law.pdf
    y, seen = np.array(kind.y[row], float), kind.seen[row] if kind.seen else True
    total = np.ones(np.broadcast(*values).shape)
    for value, shown in np.broadcast(y, seen) if kind.plate else [(y, seen)]:
        if shown and not np.isnan(value).all():
            total *= np.nan_to_num(density(value)).reshape(-1 if kind.plate else total.shape)
    return total


def solve(kind, a, cells):
    m, grid = SimpleNamespace(**SCIPY, **ARITHMETIC, a=a), Grid(kind, cells)
    values, rows = np.meshgrid(*grid.points, indexing="ij"), range(len(kind.y))
    allowed = kind.allowed(*values) if kind.allowed else 1.0
    weights = [allowed * likelihood(kind, m, values, row) for row in rows]
    move = grid.transition(m, grid.axes[: grid.size])
    first = grid.transition(m, [site.start for site in grid.sites])

    belief, lost, increments, beliefs = np.einsum(*first, grid.new), 0.0, [], []
    for weight in [allowed, *weights, allowed]:  # init, the rows and a forecast
        lost = max(lost, abs(1 - belief.sum()))
        belief = belief * weight
        increments.append(np.log(belief.sum()))
        beliefs.append(belief / belief.sum())
        belief = grid.forward(beliefs[-1], move)
    _, *filtered, forecast = beliefs

    def smoothed(row, lag):
        later = np.ones_like(forecast)
        for weight in reversed(weights[row + 1 : row + 1 + lag]):
            later = grid.backward(later * weight, move)
        return filtered[row] * later

    estimates = {
        "filtered": filtered,
        "smoothed": [smoothed(row, len(rows)) for row in rows],
        "lagged": [smoothed(row, LAG) for row in rows],
        "forecast": [forecast],
    }
    moments = {
        (estimate, name): np.transpose([grid.moments(belief, place) for belief in series])
        for estimate, series in estimates.items()
        for place, name in enumerate(kind.sites)
    }
    return np.cumsum(increments)[1:-1], lost, moments
