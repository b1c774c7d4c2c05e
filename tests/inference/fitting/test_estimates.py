"""Estimates, standard errors and profiles against exact likelihoods."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from scipy import optimize

import pyro_pfx as pfx
from pyro_pfx.inference.fitting import finish
from pyro_pfx.resamplers.searches import SEARCHES

from ...helpers import assert_estimate
from .models import Nile, Offset, Y, assert_offset, fit, maximum, nile_exact, positive

METHODS = ["iterated-filtering", "gradient", *SEARCHES]


def last(fitted):
    """Where the method itself ended, before the parabolas."""
    return {name: rows[-1, 0] for name, rows in fitted.trace.params.items()}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_unless(
    {"method": "iterated-filtering"}, {"method": "genetic"}, {"method": "gradient"}
)
def test_every_method_finds_a_mean(method, dtype):
    fitted = fit(Offset(), method=method, iterations=30 if method in METHODS[:2] else 12)
    assert_offset(fitted)
    assert abs(last(fitted)["mean"] - Y.nanmean()) < 0.5  # 0.3 of log-likelihood; it starts at 2.6
    exact = dist.Normal(fitted.params["mean"], 3**0.5).log_prob(Y[Y.isfinite()]).sum()
    assert_estimate(fitted.log_likelihood, fitted.log_likelihood_error, exact, max_error=0.05)
    assert torch.equal(pyro.param("mean"), fitted.params["mean"]) and not fitted.notes
    assert fitted.params["mean"].dtype == dtype


@pytest.mark.slow
@pytest.mark.inductor
def test_the_nile():
    top, point, errors = maximum(lambda logs: nile_exact(*logs.exp()), [7.0, 9.5])
    smc = pfx.SMCFilter(Nile(), compile=True)
    for method in METHODS:
        pyro.clear_param_store()
        fitted = pfx.fit(smc, pfx.models.nile()[1], method=method, seed=0)
        assert top - nile_exact(**fitted.params) < 0.3, method
        ratios = torch.stack(list(fitted.standard_errors.values())) / (errors * point.exp())
        assert ((ratios - 1).abs() < 0.25).all(), method

    def above_the_cut(level):
        found = optimize.minimize_scalar(lambda x: -nile_exact(level, math.exp(x)).item(), (9, 10))
        return -found.fun - (top - 1.9207)

    # A quarter in the log-likelihood is a fifteenth of the interval's half.
    assert all(abs(above_the_cut(end)) < 0.25 for end in fitted.profile("level").interval)


class School(pfx.models.BoardingSchool):
    def step(self, state, y=None):
        reporting = pyro.param("reporting", torch.tensor(0.7), constraints.unit_interval)
        rates = positive("contact", 0.003), positive("confinement", 1.0), 0.332468
        pfx.models.BoardingSchool(*rates, reporting).step(state, y)


@pytest.mark.slow
@pytest.mark.inductor
def test_the_boarding_school():
    y, smc = pfx.models.boarding_school()[1], pfx.SMCFilter(School(), None, 2000, compile=True)
    assert pfx.likelihood(smc, y, seed=0).log_likelihood < -88
    for method in ("iterated-filtering", "particle-swarm"):
        pyro.clear_param_store()
        found = pfx.fit(smc, y, method=method, seed=0).params
        rates = found["contact"], found["confinement"], 0.332468, found["reporting"]
        judge = pfx.SMCFilter(pfx.models.BoardingSchool(*rates), None, 20_000, compile=True)
        assert pfx.likelihood(judge, y, seed=1).log_likelihood > -75, method


class Regimes:
    def init(self, state):
        state["z"] = pyro.sample("z", dist.Categorical(torch.ones(2)))

    def step(self, state, y=None):
        table = pyro.param("table", torch.tensor([[0.8, 0.2], [0.2, 0.8]]), constraints.simplex)
        state["z"] = z = pyro.sample("z", dist.Categorical(table[state["z"]]))
        pyro.sample("y", dist.Poisson(positive("rates", [3.0, 9.0])[z]), obs=y)


@pytest.mark.slow
def test_a_simplex_and_a_vector_with_discrete_states():
    y = pfx.simulate(Regimes(), steps=60, seed=0)["y"]

    def forward(point):
        table, rates = torch.stack([point[:2], 1 - point[:2]], 1), point[2:]
        mass = torch.full((2,), 0.5).double()
        for count in y:
            mass = (mass @ table) * dist.Poisson(rates).log_prob(count.double()).exp()
        return mass.sum().log()

    def natural(logs):
        return torch.cat([logs[:2].sigmoid(), logs[2:].exp()])

    top, logs, errors = maximum(lambda logs: forward(natural(logs)), [1.0, -1.0, 1.0, 2.0])
    fitted = fit(Regimes(), y, particles=500, iterations=30)
    found, spread = (
        torch.cat([x["table"][:, 0], x["rates"]]) for x in (fitted.params, fitted.standard_errors)
    )
    assert top - forward(found.double()) < 0.3
    exact = errors * torch.autograd.functional.jacobian(natural, logs).diag()
    assert ((spread / exact - 1).abs() < 0.25).all()
    with pytest.raises(ValueError, match="tied together"):
        fitted.profile("table", (0, 0))


class Starting(Offset):
    """The mean is the state's initial value."""

    def init(self, state):
        state["x"] = self.mean()

    def step(self, state, y=None):
        pyro.sample("y", dist.Normal(state["x"], 3**0.5), obs=y)


