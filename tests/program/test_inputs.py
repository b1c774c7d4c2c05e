import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import (
    NAN,
    Walk,
    assert_mean,
    assert_same,
    assert_unbiased,
    observing,
    plane,
    plane_data,
    replicate,
)


def run(*series, model=None, **options):
    return pfx.SMCFilter(model or Walk(), **{"num_particles": 30, "seed": 0} | options).run(*series)


def read_only(array):
    array.flags.writeable = False
    return array


WHOLE = {
    "list": [1.0, 2.0, 3.0],
    "integers": [1, 2, 3],
    "range": range(1, 4),
    "float64 tensor": torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64),
    "read-only": read_only(np.array([1.0, 2.0, 3.0])),
    "reversed": np.array([3.0, 2.0, 1.0])[::-1],
    "big-endian": np.array([1, 2, 3], dtype=">f4"),
    "unsigned": np.array([1, 2, 3], dtype=np.uint16),
    "pandas": pd.Series([1, 2, 3], index=[7, 8, 9]),
    "nullable": pd.Series([1, 2, 3], dtype="Int64"),
    "tensors": [torch.tensor(1.0), torch.tensor(2.0), torch.tensor(3.0)],
}
GAPPED = {
    "None": [1.0, None, 3.0],
    "masked": np.ma.array([1, 99, 3], mask=[False, True, False]),
    "Int64": pd.Series([1, pd.NA, 3], dtype="Int64"),
    "Float64": pd.Series([1, pd.NA, 3], dtype="Float64"),
    "objects": pd.Series([1, pd.NA, 3], dtype=object),
}


@pytest.mark.parametrize("name", [*WHOLE, *GAPPED])
def test_any_container_gives_the_result_of_a_tensor(name, dtype):
    data, expected = (
        (WHOLE | GAPPED)[name],
        run(torch.tensor([1, NAN if name in GAPPED else 2.0, 3])),
    )
    assert_same(run(data), expected)
    assert run(data).mean["x"].dtype == dtype
    smc = pfx.SMCFilter(Walk(), num_particles=30, seed=0)
    smc.init()
    for y in data:
        smc.step(NAN if y is None else y)
    assert smc.log_likelihood == expected.log_likelihood


def test_a_dataframe_and_its_dates():
    days = pd.date_range("2024-01-01", periods=2, name="day")
    frame = pd.DataFrame({"a": pd.array([1, None], dtype="Int64"), "b": [0.5, 2.0]}, index=days)
    result = run(frame, model=plane())
    assert_same(result, run(torch.tensor([[1.0, 0.5], [NAN, 2.0]]), model=plane()))
    table = result.to_dataframe()
    assert table.index.equals(days)
    assert table["mean x[1]"].tolist() == result.mean["x"][:, 1].tolist()


def test_indexes_that_disagree_are_refused():
    times, y = pd.Series([0.0, 1.0], index=["a", "b"]), pd.Series([0.0, 1.0], index=["b", "a"])
    with pytest.raises(ValueError, match="different indexes"):
        run(times, y, model=pfx.models.Growth())


def test_timestamps_that_float32_cannot_tell_apart_warn():
    with pytest.warns(UserWarning, match="loses the differences"):
        run(1.7e9 + np.arange(5.0), [0.0] * 5, model=pfx.models.Growth())


def test_missing_first_rows(dtype, compile):
    exact = dist.Normal(0.0, 5**0.5).log_prob(torch.tensor(1.0))
    assert_unbiased(replicate(Walk(), [NAN, NAN, 1.0], compile=compile).log_likelihood, exact)


@pytest.mark.parametrize("resampler", pfx.resamplers.names())
def test_nothing_observed_has_likelihood_one(resampler):
    assert run([NAN] * 3, resampler=resampler).log_likelihood == 0


def test_one_of_two_correlated_sensors(dtype, compile):
    y = plane_data(gaps=True)
    exact = pfx.exact.kalman_filter(plane(), y).log_likelihood
    assert_unbiased(replicate(plane(), y, compile=compile).log_likelihood, exact)


@pytest.mark.parametrize(
    "sensors",
    [
        lambda x: dist.Normal(x[..., None].expand(*x.shape, 2), 1.0).to_event(1),
        lambda x: dist.MultivariateNormal(
            x[..., None].expand(*x.shape, 2), torch.tensor([[1, 0.9], [0.9, 1]])
        ),
        lambda x: dist.LowRankMultivariateNormal(
            x[..., None].expand(*x.shape, 2), torch.full((2, 1), 0.6), torch.full((2,), 0.64)
        ),
    ],
)
def test_sensors_that_take_turns_are_one_sensor(sensors):
    result = run([[1.0, NAN], [NAN, 2.0]], model=observing(sensors))
    assert result.log_likelihood.item() == pytest.approx(
        run([1.0, 2.0]).log_likelihood.item(), rel=1e-5
    )


def test_one_of_two_student_t_sensors():
    pair = observing(
        lambda x: dist.MultivariateStudentT(4.0, x[:, None].expand(-1, 2), torch.eye(2))
    )
    expected = run([1.0], model=observing(lambda x: dist.StudentT(4.0, x))).log_likelihood
    assert run([[NAN, 1.0]], model=pair).log_likelihood.item() == pytest.approx(
        expected.item(), rel=1e-5
    )


