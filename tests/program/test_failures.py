import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx import resamplers

from ..helpers import NAN, Counting, Walk, observing


def window(x):
    return dist.Uniform(x - 3, x + 3)


def when_large(bad):
    return Walk(lambda x, y: pyro.factor("y", torch.where(y > 50, bad, -x * x)))


BAD_ROWS = [
    (observing(window), 100.0, pfx.SMCFailed, "zero weight"),
    (observing(lambda x: dist.Poisson(x.exp())), 0.5, pfx.SMCFailed, "zero weight"),
    (
        Walk(lambda x, y: pyro.sample("y", dist.Bernoulli(1 + 0 * x), obs=y)),
        0.0,
        pfx.SMCFailed,
        "zero weight",
    ),
    (Walk(), math.inf, ValueError, "observation is infinite"),
    (when_large(NAN), 100.0, ValueError, "NaN"),
    (when_large(math.inf), 100.0, ValueError, r"\+inf"),
    (Walk(lambda x, y: pyro.sample("y", dist.Normal(x, 2 - y), obs=y)), 5.0, ValueError, "scale"),
    (Walk(lambda x, y: pyro.sample("y", dist.Bernoulli(0.2 + y / 2))), 5.0, ValueError, "probs"),
    (
        Walk(lambda x, y: pyro.sample("y", dist.Normal(y.log(), 1.0))),
        -1.0,
        ValueError,
        "loc .* NaN",
    ),
]


@pytest.mark.parametrize(("model", "bad", "error", "cause"), BAD_ROWS)
def test_a_bad_row_is_named_and_can_be_skipped(model, bad, error, cause, compile):
    smc = pfx.SMCFilter(model, num_particles=50, seed=0, compile=compile)
    expected = smc.run([1.0, 1.0, 1.0]).log_likelihood, smc.state["x"]
    with pytest.raises(error, match=cause) as caught:
        smc.run([1.0, 1.0, bad, 1.0])
    message = " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert "'y'" in message and "step 3" in message
    smc.step(torch.tensor(1.0))
    assert smc.log_likelihood == expected[0] and torch.equal(smc.state["x"], expected[1])


@pytest.mark.parametrize("resampler", resamplers.names())
def test_no_resampler_hides_a_failure(resampler):
    with pytest.raises(pfx.SMCFailed, match=r"'y' at step 1"):
        pfx.SMCFilter(when_large(-math.inf), None, 20, resampler=resampler).run([100.0])
    partly_nan = Walk(lambda x, y: pyro.factor("y", x.log()))
    with pytest.raises(ValueError, match=r"'y' at step 1.*NaN"):
        pfx.SMCFilter(partly_nan, None, 20, resampler=resampler, seed=0).run([0.0])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_model_undoes_the_step(error):
    class Fragile(Counting):
        def step(self, state, y):
            state["x"] *= 2
            super().step(state, y)
            if y > 50:
                raise error

    smc = pfx.SMCFilter(Fragile(), num_particles=20, seed=0)
    expected = smc.run([1.0, 3.0]).log_likelihood
    with pytest.raises(error) as caught:
        smc.run([1.0, 100.0])
    if error is ZeroDivisionError:
        assert caught.value.__notes__ == ["Raised at step 2 (row index 1), after site 'y_2'."]
    assert smc.model.t == 1 and torch.distributions.Distribution._validate_args is True
    smc.step(3.0)
    assert smc.log_likelihood == expected


@pytest.mark.parametrize("resampler", ["systematic", "genetic", "corrected-genetic", "soft"])
@pytest.mark.slow_unless({"compile": False}, {"resampler": "systematic"})
def test_one_filter_of_a_batch_may_die_alone(resampler, compile):
    y = torch.tensor([[0.0, 0.0], [0.0, 100.0], [0.0, 0.0]])
    options = {"batch_size": 2, "seed": 0, "compile": compile, "resampler": resampler}
    with pytest.raises(pfx.SMCFailed, match=r"filter \[1\]"):
        pfx.SMCFilter(observing(window), None, 50, **options).run(y)
    smc = pfx.SMCFilter(observing(window), None, 50, on_failure="continue", **options)
    result, unharmed = smc.run(y), smc.run(torch.zeros(3, 2))
    assert result.log_likelihood.tolist() == [unharmed.log_likelihood[0].item(), -math.inf]
    assert result.mean["x"][1:, 1].isnan().all() and (result.ess[1:, 1] == 0).all()


class Extra:
    def init(self, state):
        pass

    def step(self, state, y):
        pyro.sample("typo", dist.Normal(0.0, 1.0))


def plated(x, y):
    with pyro.plate("sensors", 3):
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=y)