class Keeping(Offset):
    """It reads the mean in init alone, and uses it in every step. It counts its steps too."""

    def init(self, state):
        self.half, self.t = super().mean() / 2, 0
        super().init(state)

    def mean(self):
        self.t += 1
        return 2 * self.half


class InPython(Offset):
    def mean(self):
        return super().mean().item()


class Large(Offset):
    def mean(self):
        return pyro.param("mean", torch.tensor(0.0)) / 1000


class InAModule(Offset):
    def __init__(self):
        self.layer = torch.nn.ParameterDict({"mean": torch.ones(1)})

    def mean(self):
        return pyro.module("layer", self.layer)["mean"]


def test_noise_that_is_no_site():
    class Raw(Offset):
        def step(self, state, y):
            x = self.mean() + 0.5 * torch.randn_like(state["x"])
            pyro.sample("y", dist.Normal(x, 2.75**0.5), obs=y)

    assert_offset(fit(Raw(), method="iterated-filtering"))


@pytest.mark.parametrize("model", [Starting, Keeping])
@pytest.mark.slow_unless({"compile": False})
def test_parameters_that_init_reads(model, compile):
    fitted = fit(model(), iterations=30, smc={"compile": compile})
    assert_offset(fitted)
    assert fitted.method == "iterated-filtering" and abs(last(fitted)["mean"] - Y.nanmean()) < 0.5


class Located(Offset):
    def __init__(self, start, constraint):
        self.start, self.constraint = start, constraint

    def mean(self):
        return pyro.param("mean", torch.tensor(self.start), self.constraint)


@pytest.mark.parametrize("method", ["iterated-filtering", "gradient", "particle-swarm"])
@pytest.mark.parametrize(
    ("level", "start", "constraint"),
    [
        (1e4, 1e3, constraints.positive),
        (1e4, 0.0, constraints.real),
        (1e3, 3e3, constraints.softplus_positive),
        (0.0, 1e-7, constraints.positive),
    ],
    ids=["sharp", "far", "softplus", "plateau"],
)
@pytest.mark.slow_unless({"method": "iterated-filtering", "start": 1e3})
def test_a_poor_start(level, start, constraint, method):
    fitted = fit(Located(start, constraint), Y + level, method=method, iterations=20)
    assert_offset(fitted, Y + level)
    assert not fitted.notes


def test_a_fit_that_is_still_climbing_says_so(monkeypatch):
    monkeypatch.setattr(finish, "_ATTEMPTS", 1)
    with pytest.warns(UserWarning, match="not the maximum"):
        fitted = fit(Located(1e3, constraints.positive), Y + 1e5, iterations=1)
    assert fitted.standard_errors["mean"].isnan()


@pytest.mark.parametrize(
    ("read", "method"), [(torch.clone, "iterated-filtering"), (float, "particle-swarm")]
)
@pytest.mark.slow
def test_a_parameter_that_is_first_used_late(read, method):
    class Late(Keeping):
        def mean(self):
            self.t += 1
            return read(2 * self.half) if self.t > 4 else 0.0

    fitted = fit(Late(), particles=30, iterations=3)
    assert fitted.method == method and abs(fitted.params["mean"] - Y[4:].mean()) < 0.3


@pytest.mark.slow
def test_a_pyro_module():
    class Module(Offset, pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.centre = pyro.nn.PyroParam(torch.tensor(1.0), constraints.positive)

        def mean(self):
            return self.centre

    with pytest.raises(ValueError, match="pyro_method"):
        fit(Module())
    Module.mean = pyro.nn.pyro_method(Module.mean)
    assert_offset(fit(model := Module(), method="iterated-filtering"), name="centre")
    assert model.centre == pyro.param("centre")
    model.layer = torch.nn.Linear(1, 1)
    with pytest.warns(UserWarning, match="2 learnable tensors"):
        fit(model, iterations=1, refine=False)


def test_a_real_parameter_gets_its_scale():
    fitted = fit(Large(), iterations=30, refine=False)
    assert abs(fitted.params["mean"] / 1000 - Y.nanmean()) < 0.5
    assert fitted.standard_errors["mean"].isnan()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "name"),
    [(InPython, "auto", "mean"), (InAModule, "gradient", "layer$$$mean")],
)
def test_a_model_that_needs_shared_parameters_is_run_one_filter_at_a_time(model, method, name):
    assert_offset(fit(model(), method=method), name=name)


