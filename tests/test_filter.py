import copy
import gc
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from .helpers import Counting, Walk, assert_mean, assert_same, assert_unbiased, replicate

Y = [0.5, 2.0, 1.0, -0.3]


def test_run_is_init_and_steps(compile):
    smc = pfx.SMCFilter(Walk(), num_particles=50, seed=3, compile=compile)
    result, state = smc.run(Y), smc.state["x"]
    smc.init()
    for y in Y:
        smc.step(y)
    assert torch.equal(smc.state["x"], state)
    assert torch.equal(smc.log_likelihood, result.log_likelihood)
    assert_same(smc.run(y=Y), result)


def test_a_seed_ignores_and_spares_the_global_stream(compile):
    smc = pfx.SMCFilter(Walk(), num_particles=50, seed=3, compile=compile)
    before = torch.get_rng_state()
    expected = smc.run(Y).log_likelihood
    assert torch.equal(torch.get_rng_state(), before)
    smc.init()
    for y in Y:
        torch.randn(5)
        smc.step(y)
    assert smc.log_likelihood == expected
    smc.seed = 4
    assert smc.run(Y).log_likelihood != expected


def test_without_a_seed_the_global_stream_decides(compile):
    smc = pfx.SMCFilter(Walk(), num_particles=50, compile=compile)
    pyro.set_rng_seed(1)
    first, second = smc.run(Y), smc.run(Y)
    pyro.set_rng_seed(1)
    assert_same(smc.run(Y), first)
    assert first.log_likelihood != second.log_likelihood


def test_estimates_come_before_resampling():
    never, always = (pfx.SMCFilter(Walk(), ess_threshold=t, seed=0) for t in (0, 1))
    assert_same(never.run(Y[:1]), always.run(Y[:1]))
    assert always.ess.item() == pytest.approx(1000, rel=1e-5)
    assert never.ess.item() == pytest.approx(never.run(Y[:1]).ess.item(), rel=1e-5)
    assert len(always.state["x"].unique()) < len(never.state["x"].unique())


def test_each_filter_of_a_batch_has_its_own_parameters_and_decisions(compile):
    model, y = pfx.models.LocalLevel(1.0, torch.tensor([0.01, 1e4])), torch.zeros(1, 2)
    smc = pfx.SMCFilter(model, batch_size=2, seed=0, compile=compile)
    result = smc.run(y)
    assert result.mean["x"].shape == result.ess.shape == (1, 2)
    assert smc.state["x"].shape == smc.log_weights.shape == (1000, 2)
    assert len(smc.state["x"][:, 0].unique()) < 500 < len(smc.state["x"][:, 1].unique())
    assert smc.get_empirical()["x"].mean.shape == (2,)


def test_without_a_guide_the_model_runs_once():
    calls = []
    pfx.SMCFilter(Walk(lambda x, y: calls.append(y)), num_particles=3).run(Y)
    assert len(calls) == len(Y)


class ObservesAtInit(Walk):
    def init(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(0.0, 2**0.5))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic", "rejuvenate"])
def test_the_likelihood_includes_init(resampler):
    smc = pfx.SMCFilter(ObservesAtInit(), None, 50, batch_size=1000, resampler=resampler, seed=0)
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y)
    assert_unbiased(smc.run(Y[1:], init_args=(Y[0],)).log_likelihood, exact.log_likelihood)


class Guide:
    def init(self, state):
        pyro.sample("x", dist.Normal(0.5, 1.5))

    def step(self, state, y):
        pyro.sample("x", dist.Normal((state["x"] + y) / 2, 0.9))


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic", "auxiliary"])
@pytest.mark.slow_unless({"compile": False}, {"resampler": "systematic"})
def test_a_guide_keeps_the_likelihood(resampler, dtype, compile):
    options = {"guide": Guide(), "resampler": resampler, "compile": compile}
    result = replicate(Walk(), Y, particles=20, batch=2000, **options)
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


def test_keys_may_come_late_or_grow():
    class Growing(Counting):
        def step(self, state, y):
            super().step(state, y)
            state["path"] = torch.cat(
                [state.get("path", state["x"][:, None]), state["x"][:, None]], 1
            )
            if self.t > 2:
                state["late"] = state["x"]

    result = pfx.SMCFilter(Growing(), num_particles=10).run(Y)
    assert result.mean["late"][:2].isnan().all()
    assert torch.equal(result.mean["late"][2:], result.mean["x"][2:])
    with pytest.raises(KeyError, match="changes shape"):
        result.mean["path"]


def test_online_filtering_keeps_no_tensors():
    def alive():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    scale = torch.tensor(1.0, requires_grad=True)
    smc = pfx.SMCFilter(pfx.models.LocalLevel(scale), num_particles=10)
    smc.init()
    counts = []
    for _ in range(2):
        for _ in range(50):
            smc.step(0.0)
        counts.append(alive())
    assert counts[1] <= counts[0]
    assert smc.log_likelihood.grad_fn is smc.state["x"].grad_fn is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda smc: pickle.loads(pickle.dumps(smc))])
def test_a_copy_goes_on_like_the_original(duplicate):
    smc = pfx.SMCFilter(Counting(), num_particles=20)
    smc.run(Y)
    other = duplicate(smc)
    smc.step(15.0), other.step(15.0)
    assert smc.log_likelihood == other.log_likelihood


def test_simulate_draws_from_the_model():
    drawn = pfx.simulate(Counting(), steps=3, batch_size=20_000, seed=0)
    assert set(drawn) == {"x", "y"}
    assert_mean(drawn["y"], torch.tensor([1.0, 3.0, 6.0]), dim=1, max_error=0.02)
    assert_mean((drawn["y"] - drawn["x"]) ** 2, 1.0, dim=1)
    single = pfx.simulate(pfx.models.Growth(), range(5), seed=1)
    assert single["y"].shape == (5,)
    assert torch.equal(single["y"], pfx.simulate(pfx.models.Growth(), range(5), seed=1)["y"])


def test_reprs_say_what_matters():
    smc = pfx.SMCFilter(Walk(), num_particles=9, resampler="genetic")
    assert "heuristic" in repr(smc.run(Y))
    assert "Walk, num_particles=9, resampler=Genetic(generations=1" in repr(smc)
