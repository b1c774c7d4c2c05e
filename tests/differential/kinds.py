"""The models, each written once for both Pyro and SciPy.

A law takes ``m`` and the latest value of every site, in order. ``m`` has the distributions, some
arithmetic, the row's covariate ``m.u``, and ``m.a``: a parameter of 1, to differentiate by.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, nan, pi


@dataclass(frozen=True)
class Site:
    """A latent site, and the range of its grid. ``init`` takes one step from ``start``."""

    law: Callable
    low: float
    high: float
    start: float = 0.0
    whole: bool = False  # whether the grid has a point for each integer
    circular: bool = False


@dataclass(frozen=True)
class Kind:
    sites: dict
    observe: Callable
    y: list
    u: tuple = (1.0, 1.0, 1.0)
    seen: list | None = None  # a mask over y
    mask: str = "handler"  # or "method"
    plate: str | None = None  # over the columns of y, around "everything" or the "observation"
    allowed: Callable | None = None  # a factor of -inf wherever this is false
    edges: bool = False  # whether the weight jumps as a draw moves


def chain(site, observe, y, **rest):
    return Kind({"x": site}, observe, y, **rest)


def count(law, high, start):
    return Site(law, 0, high, start, whole=True)


def scaled(unit):
    site = Site(lambda m, x: m.Normal(0.8 * m.a * x, 0.7 * unit), -7 * unit, 7 * unit)
    return chain(site, lambda m, x: m.Normal(x, 0.6 * unit), [0.9 * unit, 1.5 * unit, 0.4 * unit])


def scaled_positive(unit):
    site = Site(lambda m, x: m.Gamma(9.0, 18 / (unit + m.a * x)), 0, 7 * unit, unit)
    return chain(site, lambda m, x: m.LogNormal(m.log(x), 0.3), [1.4 * unit, 1.7 * unit, unit])


TABLE = [[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]]
PAIRS = [[0.9, -0.4], [1.2, 0.3], [0.4, 0.8]]

NORMAL = Site(lambda m, x: m.Normal(0.8 * m.a * x, 0.7), -7, 7)
STUDENT = Site(lambda m, x: m.StudentT(10.0, 0.7 * m.a * x, 0.6), -10, 10)
LAPLACE = Site(lambda m, x: m.Laplace(0.7 * m.a * x, 0.5), -9, 9)
LOG_NORMAL = Site(lambda m, x: m.LogNormal(0.6 * m.a * m.log(x), 0.35), 0, 10, 1.0)
GAMMA = Site(lambda m, x: m.Gamma(6.0, 6 / (1 + m.a * x / 2)), 0, 18, 2.0)
BETA = Site(lambda m, x: m.Beta(2 + 4 * m.a * x, 6 - 4 * x), 0, 1, 0.5)
UNIFORM = Site(lambda m, x: m.Uniform(0.6 * x - 1, 0.6 * x + 1), -2.5, 2.5)
EXPONENTIAL = Site(lambda m, x: m.Exponential(m.a + 1 / (0.5 + x)), 0, 12, 1.0)
ANGLE = Site(lambda m, x: m.VonMises(x, 8 * m.a), -pi, pi, 3.1, circular=True)
BERNOULLI = count(lambda m, x: m.Bernoulli(0.2 + 0.6 * m.a * x), 1, 0.0)
CATEGORICAL = count(lambda m, x: m.Categorical(m.tensor(TABLE)[x]), 2, 1)
POISSON = count(lambda m, x: m.Poisson(1 + 0.6 * m.a * x), 35, 2.0)
BINOMIAL = count(lambda m, x: m.Binomial(x + 3, 0.55 * m.a), 20, 3.0)
NEGATIVE_BINOMIAL = count(lambda m, x: m.NegativeBinomial(3 + m.a * x, 0.35), 60, 3.0)
# Dies out in about a third of the particles, and stays at zero.
BRANCHING = count(lambda m, x: m.Poisson(0.9 * m.a * x), 40, 2.0)
# Is zero in about a third of the particles, and recovers.
SPARSE = count(lambda m, x: m.Poisson(0.7 + 0.4 * x), 20, 1.0)

FAMILIES = {
    "normal": scaled(1.0),
    "student-laplace": chain(STUDENT, lambda m, x: m.Laplace(x, 0.9), [1.2, 1.8, 0.3]),
    "laplace-student": chain(LAPLACE, lambda m, x: m.StudentT(5.0, x, 0.5), [0.8, 1.3, 0.2]),
    "lognormal-gamma": chain(LOG_NORMAL, lambda m, x: m.Gamma(10.0, 10 / x), [1.5, 1.9, 1.1]),
    "gamma-poisson": chain(GAMMA, lambda m, x: m.Poisson(3 * x), [9, 12, 6]),
    "beta-binomial": chain(BETA, lambda m, x: m.Binomial(12, x), [9, 10, 6]),
    "uniform-normal": chain(
        UNIFORM, lambda m, x: m.Normal(m.a * x, 0.5), [0.8, 1.3, 0.2], edges=True
    ),
    "exponential-lognormal": chain(
        EXPONENTIAL, lambda m, x: m.LogNormal(m.log(x + 0.2), 0.4), [1.0, 1.4, 0.6]
    ),
    "angle": chain(ANGLE, lambda m, x: m.VonMises(x, 10.0), [-2.9, 3.0, -3.1]),
    "bernoulli-exponential": chain(
        BERNOULLI, lambda m, x: m.Exponential(2 - 1.6 * x), [1.9, 1.2, 0.2]
    ),
    "categorical-beta": chain(
        CATEGORICAL, lambda m, x: m.Beta(2 + 2 * m.a * x, 6.0 - 2 * x), [0.6, 0.7, 0.35]
    ),
    "poisson-betabinomial": chain(POISSON, lambda m, x: m.BetaBinomial(6.0, 3.0, x), [3, 4, 1]),
    "binomial-negativebinomial": chain(
        BINOMIAL, lambda m, x: m.NegativeBinomial(1 + 4 * x, 0.4), [13, 15, 8]
    ),
    "negativebinomial-gammapoisson": chain(
        NEGATIVE_BINOMIAL, lambda m, x: m.GammaPoisson(1 + 3 * x, 1.5), [10, 13, 6]
    ),
    "normal-uniform": chain(
        NORMAL, lambda m, x: m.Uniform(x - 0.7, x + 0.7), [0.7, 1.4, 0.7], edges=True
    ),
    "normal-bernoulli": chain(NORMAL, lambda m, x: m.Bernoulli(m.sigmoid(3 * x - 1)), [1, 1, 0]),
    "beta-geometric": chain(BETA, lambda m, x: m.Geometric(x), [5, 3, 0]),
    "beta-categorical": chain(
        BETA, lambda m, x: m.Categorical(m.stack(x**2, 2 * x * (1 - x), (1 - x) ** 2)), [0, 0, 2]
    ),
    "beta-multinomial": chain(
        BETA,
        lambda m, x: m.Multinomial(6, m.stack(x**2, 2 * x * (1 - x), (1 - x) ** 2)),
        [[3, 3, 0], [4, 1, 1], [1, 4, 1]],
    ),
    "normal-multivariate": chain(
        NORMAL,
        lambda m, x: m.MultivariateNormal(m.stack(x, -x / 2), m.tensor([[0.6, 0.3], [0.3, 0.8]])),
        [[0.9, -0.6], [nan, -1.2], [0.4, 0.3]],
    ),
}

# Every count here is exact in float32.
LARGE_COUNTS = {
    "large-poisson": chain(
        NORMAL, lambda m, x: m.Poisson(3e7 + 8000 * x), [30_007_000, 30_012_000, 30_003_000]
    ),
    "large-binomial": chain(
        NORMAL, lambda m, x: m.Binomial(50_000_000, 2e-6 * m.exp(x / 6)), [116, 128, 106]
    ),
    "large-negativebinomial": chain(
        NORMAL,
        lambda m, x: m.NegativeBinomial(40.0, logits=13 + x / 4),
        [22_000_000, 26_000_000, 19_000_000],
    ),
    "large-betabinomial": chain(
        BETA,
        lambda m, x: m.BetaBinomial(1 + 12 * x, 13 - 12 * x, 20_000_000),
        [14_000_000, 16_000_000, 10_000_000],
    ),
    "large-latent": chain(
        Site(lambda m, x: m.Poisson(1e7 + 0.7 * (x - 1e7)), 1e7 - 27_999.5, 1e7 + 28_000.5, 1e7),
        lambda m, x: m.Normal(m.a * (x - 1e7), 3000.0),
        [4000.0, 7000.0, 1000.0],
    ),
}

ZERO_MEANS = {
    "extinct-poisson": chain(BRANCHING, lambda m, x: m.Poisson(m.a * x), [2, 1, 0]),
    "extinct-binomial": chain(BRANCHING, lambda m, x: m.Binomial(x, 0.5 * m.a), [0, 1, 0]),
    "zero-total-count": chain(SPARSE, lambda m, x: m.NegativeBinomial(2 * m.a * x, 0.5), [0, 5, 0]),
    "zero-logits": chain(
        SPARSE, lambda m, x: m.NegativeBinomial(2 * m.a, logits=m.log(x)), [0, 5, 0]
    ),
    "zero-gammapoisson": chain(SPARSE, lambda m, x: m.GammaPoisson(2 * m.a, 1 / x), [0, 5, 0]),
    "zero-inflated": chain(
        SPARSE, lambda m, x: m.ZeroInflatedPoisson(2 * m.a * x, gate=m.tensor(0.2)), [0, 5, 0]
    ),
}

TWO_SITES = {
    "regimes": Kind(
        {
            "k": count(lambda m, k, x: m.Bernoulli(0.25 + 0.4 * k), 1, 0.0),
            "x": Site(lambda m, k, x: m.Normal(0.5 * x + m.a * (k - 0.5), 0.6), -6, 6),
        },
        lambda m, k, x: m.Normal(x, 0.7),
        [0.6, 1.1, -0.2],
    ),
    "regimes-of-counts": Kind(
        {
            "k": count(lambda m, k, x: m.Categorical(m.tensor(TABLE)[k]), 2, 1),
            "x": Site(lambda m, k, x: m.Gamma(4 + m.a * k, 5 / (1 + x / 4)), 0, 14, 1.0),
        },
        lambda m, k, x: m.Poisson(2 * x + k),
        [6, 7, 3],
    ),
    "continuous-then-discrete": Kind(
        {
            "x": Site(lambda m, x, n: m.Normal(0.7 * x, 0.5), -5, 5),
            "n": count(lambda m, x, n: m.Binomial(6, m.sigmoid(0.6 * m.a * x)), 6, 3.0),
        },
        lambda m, x, n: m.Normal(n + x, 1.0),
        [4.5, 5.2, 3.0],
    ),
    "continuous-then-positive": Kind(
        {
            "x": Site(lambda m, x, z: m.Normal(0.7 * x, 0.5), -5, 5),
            "z": Site(lambda m, x, z: m.LogNormal(0.3 * m.a * x, 0.3), 0, 7, 1.0),
        },
        lambda m, x, z: m.Normal(x + z, 0.6),
        [1.9, 2.4, 1.2],
    ),
    # A particle below zero is dead, and its next step has invalid parameters.
    "dead-particles": Kind(
        {
            "n": count(lambda m, n, x: m.Poisson(m.a * x), 30, 1.0),
            "x": Site(lambda m, n, x: m.Normal(0.6 * x + 0.1 * n, 0.7), -5, 9, 0.5),
        },
        lambda m, n, x: m.Normal(x, 1.0),
        [0.9, 1.6, 0.4],
        allowed=lambda n, x: x > 0,
        edges=True,
    ),
}

STRUCTURES = {
    "dead-scale": chain(
        Site(lambda m, x: m.Normal(0.6 * m.a * x, 0.3 + 0.5 * m.sqrt(x)), -6, 14, 0.5),
        lambda m, x: m.Gamma(4.0, 4 / x),
        [0.9, 1.3, 0.6],
        allowed=lambda x: x > 0,
        edges=True,
    ),
    "plate": chain(NORMAL, lambda m, x: m.Normal(x, 0.9), PAIRS, plate="everything"),
    "plate-of-counts": chain(
        POISSON, lambda m, x: m.Binomial(x, 0.5), [[2, 0], [nan, 1], [3, 1]], plate="everything"
    ),
    "masked-sensors": chain(
        NORMAL,
        lambda m, x: m.Normal(x, 0.8 * m.a),
        [[0.9, 1.2], [-inf, 1.4], [0.4, 1e30]],
        seen=[[True, True], [False, True], [True, False]],
        plate="observation",
    ),
    "masked-counts": chain(
        GAMMA,
        lambda m, x: m.NegativeBinomial(6 * m.a * x, m.u),
        [17, -999.5, 20],
        u=(0.5, -1.0, 0.5),
        seen=[True, False, True],
        mask="method",
    ),
    "missing-rows": replace(scaled(1.0), y=[nan, 1.5, nan]),
    "tiny": scaled(1e-6),
    "huge": scaled(1e6),
    "tiny-positive": scaled_positive(1e-6),
    "huge-positive": scaled_positive(1e6),
}

KINDS = FAMILIES | LARGE_COUNTS | ZERO_MEANS | TWO_SITES | STRUCTURES
