"""A spread of resamplers and kinds, really compiled. Falling back to eager steps is an error."""

import pytest

import pyro_pfx as pfx

from ..helpers import assert_mean
from .check import check, replicates
from .design import case_of, label

pytestmark = [pytest.mark.slow, pytest.mark.inductor]

VALID = [
    case_of("large-poisson", "systematic"),
    case_of("large-binomial", "stratified", batch=False),
    case_of("zero-total-count", "residual", task="score"),
    case_of("regimes", "multinomial", guide="without-first", precision="float64"),
    case_of("masked-sensors", "stratified", task="score"),
    case_of("dead-scale", "auxiliary"),
    case_of("plate", "soft", guide="handwritten", ess_threshold=1.0),
    case_of("tiny", "residual", guide="unscented"),
    case_of("missing-rows", "tempered-genetic", task="score"),
]
HEURISTIC = [
    case_of("normal-multivariate", "regularized", ess_threshold=1.0),
    case_of("normal", "genetic", ess_threshold=1.0),
    case_of("lognormal-gamma", "gravitational-field", ess_threshold=1.0),
    case_of("normal", "chaotic-crow-search", ess_threshold=1.0),
    case_of("normal", pfx.resamplers.OptimalTransport(iterations=3), ess_threshold=1.0),
]


@pytest.mark.parametrize("case", [case | {"compile": True} for case in VALID], ids=label)
def test_against_the_exact_answer(case):
    check(case)


@pytest.mark.parametrize("case", [case | {"compile": True} for case in HEURISTIC], ids=label)
def test_a_heuristic_does_what_it_does_eagerly(case):
    compiled, eager = replicates(case), replicates(case | {"compile": False})
    for key in ("evidence", ("filtered", "x")):
        assert_mean(compiled[key] - eager[key], 0.0, dim=1, max_error=0.03)
