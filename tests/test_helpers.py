"""Each statistical assertion accepts right samples, and rejects errors planted in them."""

import math
from types import SimpleNamespace

import pytest
import torch

from .helpers import (
    NAN,
    assert_chain_mean,
    assert_estimate,
    assert_mean,
    assert_moments,
    assert_positive,
    assert_unbiased,
)

EXACT = -639.2414
not_finite = pytest.mark.parametrize("value", [NAN, math.inf, -math.inf])
either_way = pytest.mark.parametrize("sign", [-1, 1])


def rejected(reason):
    return pytest.raises(AssertionError, match=reason)


def centred(*shape):
    """Noise whose mean is 0 along the last dimension, so that only a cap can object to it."""
    noise = torch.randn(*shape, dtype=torch.float64)
    return noise - noise.mean(-1, keepdim=True)


def test_an_estimate_needs_to_be_both_near_and_sharp():
    assert_estimate(10.4, 0.1, 10.0)
    with rejected("off by 5.0 standard errors"):
        assert_estimate(10.5, 0.1, 10.0)
    with rejected("too noisy"):
        assert_estimate(10.0, 0.4, 10.0)
    with rejected("off by"):
        assert_estimate(20.0, 0.4, 10.0)


@not_finite
@pytest.mark.parametrize("place", range(3))
def test_an_estimate_needs_finite_arguments(place, value):
    arguments = [1.0, 0.01, 1.0]
    arguments[place] = value
    with rejected("not finite"):
        assert_estimate(*arguments)


def test_right_means_pass(dtype):
    exact = torch.tensor([1.0, -2.0, 30.0])
    assert_mean(exact + torch.randn(4000, 3), exact)
    assert_mean(exact[:, None] + torch.randn(3, 4000), exact, dim=1)
    assert_mean(torch.randn(4000), 0.0, max_error=0.02)
    assert_mean(torch.rand(4000) < 0.5, 0.5)


@either_way
def test_a_small_bias_in_one_mean_is_found(sign):
    samples = 1 + torch.randn(4000, 3)
    samples[:, 2] += sign * 0.15
    with rejected(r"off by .* at \[2\]"):
        assert_mean(samples, 1.0)


def test_noise_does_not_excuse_a_wrong_mean():
    with rejected("too noisy"):
        assert_mean(21 + 100 * centred(100), 1.0)


def test_the_default_cap_follows_each_exact_value():
    exact = torch.tensor([100.0, 0.1])
    samples = exact[:, None] + centred(2, 400)
    with rejected(r"too noisy.* at \[1\]"):
        assert_mean(samples, exact, dim=1)
    assert_mean(samples, exact, dim=1, max_error=0.06)


@pytest.mark.parametrize("exact", [0.0, torch.tensor([1.0, 0.0])])
def test_an_exact_zero_needs_a_cap(exact):
    with pytest.raises(ValueError, match="max_error"):
        assert_mean(torch.randn(100, 2), exact)


@not_finite
def test_one_sample_that_is_not_finite_is_found(value):
    samples = 1 + torch.randn(4000)
    samples[7] = value
    with rejected("not finite"):
        assert_mean(samples, 1.0)
    with rejected("not finite"):
        assert_positive(samples, max_error=0.1)
    with rejected("not finite"):
        assert_chain_mean(samples.view(2, -1), 1.0)


@pytest.mark.parametrize("shape", [(0,), (1,), (5, 0)])
def test_too_few_samples_prove_nothing(shape):
    with rejected("too few"):
        assert_mean(torch.ones(shape), 1.0)


def test_samples_without_spread_may_be_off_only_by_rounding(dtype):
    off = 100 * torch.finfo(dtype).eps
    assert_mean(torch.full((50,), 0.1), 0.1)
    assert_mean(torch.zeros(50), 0.0, max_error=0.01)
    assert_unbiased(torch.full((50,), EXACT), EXACT)
    with rejected("off by"):
        assert_mean(torch.full((50,), 0.1 * (1 + off)), 0.1)
    with rejected("off by"):
        assert_mean(torch.full((50,), off), 0.0, max_error=0.01)
    with rejected("off by"):
        assert_unbiased(torch.full((50,), EXACT * (1 + off)), EXACT)


def test_rounding_is_capped_too():
    with rejected("too noisy"):
        assert_unbiased(torch.full((50,), -1e7 + 1), -1e7)


def log_likelihoods(spread, count=2000):
    """Logs of unbiased, log-normal estimates."""
    return EXACT + spread * torch.randn(count) - spread**2 / 2


def test_unbiased_likelihoods_pass(dtype):
    assert_unbiased(log_likelihoods(0.5), EXACT)


def test_a_dead_filter_counts_as_zero():
    estimates = log_likelihoods(0.2)
    estimates[::2] = -math.inf
    assert_unbiased(estimates + math.log(2), EXACT)
    with rejected("off by"):
        assert_unbiased(estimates, EXACT)
    with rejected("off by"):
        assert_unbiased(torch.full((50,), -math.inf), EXACT)