@pytest.mark.parametrize("method", ["auto", "gradient"])
@pytest.mark.slow
def test_the_series_of_a_batch_share_their_parameters(method):
    y = torch.stack([Y, Y.flip(0) - 1, Y / 2], 1)
    assert_offset(fit(Offset(), y, method=method, starts=2, smc={"batch_size": 3}), y)


class Guide(Offset):
    def init(self, state):
        pass

    def step(self, state, y):
        pyro.sample("x", dist.Normal(self.mean(), positive("width", 0.6)))


@pytest.mark.parametrize("kind", ["guide", "unscented", "auxiliary", "rejuvenate", "soft"])
@pytest.mark.slow_unless({"kind": "guide"})
def test_guides_and_resamplers(kind):
    guides = {"guide": Guide(), "unscented": pfx.proposals.Unscented(model := Offset(), 1)}
    fitted = fit(model, smc={"guide": guides[kind]} if kind in guides else {"resampler": kind})
    assert_offset(fitted)
    assert list(fitted.params) == ["mean"] and fitted.method == "iterated-filtering"


def test_the_profile_of_a_mean_is_its_parabola():
    fitted = fit(Offset(), particles=300)
    pyro.clear_param_store()
    profile, error = fitted.profile("mean", mass=0.9), (3 / 7) ** 0.5
    exact = dist.Normal(profile.values[:, None], 3**0.5).log_prob(Y[Y.isfinite()]).sum(1)
    assert_estimate(profile.log_likelihoods, profile.errors, exact, max_error=0.03)
    ends = [Y.nanmean().item() + side * 1.6449 * error for side in (-1, 1)]
    assert profile.interval == pytest.approx(ends, abs=0.05 * error)
    assert not pyro.get_param_store().keys()
    assert pfx.plots.profile(profile).get_xlabel() == "mean"


def test_parameters_that_trade_off_have_no_standard_error():
    class Sum(Offset):
        def mean(self):
            return super().mean() + pyro.param("more", torch.tensor(0.0))

    with pytest.warns(UserWarning, match=r"do not settle \['mean', 'more'\]"):
        fitted = fit(Sum())
    assert abs(sum(fitted.params.values()) - Y.nanmean()) < 0.2
    assert fitted.standard_errors["mean"] == math.inf and "do not settle" in fitted.summary()


@pytest.mark.parametrize("start", [0.5, 0.99])
@pytest.mark.slow
def test_an_estimate_at_the_edge_of_its_constraint_has_none_either(start):
    with pytest.warns(UserWarning, match=r"do not settle \['mean'\]"):
        fitted = fit(Located(start, constraints.unit_interval), Y - 1.5, particles=1000)
    assert fitted.params["mean"] > 0.95 and fitted.standard_errors["mean"] == math.inf
    lower, upper = fitted.profile("mean").interval
    free = (Y - 1.5).nanmean().item()
    exact = free - math.sqrt((free - 1) ** 2 + 3.8415 * 3 / 7)
    assert upper == pytest.approx(1) and lower == pytest.approx(exact, abs=0.05)


def test_a_lucky_score_is_not_kept():
    class Noisy(Offset):
        """The top is 0. Beyond 0.7 the log-likelihood is -2, but one run in ten gives +0.3."""

        def step(self, state, y=None):
            mean = pyro.param("mean", torch.tensor(0.4), constraints.unit_interval)
            luck = pyro.sample("luck", dist.Bernoulli(0.1))
            pyro.factor("f", torch.where(mean > 0.7, 10.3 * luck - 10, -5 * (mean - 0.2) ** 2))

    fitted = fit(Noisy(), [0.0], particles=1, method="particle-swarm", iterations=40, refine=False)
    assert (fitted.trace.params["mean"] < 0.7).all()


@pytest.mark.slow
def test_a_search_of_ones_own_finds_the_higher_peak():
    class Anywhere(pfx.resamplers.Search):
        def search(self, positions, fitness, random):
            trial = positions + random.normal(*positions.shape)
            return torch.where((fitness(trial) > fitness.initial)[..., None], trial, positions)

    class Peaks(Offset):
        def mean(self):
            place = pyro.param("place", torch.tensor(2.0), constraints.interval(0.0, 10.0))
            return 2 * (-((place - 2) ** 2)).exp() + 3 * (-((place - 8) ** 2)).exp()

    assert abs(fit(Peaks(), method=Anywhere()).params["place"] - 8) < 0.5
    pyro.clear_param_store()
    assert abs(fit(Peaks(), method="gradient").params["place"] - 2) < 0.5
