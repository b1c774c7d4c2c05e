import dataclasses
import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.proposals import Unscented

from ..helpers import Counting, Walk, assert_estimate, observing


@pytest.mark.slow
def test_simulated_series_against_kalman():
    model = pfx.models.LocalLevel()
    methods = {"plain": "systematic", "again": {"guide": Unscented(model)}, "ga": "genetic"}
    table = pfx.compare(model, steps=20, resamplers=methods, num_particles=[50, 800], replicates=50)
    small, large = table["plain", 50], table["plain", 800]
    assert table.reference == "Kalman filter" and large.valid and not table["ga", 50].valid
    assert abs(large.rmse - table.reference_rmse) < large.distance < small.distance / 2
    assert large.distance < 0.1  # it is the tolerance above
    assert large.log_likelihood_spread < small.log_likelihood_spread
    error = math.sqrt(0.95 * 0.05 / 500)  # steps correlate
    assert_estimate(large.coverage, error, 0.95, max_error=0.01)
    assert large.evaluations == 800 < table["ga", 800].evaluations
    assert 1 < small.distinct <= 50 and small.seconds > 0
    assert (
        table.to_dataframe().set_index(["method", "num_particles"]).rmse["plain", 50] == small.rmse
    )


@pytest.mark.parametrize(
    "reference", ["auto", 500, torch.linspace(-10, 15, 101)], ids=["auto", "size", "grid"]
)
def test_given_data(reference):
    options = {"resamplers": "systematic", "replicates": 10, "reference": reference}
    (row,) = pfx.compare(Counting(), [1.5, 2.0], **options)
    assert math.isnan(row.rmse) and 0 < row.distance < 0.3
    (row,) = pfx.compare(Counting(), [1.5, 2.0], truth=[101.0, 102.5], **options)
    assert row.rmse == pytest.approx(100, abs=1)


def test_dead_filters_are_counted():
    model = observing(lambda x: dist.Uniform(x - 0.2, x + 0.2))
    (row,) = pfx.compare(model, steps=3, resamplers="systematic", num_particles=20, replicates=40)
    assert 0 < row.failed < 40 and math.isfinite(row.rmse)


def test_observations_under_another_name():
    model = Walk(lambda x, y: pyro.sample("seen", dist.Normal(x, 1.0), obs=y))
    options = {"steps": 3, "resamplers": "systematic", "replicates": 5}
    with pytest.raises(ValueError, match="observed="):
        pfx.compare(model, **options)
    (renamed,), (plain,) = (
        pfx.compare(model, observed={"y": "seen"}, **options),
        pfx.compare(Walk(), **options),
    )
    assert dataclasses.replace(renamed, seconds=0) == dataclasses.replace(plain, seconds=0)


def test_a_label_stays_text():
    table = pfx.compare(Walk(), [0.0], resamplers={"a|b\n\x1b<i>": "systematic"}, replicates=2)
    assert r"| a\|b\n\x1b\<i> |" in str(table)
