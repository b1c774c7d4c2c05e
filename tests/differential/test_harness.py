"""The answers are right, the design is complete, and the comparison fails when it should."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

import pyro_pfx as pfx

from . import exact
from .check import SIZES, check
from .design import CASES, FACTORS, applies, case_of, is_spared
from .kinds import KINDS, TABLE


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_grid_is_wide_and_fine_enough(name):
    """Its error is of second order, so halving the cells shows three quarters of it."""
    coarse, fine = exact.answer(name), exact.answer(name, cells=2 * exact.CELLS)
    assert coarse.lost < 1e-6
    assert coarse.evidence == pytest.approx(fine.evidence, abs=5e-4)
    assert exact.gradient(name) == pytest.approx(
        exact.gradient(name, 2 * exact.CELLS, step=5e-4), abs=1e-3
    )
    for key, (mean, variance) in fine.moments.items():
        assert (abs(coarse.moments[key][0] - mean) < 5e-4 * variance**0.5).all()
        assert (abs(coarse.moments[key][1] - variance) < 1e-3 * variance).all()


def test_the_recursions_agree_with_conditioning_a_gaussian():
    answer, y = exact.answer("normal"), np.array(KINDS["normal"].y)
    times = np.arange(5)
    noise = 0.7 * np.tril(0.8 ** (times[:, None] - times))[1:]
    prior = noise @ noise.T
    seen = prior[:3, :3] + 0.6**2 * np.eye(3)

    def given(rows, row):
        gain = np.linalg.solve(seen[:rows, :rows], prior[:rows, row])
        return gain @ y[:rows], prior[row, row] - gain @ prior[:rows, row]

    expected = {
        "filtered": [given(1, 0), given(2, 1), given(3, 2)],
        "lagged": [given(2, 0), given(3, 1), given(3, 2)],
        "smoothed": [given(3, 0), given(3, 1), given(3, 2)],
        "forecast": [given(3, 3)],
    }
    for estimate, moments in expected.items():
        np.testing.assert_allclose(answer.moments[estimate, "x"][..., 0].T, moments, atol=2e-4)
    density = stats.multivariate_normal(cov=seen).logpdf(y)
    assert answer.log_likelihood == pytest.approx(density, abs=2e-4)


def test_the_recursions_agree_with_listing_every_path():
    answer, y = exact.answer("categorical-beta"), KINDS["categorical-beta"].y
    paths = np.array(list(product([1], *[range(3)] * 4)))
    states = paths[:, 2:]
    chances = np.array(TABLE)[paths[:, :-1], paths[:, 1:]].prod(1)
    chances *= stats.beta.pdf(y, 2 + 2 * states, 6 - 2 * states).prod(1)
    assert answer.log_likelihood == pytest.approx(np.log(chances.sum()))
    assert answer.moments["smoothed", "x"][0, :, 0] == pytest.approx(
        chances @ states / chances.sum()
    )


def test_every_two_levels_meet():
    assert all(applies(case) and case.keys() == FACTORS.keys() for case in CASES)
    for one, other in combinations(FACTORS, 2):
        pairs = product(FACTORS[one], FACTORS[other])
        wanted = {(x, y) for x, y in pairs if applies({one: x, other: y})}
        spared = {(x, y) for x, y in wanted if is_spared({one: x, other: y})}
        assert {(case[one], case[other]) for case in CASES} | spared == wanted
        assert {x for x, _ in wanted} == set(FACTORS[one])


class Heavy(pfx.resamplers.Systematic):
    def improve(self, population, context):
        return population.with_weights(population.log_weights + 0.02)


class Tempered(pfx.resamplers.Systematic):
    def resample(self, population, context):
        return super().resample(population.with_weights(0.8 * population.log_weights), context)


def assert_caught(case, what):
    with pytest.raises(AssertionError, match=rf"(?s)standard errors.*In the {what}"):
        check(case)


@pytest.mark.parametrize("batch", [True, False])
@pytest.mark.parametrize("resampler", [Heavy(), Tempered()], ids=["heavy", "tempered"])
def test_a_slightly_wrong_weight_is_caught(resampler, batch):
    assert_caught(case_of("gamma-poisson", resampler, ess_threshold=1.0, batch=batch), "")


@pytest.mark.parametrize(
    ("task", "lag", "what"), [("backward", 1, "smoothed mean"), ("fixed-lag", 0, "lagged mean")]
)
def test_a_smoother_that_looks_one_row_too_few_ahead_is_caught(task, lag, what, monkeypatch):
    right, wrong = pfx.smooth, {"method": "fixed-lag", "lag": lag}
    monkeypatch.setattr(pfx, "smooth", lambda smc, **given: right(smc, **given | wrong))
    assert_caught(case_of("bernoulli-exponential", task=task), what)


def test_a_variance_that_is_a_tenth_too_large_is_caught(monkeypatch):
    right = pfx.SMCFilter.run

    def wrong(smc, **series):
        result = right(smc, **series)
        return replace(result, variance={"x": 1.1 * result.variance["x"]})

    monkeypatch.setattr(pfx.SMCFilter, "run", wrong)
    assert_caught(case_of("tiny"), "filtered variance")


def test_a_forecast_that_goes_a_step_too_far_is_caught(monkeypatch):
    right = pfx.forecast

    def wrong(smc, u):
        paths = right(smc, u=2 * u)
        return replace(
            paths, mean={"x": paths.mean["x"][1:]}, variance={"x": paths.variance["x"][1:]}
        )

    monkeypatch.setattr(pfx, "forecast", wrong)
    assert_caught(case_of("huge"), "forecast mean")


def test_the_biased_gradient_of_soft_resampling_is_caught():
    assert_caught(case_of("gamma-poisson", "soft", task="score", ess_threshold=1.0), "gradient")


def test_noise_excuses_nothing(monkeypatch):
    monkeypatch.setitem(SIZES, "batch", (10, 30))
    with pytest.raises(AssertionError, match="too noisy"):
        check(case_of("normal"))