@either_way
def test_a_small_bias_in_the_likelihood_is_found(sign):
    with rejected("off by"):
        assert_unbiased(log_likelihoods(0.5) + sign * 0.12, EXACT)


@either_way
@pytest.mark.parametrize("spread", [0.1, 1.0, 3.0, 5.0])
def test_twenty_nats_never_pass(spread, sign):
    for _ in range(100):
        with rejected("off by|too noisy"):
            assert_unbiased(log_likelihoods(spread, 400) + sign * 20, EXACT)


def test_one_wild_likelihood_does_not_buy_tolerance():
    estimates = log_likelihoods(0.1)
    estimates[0] += 20
    with rejected("too noisy"):
        assert_unbiased(estimates, EXACT)


def test_the_cap_on_the_likelihood_can_be_set():
    with rejected("too noisy"):
        assert_unbiased(log_likelihoods(0.5), EXACT, max_error=0.005)


@pytest.mark.parametrize("value", [NAN, math.inf, 1000.0])
def test_a_likelihood_that_is_not_finite_is_found(value):
    estimates = log_likelihoods(0.5)
    estimates[7] = value
    with rejected("not finite"):
        assert_unbiased(estimates, EXACT)


def moments(shift=0.0, stretch=1.0, unit=1.0, particles=200):
    """Those of 100 replicates of three steps, and the exact ones."""
    mean, deviation = unit * torch.tensor([[0.0, 5.0, -100.0], [1.0, 0.1, 3.0]])
    noise = shift + stretch**0.5 * torch.randn(particles, 3, 100)
    draws = mean[:, None] + deviation[:, None] * noise
    return (
        SimpleNamespace(mean={"x": draws.mean(0)}, variance={"x": draws.var(0, correction=0)}),
        SimpleNamespace(mean={"x": mean}, variance={"x": deviation**2}),
    )


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_moments_are_judged_in_their_own_unit(unit):
    assert_moments(*moments(unit=unit))
    with rejected("too noisy"):
        assert_moments(*moments(unit=unit, particles=5))
    assert_moments(*moments(unit=unit, particles=5), max_error=0.1)


@either_way
@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_a_wrong_moment_is_found(moment, sign):
    planted = {"shift": sign * 0.07} if moment == "mean" else {"stretch": 1 + sign * 0.1}
    with rejected("off by"):
        assert_moments(*moments(**planted))


def test_a_noisy_mean_does_not_hide_a_wrong_variance():
    with rejected("off by"):
        assert_moments(*moments(stretch=3.0, particles=5))


def test_one_wild_variance_does_not_buy_tolerance():
    result, exact = moments()
    result.variance["x"][1, 0] *= 1e6
    with rejected("too noisy"):
        assert_moments(result, exact)


@not_finite
@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_a_moment_that_is_not_finite_is_found(moment, value):
    result, exact = moments()
    getattr(result, moment)["x"][1, 7] = value
    with rejected("not finite"):
        assert_moments(result, exact)


def chains(correlation=0.5, length=4000):
    """Two autoregressions, each with mean 2 and variance 1."""
    noise = torch.randn(length, 2)
    draws = [noise[0]]
    for row in noise[1:]:
        draws.append(correlation * draws[-1] + (1 - correlation**2) ** 0.5 * row)
    return 2 + torch.stack(draws, 1)


def test_right_chains_pass():
    assert_chain_mean(chains(), 2.0)
    assert_chain_mean(chains() - 2, 0.0, max_error=0.03)


@either_way
def test_a_biased_chain_is_found(sign):
    with rejected("off by"):
        assert_chain_mean(chains() + sign * 0.2, 2.0)


@pytest.mark.parametrize("stuck", [slice(1), slice(2)], ids=["one", "both"])
@pytest.mark.parametrize("value", [2.0, 5.0])
def test_a_stuck_chain_is_found_even_at_the_exact_value(value, stuck):
    draws = chains()
    draws[stuck] = value
    with rejected("stuck"):
        assert_chain_mean(draws, 2.0)


def test_chains_that_hardly_move_are_too_noisy():
    slow = chains(0.999)
    with rejected("too noisy"):
        assert_chain_mean(slow - slow.mean() + 2, 2.0)


def test_chains_in_different_places_are_too_noisy():
    with rejected("too noisy"):
        assert_chain_mean(chains() + torch.tensor([[-3.0], [3.0]]), 2.0)


def test_a_gain_has_to_be_clear_and_sharp():
    noise = centred(400)
    assert_positive(1 + noise, max_error=0.1)
    for gain in (-1.0, 0.0, 0.1):
        with rejected("standard errors above 0"):
            assert_positive(gain + noise, max_error=0.1)
    with rejected("too noisy"):
        assert_positive(100 + 10 * noise, max_error=0.1)
    with rejected("no spread"):
        assert_positive(torch.full((400,), 1e-9), max_error=0.1)
