"""Dead particles, masked elements and missing data may hold anything. Nothing else may be NaN."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import NAN, Walk, assert_mean, assert_same, assert_unbiased, replicate

Y = [0.5, 0.2, 1.0]
USES = {
    "Poisson": lambda x: pyro.sample("u", dist.Poisson(x)),
    "Bernoulli": lambda x: pyro.sample("u", dist.Bernoulli(1 - (-x).exp())),
    "Categorical": lambda x: pyro.sample("u", dist.Categorical(torch.stack([x.sqrt(), x], -1))),
    "VonMises": lambda x: pyro.sample("u", dist.VonMises(0.0, x.sqrt())),
    "Cholesky": lambda x: pyro.sample(
        "u", dist.MultivariateNormal(torch.zeros(2), x[..., None, None] * torch.eye(2))
    ),
    "index": lambda x: pyro.factor("u", torch.zeros(3)[torch.where(x > 0, 0, 7)]),
}


class Positive:
    """A walk that must stay positive, and a use of it that raises otherwise and changes nothing."""

    def __init__(self, use, at_once, scale=1.0):
        self.use, self.at_once, self.scale = use, at_once, scale

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Uniform(0.0, 1.0))

    def step(self, state, y=None):
        before = state["x"]
        state["x"] = x = pyro.sample("x", dist.Normal(before, 1.0))
        pyro.factor("positive", torch.where(x > 0, 0.0, -math.inf))
        self.use(x if self.at_once else before)
        pyro.sample("y", dist.Normal((self.scale * x).sqrt(), 1.0), obs=y)


def on_a_grid(rows, scale=1.0):
    """The log-likelihood of ``Positive``, and its filtering means."""
    x = (torch.arange(1000, dtype=torch.float64) + 0.5) / 50
    mass, moves, means = (x < 1) / 50, dist.Normal(x[:, None], 1.0).log_prob(x).exp() / 50, []
    for y in rows:
        seen = 1 if y is None else dist.Normal((scale * x).sqrt(), 1.0).log_prob(x[0] * 0 + y).exp()
        mass = mass.double() @ moves * seen
        means.append(mass @ x / mass.sum())
    return mass.sum().log(), torch.stack(means)


@pytest.mark.parametrize("at_once", [False, True], ids=["next step", "same step"])
@pytest.mark.parametrize("name", USES)
def test_dead_particles_do_not_stop_a_run(name, at_once, compile):
    options = {"ess_threshold": 0, "compile": compile and name != "VonMises"}
    result = replicate(Positive(USES[name], at_once), Y, particles=20, batch=2000, **options)
    assert_unbiased(result.log_likelihood, on_a_grid(Y)[0])


@pytest.mark.parametrize("at_once", [False, True], ids=["next step", "same step"])
@pytest.mark.parametrize("resampler", ["auxiliary", "soft", "corrected-genetic", "rejuvenate"])
def test_nor_a_hook(resampler, at_once):
    model = Positive(USES["Cholesky"], at_once)
    result = replicate(model, Y, particles=100, batch=100, resampler=resampler, ess_threshold=0.6)
    assert_unbiased(result.log_likelihood, on_a_grid(Y)[0])


def test_a_guide_that_looks_at_the_dead_is_weighed_as_it_drew():
    class Crowd:
        def init(self, state):
            pass

        def step(self, state, y):
            pyro.sample("x", dist.Normal(state["x"].mean(0), 2.0))

    model = Positive(USES["Cholesky"], False)
    result = replicate(model, Y, particles=500, batch=800, guide=Crowd(), ess_threshold=0)
    assert_unbiased(result.log_likelihood, on_a_grid(Y)[0])


@pytest.mark.parametrize("name", ["Poisson", "Cholesky"])
def test_living_particles_still_do(name, compile):
    smc = pfx.SMCFilter(Walk(lambda x, y: USES[name](x)), compile=compile)
    with pytest.raises((ValueError, torch.linalg.LinAlgError), match=r"rate|positive-definite"):
        smc.run(Y)


def test_a_filter_that_has_died_does_not_stop_the_others():
    def observe(x, y):
        pyro.factor("alive", torch.where(y > 0, 0.0, -math.inf) + 0 * x)
        USES["Cholesky"](y + 0 * x)

    smc = pfx.SMCFilter(Walk(observe), None, 5, batch_size=2, on_failure="continue")
    assert smc.run([[1.0, -1.0]] * 2).log_likelihood.isfinite().tolist() == [True, False]
    with pytest.raises(pfx.SMCFailed, match="'alive'"):
        pfx.SMCFilter(Walk(observe)).run([-1.0])


def test_dead_particles_leave_the_gradient_alone(compile):
    scale = torch.full((200,), 1.3, requires_grad=True)
    model = Positive(USES["Poisson"], True, scale)
    options = {"differentiable": True, "gradient": "score-function", "compile": compile}
    result = replicate(model, Y, particles=1000, batch=200, ess_threshold=0, **options)
    found, exact = (
        torch.autograd.grad(value.sum(), scale)[0]
        for value in (result.log_likelihood, on_a_grid(Y, scale[0])[0])
    )
    assert_mean(found, exact[0])


@pytest.mark.parametrize("name", ["Poisson", "Cholesky"])
def test_a_forecast_is_the_filter_on_missing_rows(name, dtype):
    """Far enough ahead that nearly every particle would die without resampling."""
    smc = pfx.SMCFilter(Positive(USES[name], False), None, 1500, batch_size=20, seed=0)
    smc.run(Y[:1])
    future, exact = pfx.forecast(smc, steps=12), on_a_grid([Y[0], *[None] * 12])[1][1:]
    assert_mean(future.mean["x"], exact, dim=1)
    smc.keep_history = True
    filtered = smc.run([Y[0], *[NAN] * 12]).interval("x", 0.5)[0][1:]
    assert_mean(future.interval("x", 0.5)[0] - filtered, 0.0, dim=1, max_error=0.04)
    # Whole paths are of living particles throughout, and are one walk each.
    weights, paths = future.log_weights.exp(), future.paths["x"]
    assert (paths[:, weights > 0] > 0).all()
    assert (weights * paths.diff(dim=0).square().mean(0)).sum(0).mean() < 1.1


def test_what_a_simulation_cannot_honour_is_named():
    with pytest.warns(UserWarning, match="ignores the factor 'near'"):
        pfx.simulate(Walk(lambda x, y: pyro.factor("near", -x * x)), steps=2)
    smc = pfx.SMCFilter(Walk(lambda x, y: pyro.sample("near", dist.Normal(x, 1.0), obs=0.0)))
    smc.init()
    with pytest.warns(UserWarning, match="'near' anew.*pyro.factor"):
        pfx.forecast(smc, steps=2)


def by_handler(fn, y, seen):
    with pyro.poutine.mask(mask=seen):
        pyro.sample("y", fn, obs=y)


MASKS = {
    "handler": by_handler,
    "method": lambda fn, y, seen: pyro.sample("y", fn.mask(seen), obs=y),
    "obs_mask": lambda fn, y, seen: pyro.sample("y", fn, obs=y, obs_mask=seen),
}


@pytest.mark.parametrize("garbage", [-math.inf, NAN, -1.0])
@pytest.mark.parametrize(
    "family",
    [lambda m: dist.Normal(m, m.sqrt()), dist.Poisson, lambda m: dist.Gamma(m, 1.0)],
    ids=["Normal", "Poisson", "Gamma"],
)
@pytest.mark.parametrize("way", MASKS)
def test_whatever_lies_under_a_mask_is_ignored(way, family, garbage):
    class Masked(Walk):
        def step(self, state, y, exposure, seen):
            state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
            MASKS[way](family(k * exposure * x.exp()), y, seen)

    k, results = torch.tensor(1.5, requires_grad=True), []
    for hidden in (1.0, garbage):
        smc = pfx.SMCFilter(Masked(), None, 30, differentiable=True, seed=0)
        # Under obs_mask the site is drawn, and so needs a distribution.
        exposure = [1.0 if way == "obs_mask" else hidden, 1.0]
        found = smc.run([hidden, 2.0], exposure, [False, True]).log_likelihood
        results.append([found, *torch.autograd.grad(found, k)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    "product", [torch.dot, lambda x, w: (x.expand(3, 2) @ w)[0], lambda x, w: (x * w).sum()]
)
def test_covariates_that_are_missing_with_their_observation(product, compile):
    class Regression(Walk):
        def step(self, state, y, covariates):
            pyro.sample("y", dist.Normal(product(covariates, slopes), 1.0), obs=y)

    slopes = torch.tensor([0.5, 0.0], requires_grad=True)
    smc = pfx.SMCFilter(Regression(), None, 3, differentiable=True, compile=compile)
    smc.run([NAN, 3.0], [[NAN, NAN], [2.0, 1.0]]).log_likelihood.backward()
    assert slopes.grad.tolist() == pytest.approx([4, 2])


def seeing(value):
    return Walk(lambda x, y: pyro.sample("y", dist.Normal(x, 1.0), obs=value(x, y)))


@pytest.mark.parametrize("particles", [1, 50])
@pytest.mark.parametrize(
    "value",
    [
        lambda x, y: y - (-x.abs()).sqrt(),
        lambda x, y: y.log(),
        lambda x, y: (0 * y) / (0 * y),
        lambda x, y: y.clone().sqrt_(),
        lambda x, y: (torch.stack([y, -y]) / 0).sum(),
    ],
)
def test_a_nan_that_the_model_computed_is_not_missing_data(value, particles, compile):
    with pytest.raises(ValueError, match=r"'y' at step 1.*own arithmetic"):
        pfx.SMCFilter(seeing(value), None, particles, compile=compile).run([-1.0])


def test_nor_is_one_that_some_particles_remember():
    class Remembering(Walk):
        def init(self, state):
            super().init(state)
            state["root"] = state["x"].sqrt()

        def step(self, state, y):
            pyro.sample("y", dist.Normal(0.0, 1.0), obs=y - state["root"])

    with pytest.raises(ValueError, match="own arithmetic"):
        pfx.SMCFilter(Remembering()).run([1.0])


@pytest.mark.parametrize(
    ("value", "gap"),
    [
        (lambda x, y: (y - x) + x, NAN),
        (lambda x, y: y.exp().log(), NAN),
        (lambda x, y: torch.where(y > 0, y.log().exp(), NAN), -999.0),
    ],
)
def test_missing_data_stay_missing_through_arithmetic(value, gap, compile):
    found, expected = (
        pfx.SMCFilter(model, seed=0, ess_threshold=0, compile=compile).run(y).log_likelihood
        for model, y in ((seeing(value), [1.0, gap, 2.0]), (Walk(), [1.0, NAN, 2.0]))
    )
    torch.testing.assert_close(found, expected)


def test_ragged_rows_are_their_steps():
    def observe(x, y):
        pyro.sample("y", dist.Normal(x[..., None].expand(-1, len(y)), 1.0).to_event(1), obs=y)

    rows, smc = [[0.1, 0.4], [], [1.0, NAN, 1.2], [2.0]], pfx.SMCFilter(Walk(observe), seed=0)
    result = smc.run(rows)
    assert_same(result, smc.run(torch.tensor([[*row, NAN, NAN, NAN][:3] for row in rows])))
    assert_same(result, smc.run([row or None for row in rows]))
    with pytest.warns(UserWarning, match="rows differ in shape"):
        assert_same(result, pfx.SMCFilter(Walk(observe), seed=0, compile=True).run(rows))