@pytest.mark.parametrize(
    "counts",
    [
        lambda x: dist.Poisson(x.exp()),
        lambda x: dist.Binomial(9, logits=x),
        lambda x: dist.NegativeBinomial(3.0, logits=x),
        lambda x: dist.Categorical(logits=torch.stack([x, -x, 0 * x], -1)),
    ],
)
def test_counts_with_gaps(counts, compile):
    smc = pfx.SMCFilter(observing(counts), None, 30, ess_threshold=0, seed=0, compile=compile)
    result = smc.run([None, 2])
    expected = counts(smc.state["x"]).log_prob(torch.tensor(2.0)).logsumexp(0) - math.log(30)
    assert result.log_likelihood.item() == pytest.approx(expected.item(), rel=1e-5)


def test_series_of_different_lengths_in_one_batch():
    series = [torch.tensor([1.0]), torch.tensor([0.5, 2.0, 1.0])]
    with pytest.raises(ValueError, match="pad_sequence"):
        run(series, batch_size=2)
    padded = torch.nn.utils.rnn.pad_sequence(series * 200, padding_value=NAN)
    estimates = replicate(Walk(), padded).log_likelihood.view(200, 2)
    for estimate, y in zip(estimates.T, series, strict=True):
        assert_unbiased(
            estimate, pfx.exact.kalman_filter(pfx.models.LocalLevel(), y).log_likelihood
        )


@pytest.mark.parametrize("batch", [None, 3])
def test_zero_steps(batch, compile):
    result = run([], batch_size=batch, compile=compile, keep_history=True)
    assert result.mean["x"].shape == result.ess.shape == ((0, 3) if batch else (0,))
    assert result.quantile("x", 0.5).shape == result.ess.shape
    assert (result.log_likelihood == 0).all()


def test_an_outlier_is_weighed_in_full(dtype, compile):
    smc = pfx.SMCFilter(Walk(), ess_threshold=0, seed=0, compile=compile)
    result = smc.run([1000.0])
    nearest = smc.state["x"].max()
    expected = dist.Normal(nearest, 1.0).log_prob(torch.tensor(1000.0)) - math.log(1000)
    assert result.log_likelihood.item() == pytest.approx(expected.item(), rel=1e-6)
    assert result.mean["x"].item() == pytest.approx(nearest.item())
    assert smc.log_weights.exp().sum().item() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
@pytest.mark.parametrize(("centre", "unit"), [(1e6, 10.0), (1e-6, 1e-7), (0.0, 1e6)])
def test_states_far_from_one(centre, unit, resampler, dtype):
    model = pfx.models.LocalLevel(unit**2, unit**2, centre, unit**2)
    y = centre + unit * torch.tensor([0.5, 2.0, 1.0])
    result = replicate(model, y, particles=1000, batch=40, resampler=resampler)
    exact = pfx.exact.kalman_filter(model, y)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)
    assert_mean(result.variance["x"], exact.variance["x"], dim=1)


def test_a_bearing_that_crosses_pi():
    def model(side):
        return pfx.models.BearingsOnly(
            0.001, 0.02, (side, 0, 0.1 * side, -0.05 * side), (0.05, 0.001, 0.05, 0.001)
        )

    east = torch.atan2(0.1 - 0.05 * torch.arange(1.0, 6.0), torch.ones(5))
    west = torch.where(east > 0, east - math.pi, east + math.pi)
    assert west.diff().abs().max() > 6
    mirrored = [
        replicate(model(side), y, seed=side).log_likelihood for side, y in ((1, east), (-1, west))
    ]
    assert_mean(mirrored[0] - mirrored[1], 0.0, max_error=0.02)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("distribution", "possible"),
    [
        (lambda x: dist.Uniform(x - 1, x + 1), lambda x: (x - 2).abs() <= 1),
        (lambda x: dist.Uniform(x - 1, x + 1, validate_args=True), lambda x: (x - 2).abs() <= 1),
        (lambda x: dist.Binomial(x.abs().floor(), 0.5), lambda x: x.abs() >= 2),
        (lambda x: dist.Pareto(x.exp(), 2.0), lambda x: x.exp() <= 2),
        (
            lambda x: dist.TransformedDistribution(
                dist.Exponential(1.0), dist.transforms.AffineTransform(x, 1.0)
            ),
            lambda x: x <= 2,
        ),
    ],
)
def test_particles_that_cannot_explain_the_observation_get_no_weight(
    distribution, possible, validate
):
    smc = pfx.SMCFilter(observing(distribution), ess_threshold=0, seed=0)
    with pyro.validation_enabled(validate):
        smc.run([2.0])
    assert torch.equal(smc.log_weights > -math.inf, possible(smc.state["x"]))
    assert 0 < possible(smc.state["x"]).sum() < 1000


def test_a_particle_of_zero_weight_may_hold_nonsense(compile):
    class Logarithm(Walk):
        def step(self, state, y):
            pyro.factor("positive", torch.where(state["x"] > 0, 0.0, -math.inf))
            state["log"] = state["x"].log()
            pyro.sample("y", dist.Normal(state["log"], state["x"]), obs=y)

    result = run([0.0, 0.0], model=Logarithm(), ess_threshold=0, compile=compile)
    assert result.log_likelihood.isfinite() and result.mean["log"].isfinite().all()