def twice(x, y):
    pyro.sample("x", dist.Normal(0.0, 1.0))


def simplex(x):
    return dist.Dirichlet(torch.ones(2))


@pytest.mark.parametrize(
    ("model", "options", "y", "message"),
    [
        (Walk(), {"guide": Extra()}, [0.0], r"guide samples \['typo'\] at step 1"),
        (Walk(), {}, torch.zeros(1, 8), "'y' at step 1.*broadcast against the particle"),
        (Walk(), {}, torch.zeros(1, 3), "'y' at step 1.*broadcast against the particle"),
        (Walk(), {}, torch.zeros(1, 8, 1), "'y' at step 1.*does not fit"),
        (Walk(), {"batch_size": 2}, torch.zeros(1, 3), "'y' at step 1.*does not fit"),
        (Walk(plated), {}, [0.0], "'y' at step 1.*set max_plate_nesting=1"),
        (
            observing(lambda x: dist.Normal(x[:, 0], 1.0)),
            {"max_plate_nesting": 1},
            [0.0],
            "particles lie at dim=-1",
        ),
        (Walk(twice), {}, [0.0], "Multiple sample sites named 'x'"),
        (observing(simplex), {}, [[NAN, 0.5]], "'y' at step 1.*partly missing"),
        (Walk(), {"resampler": resamplers.Genetic(sites="z"), "ess_threshold": 1}, [0.0], "'z'"),
        (
            observing(lambda x: dist.Normal(x[..., None], 1.0).to_event(1)),
            {"batch_size": 2},
            torch.zeros(1, 2),
            "event shape",
        ),
        (Walk(), {}, ["a"], "series 0: expected numbers"),
        (Walk(), {}, 1.0, "single value"),
    ],
)
def test_mistakes_are_named(model, options, y, message, compile):
    with pytest.raises((ValueError, RuntimeError, TypeError), match=message):
        pfx.SMCFilter(model, num_particles=8, compile=compile, **options).run(y)


def test_data_on_the_model_cannot_broadcast_against_the_particles_either():
    class Holder(Walk):
        def step(self, state, t):
            super().step(state, self.data[t])

    model = Holder()
    model.data = torch.zeros(3, 8)
    with pytest.raises(ValueError, match="broadcast against the particle"):
        pfx.SMCFilter(model, num_particles=8).run([0])


def test_series_of_unequal_length():
    with pytest.raises(ValueError, match="series 0 has 3, series 'y' has 2"):
        pfx.SMCFilter(pfx.models.Growth()).run([0, 1, 2], y=[0, 1])


def test_step_before_init():
    with pytest.raises(RuntimeError, match=r"init\(\) before step"):
        pfx.SMCFilter(Walk()).step(0.0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", Walk),
        ("model", len),
        ("guide", 100),
        ("num_particles", 0),
        ("num_particles", 1e3),
        ("max_plate_nesting", -1),
        ("ess_threshold", 50),
        ("ess_threshold", NAN),
        ("batch_size", 0),
        ("seed", "a"),
        ("compile", "yes"),
        ("resampler", resamplers.Genetic),
        ("gradient", "exact"),
        ("truncate", 0),
        ("on_failure", "ignore"),
    ],
)
def test_bad_arguments(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        pfx.SMCFilter(**{"model": Walk(), name: value})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: resamplers.get("genetc"), "Did you mean 'genetic'"),
        (lambda: resamplers.get("crow"), "'chaotic-crow-search'"),
        (lambda: resamplers.Genetic(mutation_probability=2), "mutation_probability"),
        (lambda: resamplers.BinaryGenetic(0.8, 0.5), "more than 1"),
        (lambda: resamplers.ChaoticCrowSearch(bounds=(1, 0)), "low < high"),
        (lambda: resamplers.Corrected("systematic"), "needs a Search"),
        (lambda: resamplers.Rejuvenate(lag=0), "lag"),
        (
            lambda: pfx.SMCFilter(Walk(), resampler="rejuvenate", differentiable=True),
            "differentiable",
        ),
    ],
)
def test_bad_resamplers(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"history .* needs 16,000.0 GB"):
        pfx.SMCFilter(Walk(), num_particles=10**6, keep_history=True).run(torch.zeros(10**6))
    with pytest.raises(MemoryError, match=r"24,000.0 GB.*quadratic"):
        pfx.SMCFilter(Walk(), num_particles=10**6, resampler="optimal-transport").init()


def test_particles_kept_on_the_model_warn():
    class Hoarder(Walk):
        def step(self, state, y):
            super().step(state, y)
            self.previous = state["x"]

    with pytest.warns(UserWarning, match=r"model\.previous .* Keep it in `state`"):
        pfx.SMCFilter(Hoarder()).run([0.0])
