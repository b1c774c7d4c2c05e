"""The eager path's savings must not show in any result."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.core.statistics import moments
from pyro_pfx.distributions import normal

from ..helpers import Walk, assert_same, observing, plane, plane_data


@pytest.mark.parametrize("shape", [(), (1,), (3,), (5, 1), (5, 3)])
@pytest.mark.parametrize("learned", [False, True])
def test_the_normal_is_torchs(shape, learned, dtype):
    loc, scale = torch.randn(5, 3, requires_grad=True), torch.rand(shape).requires_grad_(learned)
    fn, value = dist.Normal(loc, scale), torch.randn(3)
    results = []
    for draw, density in ((normal.draw, normal.log_density), (type(fn).rsample, type(fn).log_prob)):
        torch.manual_seed(1)
        found = draw(fn), density(fn, value)
        total = found[0].square().sum() + found[1].sum()
        results.append([*found, *torch.autograd.grad(total, [loc, scale][: 1 + learned])])
    torch.testing.assert_close(*results, rtol=100 * torch.finfo(dtype).eps, atol=1e-6)


@pytest.mark.parametrize("scale", [0.0, -1.0, math.nan])
def test_a_bad_scale_is_named(scale, compile):
    smc = pfx.SMCFilter(observing(lambda x: dist.Normal(x, scale)), compile=compile)
    with pytest.raises(ValueError, match=r"'y' at step 1.*scale of Normal"):
        smc.run([0.5])


def test_a_subclass_of_the_normal_keeps_its_own_ways():
    class Shifted(dist.Normal):
        def rsample(self, sample_shape=()):
            return self.loc + 1

        def log_prob(self, value):
            return super().log_prob(value) + 2

    class Model(Walk):
        def step(self, state, y):
            state["x"] = pyro.sample("x", Shifted(0 * state["x"], 1.0))
            pyro.sample("y", Shifted(state["x"], 1.0), obs=y)

    result = pfx.SMCFilter(Model()).run([1.0])
    assert result.log_likelihood.item() == pytest.approx(2 - 0.5 * math.log(2 * math.pi), abs=1e-5)


@pytest.mark.parametrize("particles", [30, 3000])
def test_gradients_leave_the_forward_pass_alone(particles, dtype):
    def run(learned):
        model = pfx.models.LocalLevel(*torch.tensor([1.3, 0.7], requires_grad=learned))
        smc = pfx.SMCFilter(model, None, particles, seed=0, differentiable=learned)
        return smc.run(torch.arange(30.0).sin())

    assert_same(run(True), run(False))


@pytest.mark.parametrize(("particles", "batch"), [(9, None), (9, 3), (3000, None), (9000, None)])
def test_each_row_has_the_moments_of_its_own_step(particles, batch):
    smc = pfx.SMCFilter(plane(), None, particles, batch_size=batch, keep_history=True)
    result = smc.run(plane_data().repeat(4, 1))
    for step, log_weights in enumerate(result.history.log_weights):
        weights, value = log_weights.double().exp(), result.history.particles["x"][step].double()
        mean, variance = moments(value, weights)
        expected = [mean, variance, 1 / weights.square().sum(0)]
        found = [result.mean["x"][step], result.variance["x"][step], result.ess[step]]
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5, check_dtype=False)


def test_a_buffer_that_the_model_reuses_is_recorded_as_it_was():
    class Clock(Walk):
        def init(self, state):
            super().init(state)
            self.t = torch.tensor(0.0)

        def step(self, state, y):
            state["t"] = self.t.add_(1).expand_as(state["x"])

    result = pfx.SMCFilter(Clock(), None, 4, keep_history=True).run([0.0] * 3)
    assert result.mean["t"].tolist() == result.history.particles["t"][:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("setting", [True, False])
def test_a_run_leaves_torchs_validation_as_it_was(setting, monkeypatch):
    base = torch.distributions.Distribution
    monkeypatch.setattr(base, "_validate_args", setting)
    with pytest.raises(ValueError, match="step 2"):
        pfx.SMCFilter(Walk()).run([0.0, math.inf])
    assert base._validate_args is setting


class Scaled:
    def __init__(self, scale, dtype=None):
        self.scale, self.start = scale, torch.zeros((), dtype=dtype)

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(self.start, 1.0))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
        pyro.sample("y", dist.Normal(x, self.scale), obs=y)


@pytest.mark.parametrize(
    "resampler", ["systematic", "improved-gravitational-field", "chaotic-crow-search"]
)
def test_forward_mode_agrees_with_backward_mode(resampler, float64):
    def estimate(scale):
        options = {"resampler": resampler, "ess_threshold": 0, "differentiable": True, "seed": 0}
        result = pfx.SMCFilter(Scaled(scale), None, 30, **options).run([0.5, 3.0])
        return result.log_likelihood + result.mean["x"].sum()

    at = torch.tensor(0.8)
    torch.testing.assert_close(
        torch.func.jacfwd(estimate, randomness="same")(at), torch.func.grad(estimate)(at)
    )


def test_a_wider_scale_widens_the_density():
    fn = dist.Normal(torch.zeros(3, dtype=torch.half), torch.tensor(0.01))
    value = torch.tensor(5.0, dtype=torch.half)
    torch.testing.assert_close(normal.log_density(fn, value), fn.log_prob(value))


@pytest.mark.parametrize("resampler", ["genetic", "gravitational-field", "chaotic-crow-search"])
@pytest.mark.parametrize("latent", [torch.bfloat16, torch.float32])
def test_searches_take_mixed_precision(resampler, latent):
    model = Scaled(torch.tensor(0.5, dtype=torch.float64), latent)
    result = pfx.SMCFilter(model, None, 200, resampler=resampler, ess_threshold=1).run([0.5, 1.0])
    assert abs(result.mean["x"][-1] - 1) < 0.5


def test_a_step_may_change_its_row_in_place():
    class Biased(Walk):
        bias = torch.tensor(0.5, requires_grad=True)

        def step(self, state, y):
            y -= self.bias
            super().step(state, y)

    found = pfx.SMCFilter(Biased(), seed=0).run([1.0, 2.0])
    assert_same(found, pfx.SMCFilter(Walk(), seed=0).run([0.5, 1.5]))


def test_a_tensor_that_stops_learning_is_undone_too():
    class Counter(Walk):
        def step(self, state, y):
            if not self.count.requires_grad:
                self.count += 1
            super().step(state, y)

    model = Counter()
    model.count = torch.tensor(0.0, requires_grad=True)
    smc = pfx.SMCFilter(model)
    smc.run([0.0])
    model.count.requires_grad_(False)
    with pytest.raises(ValueError, match="infinite"):
        smc.step(math.inf)
    assert model.count == 0


def test_a_hook_may_change_the_weights_in_place(compile):
    class Doubling(pfx.resamplers.Resampler):
        def improve(self, population, context):
            population.log_weights.add_(0 if context.is_init else math.log(2))
            return population

    plain, doubled = (
        pfx.SMCFilter(Walk(), resampler=hook, seed=0, compile=compile).run([0.5]).log_likelihood
        for hook in ("systematic", Doubling())
    )
    assert (doubled - plain).item() == pytest.approx(math.log(2), abs=1e-5)


def test_a_run_is_its_steps_for_a_hook_that_reads_the_parents():
    smc = pfx.SMCFilter(Walk(), resampler="auxiliary", seed=0)
    rows = torch.arange(20.0).sin()
    smc.run(rows)
    expected = smc.log_weights
    smc.init()
    for y in rows:
        smc.step(y)
    assert torch.equal(smc.log_weights, expected)
