import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_pfx as pfx

from ..helpers import NAN, Mixed, Walk, assert_mean, observing, replicate
from ..program.test_model_kinds import OneSite

Y = [0.5, 2.0, 1.0, -1.0, 0.3]
GAPS = [NAN, 2.0, NAN, -1.0, 0.3]
START = [2.5, 0.5, 1.0, 1.5]  # well away from the optimum
SCORE_ERROR = 0.02  # absolute, since some components of the score are near 0


def gradients(
    build, y, score=lambda result: result.log_likelihood, particles=1000, batch=100, **options
):
    """One gradient for each filter of a batch, by giving each its own copy of the parameters."""
    parameters = torch.tensor(START)[:, None].repeat(1, batch).requires_grad_()
    result = replicate(
        build(*parameters), y, particles=particles, batch=batch, differentiable=True, **options
    )
    return torch.autograd.grad(score(result).sum(), parameters)[0].T


def exact_gradient(y, score=lambda result: result.log_likelihood):
    parameters = torch.tensor(START, requires_grad=True)
    return torch.autograd.grad(
        score(pfx.exact.kalman_filter(pfx.models.LocalLevel(*parameters), y)), parameters
    )[0]


@pytest.mark.parametrize("y", [Y, GAPS], ids=["whole", "gaps"])
@pytest.mark.parametrize("resampler", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.slow_unless(
    {"dtype": torch.float32, "compile": False}, {"resampler": "systematic", "y": GAPS}
)
def test_the_score_agrees_with_kalman(resampler, y, dtype, compile):
    found = gradients(pfx.models.LocalLevel, y, batch=400, resampler=resampler, compile=compile)
    assert_mean(found, exact_gradient(y), max_error=SCORE_ERROR)


@pytest.mark.parametrize("y", [Y, GAPS], ids=["whole", "gaps"])
@pytest.mark.parametrize(("resampler", "batch"), [("corrected-genetic", 100), ("auxiliary", 400)])
def test_the_score_through_hooks_that_draw_again(resampler, batch, y):
    found = gradients(pfx.models.LocalLevel, y, batch=batch, resampler=resampler)
    assert_mean(found, exact_gradient(y), max_error=SCORE_ERROR)


class WithoutRsample(pfx.models.LocalLevel):
    def step(self, state, y):
        fn = dist.Normal(state["x"], self.level_variance.sqrt()).has_rsample_(False)
        state["x"] = x = pyro.sample("x", fn)
        pyro.sample("y", dist.Normal(x, self.observation_variance.sqrt()), obs=y)


@pytest.mark.parametrize("y", [Y, GAPS], ids=["whole", "gaps"])
def test_the_score_without_rsample(y, compile):
    found = gradients(WithoutRsample, y, batch=200, compile=compile)
    assert_mean(found, exact_gradient(y), max_error=SCORE_ERROR)


def test_the_score_of_a_discrete_site(compile):
    chance = torch.full((200,), 0.3, requires_grad=True)
    model = observing(lambda x: dist.Normal(pyro.sample("on", dist.Bernoulli(chance)), 1.0))
    result = replicate(model, Y, particles=1000, batch=200, differentiable=True, compile=compile)
    on, off = (dist.Normal(mean, 1.0).log_prob(torch.tensor(Y)).exp() for mean in (1.0, 0.0))
    exact = ((on - off) / (0.3 * on + 0.7 * off)).sum()
    assert_mean(torch.autograd.grad(result.log_likelihood.sum(), chance)[0], exact)


def test_a_hard_edge_needs_the_score_function(compile):
    mean = torch.full((200,), 0.3, requires_grad=True)
    model = OneSite(dist.Normal(mean, 1.0), lambda x: dist.Uniform(x - 0.5, x + 0.5))
    options = {"particles": 1000, "batch": 200, "differentiable": True, "compile": compile}
    with pytest.warns(UserWarning, match="score-function"):
        replicate(model, [1.5], **options)
    result = replicate(model, [1.5], gradient="score-function", **options)
    exact = (model.prior.cdf(torch.tensor(2.0)) - model.prior.cdf(torch.tensor(1.0))).log()
    found, expected = (
        torch.autograd.grad(x.sum(), mean)[0] for x in (result.log_likelihood, exact)
    )
    assert_mean(found, expected[0])


def test_the_unscented_guide_follows_a_moving_support():
    centre = torch.full((1000,), 0.3, requires_grad=True)
    model = OneSite(dist.Uniform(centre - 1, centre + 1), lambda x: dist.Normal(x, 0.5))
    guide = pfx.proposals.Unscented(model, 1)
    result = replicate(model, [0.6], particles=1000, batch=1000, guide=guide, differentiable=True)
    noise = dist.Normal(0.6, 0.5)
    exact = (noise.cdf(centre + 1) - noise.cdf(centre - 1)).log()
    found, expected = (
        torch.autograd.grad(x.sum(), centre)[0] for x in (result.log_likelihood, exact)
    )
    assert_mean(found, expected[0])


@pytest.mark.parametrize("field", ["mean", "variance"])
def test_moments_carry_gradients(field, compile):
    def score(result):
        return getattr(result, field)["x"][1]

    assert_mean(
        gradients(pfx.models.LocalLevel, Y, score, 4000, 40, compile=compile),
        exact_gradient(Y, score),
        max_error=0.006,
    )


@pytest.mark.parametrize("name", [name for name in pfx.resamplers.names() if name != "rejuvenate"])
def test_every_resampler_gives_finite_gradients(name):
    model = Mixed()
    model.one.requires_grad_()
    smc = pfx.SMCFilter(
        model, None, 30, resampler=name, differentiable=True, ess_threshold=1, seed=0
    )
    result = smc.run(GAPS)
    (gradient,) = torch.autograd.grad(result.log_likelihood + result.mean["total"].sum(), model.one)
    assert gradient.isfinite() and gradient != 0


@pytest.mark.parametrize(
    "name", ["systematic", "soft", "optimal-transport", "corrected-genetic", "genetic"]
)
@pytest.mark.filterwarnings("ignore:the support")
def test_particles_of_zero_weight_leave_no_nan(name):
    width = torch.tensor(1.0, requires_grad=True)
    model = observing(lambda x: dist.Uniform(x - width, x + width))
    result = pfx.SMCFilter(model, None, 100, resampler=name, differentiable=True, seed=0).run(GAPS)
    assert torch.autograd.grad(result.log_likelihood, width)[0].isfinite()


def test_optimal_transport_is_smooth_and_keeps_the_mean(float64):
    def mean_after(shift):
        hook = pfx.resamplers.OptimalTransport(iterations=300)
        model = observing(lambda x: dist.Normal(x + shift, 1.0))
        smc = pfx.SMCFilter(
            model, None, 50, resampler=hook, ess_threshold=1, differentiable=True, seed=0
        )
        return smc.run([1.0]).mean["x"][0], smc.state["x"].mean()

    shift = torch.tensor(0.2, requires_grad=True)
    before, after = mean_after(shift)
    torch.testing.assert_close(after, before)
    difference = (mean_after(shift + 1e-5)[1] - mean_after(shift - 1e-5)[1]) / 2e-5
    assert torch.autograd.grad(after, shift)[0].item() == pytest.approx(difference.item(), rel=1e-5)


def test_truncation_cuts_the_past(compile):
    y = torch.tensor(Y, requires_grad=True)
    smc = pfx.SMCFilter(Walk(), differentiable=True, truncate=3, seed=0, compile=compile)
    (gradient,) = torch.autograd.grad(smc.run(y).mean["x"][-1], y)
    assert (gradient != 0).tolist() == [False, False, False, True, True]


def test_backward_piece_by_piece(compile):
    variance = torch.tensor(1.0, requires_grad=True)
    smc = pfx.SMCFilter(
        pfx.models.LocalLevel(variance), differentiable=True, truncate=1, seed=0, compile=compile
    )
    (whole,) = torch.autograd.grad(smc.run(Y).log_likelihood, variance)
    smc.init()
    for y in Y:
        smc.step(y)
        smc.log_likelihood.backward()
        smc.detach()
    torch.testing.assert_close(variance.grad, whole)


def test_svi_sees_the_parameters_inside_the_filtered_model(compile):
    data = 3 + torch.randn(10)

    def shifted(x):
        return dist.Normal(pyro.param("shift", torch.tensor(0.0)) + 0 * x, 1.0)

    smc = pfx.SMCFilter(observing(shifted), num_particles=3, compile=compile)
    svi = SVI(
        lambda: pfx.marginal("data", smc, data),
        lambda: None,
        pyro.optim.SGD({"lr": 0.05}),
        Trace_ELBO(),
    )
    for _ in range(20):
        svi.step()
    assert pyro.param("shift").item() == pytest.approx(data.mean().item(), abs=1e-4)


def test_the_elbo_gradient_of_an_autoguide_is_that_of_the_exact_model():
    def model(exact):
        local = pfx.models.LocalLevel(pyro.sample("variance", dist.LogNormal(1.0, 1.0)))
        if exact:
            pyro.factor("data", pfx.exact.kalman_filter(local, Y).log_likelihood.float())
        else:
            pfx.marginal("data", pfx.SMCFilter(local, num_particles=2000), Y)

    guide = AutoNormal(model)
    guide(False)

    def gradient(seed, exact):
        pyro.set_rng_seed(seed)
        loss = Trace_ELBO().differentiable_loss(model, guide, exact)
        return torch.stack(torch.autograd.grad(loss, list(guide.parameters())))

    gaps = [gradient(seed, False) - gradient(seed, True) for seed in range(40)]
    assert_mean(torch.stack(gaps), 0.0, max_error=0.015)


def test_marginal_refuses_to_drop_gradients():
    model = pfx.models.LocalLevel(torch.tensor(1.0, requires_grad=True))
    with pytest.raises(ValueError, match="need gradients"):
        pfx.marginal("data", pfx.SMCFilter(model, None, 5, resampler="rejuvenate"), Y)


def test_particles_that_die_out_leave_no_nan(compile):
    class Branching:
        def init(self, state):
            state["n"] = pyro.sample("n", dist.Poisson(2.0))

        def step(self, state, y):
            state["n"] = n = pyro.sample("n", dist.Poisson(state["n"] * growth))
            pyro.sample("y", dist.Poisson(n * growth), obs=y)

    growth = torch.tensor(0.9, requires_grad=True)
    smc = pfx.SMCFilter(Branching(), differentiable=True, seed=0, compile=compile)
    assert torch.autograd.grad(smc.run([1, 0, 2]).log_likelihood, growth)[0].isfinite()


def test_marginal_in_a_plate_needs_a_batch():
    with pyro.plate("draws", 5), pytest.raises(ValueError, match="batch_size=None"):
        pfx.marginal("data", pfx.SMCFilter(Walk(), num_particles=5), Y)
