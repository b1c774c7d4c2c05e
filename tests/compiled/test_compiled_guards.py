"""Compiled code never uses a stale value, and never drops a derivative."""

import gc
import os
import sys
import time
import types
import weakref

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.compiled import runner

from ..helpers import NAN, Walk, assert_mean, observing, replicate
from .test_compiled import Covariate, Reader

Y = [0.5, 2.0, 1.0]


@pytest.fixture
def settings(monkeypatch):
    module = types.ModuleType("user_settings")
    module.level = 0.0
    monkeypatch.setitem(sys.modules, "user_settings", module)
    return module


def imported(model):
    from user_settings import level

    return level


def test_more_places_are_watched_between_online_steps(settings, monkeypatch):
    def attribute(model):
        return attribute.level

    box, attribute.level = {"level": 0.0}, 0.0
    get = box.get
    holder = Reader(lambda model: model.settings.level)
    holder.settings = settings
    monkeypatch.setenv("PFX_LEVEL", "0")
    cases = [
        (holder, lambda level: setattr(settings, "level", level)),
        (Reader(lambda model: settings.level), lambda level: setattr(settings, "level", level)),
        (Reader(imported), lambda level: setattr(settings, "level", level)),
        (Reader(attribute), lambda level: setattr(attribute, "level", level)),
        (Reader(lambda model: get("level")), lambda level: box.update(level=level)),
        (
            Reader(lambda model: float(os.environ["PFX_LEVEL"])),
            lambda level: monkeypatch.setenv("PFX_LEVEL", str(level)),
        ),
    ]
    for model, change in cases:
        smc = pfx.SMCFilter(model, num_particles=3, compile=True)
        smc.init()
        for level in (1.0, 2.0, 3.0):
            change(level)
            smc.step(0.0)
            assert smc.state["x"].tolist() == [level] * 3


def hidden():
    """A value that no walk over the model finds."""
    return vars(sys.modules["user_" + "settings"])["LEVEL".lower()]


class Shifted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + hidden()


FIRST, SECOND = torch.tensor(0.0), torch.tensor(2.0)


@pytest.mark.parametrize(
    "model",
    [
        observing(lambda x: dist.Normal(x + hidden(), 1.0)),
        observing(lambda x: dist.Normal(x, 1.0 + hidden())),
        observing(lambda x: dist.Normal(x + (SECOND if hidden() else FIRST), 1.0)),
        observing(lambda x: dist.Normal(x + torch.from_numpy(np.array(hidden())).float(), 1.0)),
        observing(lambda x: (dist.Laplace if hidden() else dist.Normal)(x, 1.0)),
        observing(lambda x: Shifted(x, 1.0)),
        observing(lambda x: dist.Normal(x + torch.full((7,), hidden()), 1.0)),
    ],
)
def test_a_change_from_anywhere_is_noticed_when_a_run_starts(model, settings):
    """The first row is missing, so that the change does not show in the first step's results."""

    def run():
        return pfx.SMCFilter(model, None, 7, seed=0, compile=True).run([NAN, *Y]).log_likelihood

    before = run()
    settings.level = 2.0
    found = run()
    runner._plans.clear()
    assert found == run() != before


def test_a_hidden_change_between_online_steps_is_reported(settings):
    smc = pfx.SMCFilter(Covariate(lambda t: hidden()), num_particles=2, compile=True)
    smc.init()
    smc.step(0.0)
    settings.level = 2.0
    with pytest.warns(UserWarning, match="63 steps used the old one"):
        for _ in range(64):
            smc.step(0.0)
    assert smc.state["x"][0] == 2


def test_what_has_not_changed_is_not_traced_again(monkeypatch):
    def run(variance, y):
        model = pfx.models.LocalLevel(variance)
        model.table = pd.DataFrame({"name": ["a", "b"], "height": [1.0, 2.0]})
        pfx.SMCFilter(model, pfx.proposals.Unscented(model, 1), 9, compile=True).run(y)

    run(1.0, Y)
    monkeypatch.setattr(runner, "make_plan", None)
    run(2.0, [NAN, 7.0])


def test_a_trace_does_not_share_the_memory_of_its_first_model():
    first, second = (Reader(lambda model: torch.as_tensor(model.array)[0].float()) for _ in "ab")
    pfx.SMCFilter(first, None, 3, compile=True).run([0.0])
    first.array += 5
    assert pfx.SMCFilter(second, None, 3, compile=True).run([0.0]).mean["x"].item() == 0


@pytest.mark.parametrize(
    ("read", "cause"),
    [
        (lambda model: pyro.get_param_store()["m"].item(), "would freeze it"),
        (lambda model: pyro.param("m").item(), "tensor's value"),
        (lambda model: 2 + 1e-30 * time.perf_counter_ns() * torch.ones(()), "changes by itself"),
        (
            lambda model: (
                2 + 0 * pyro.sample("a", dist.SineBivariateVonMises(*torch.rand(5))).sum()
            ),
            "pyro's SineBivariateVonMises.* cannot be traced.*the model only calls it",
        ),
    ],
)
def test_what_would_be_frozen_runs_eagerly(read, cause):
    pyro.param("m", torch.tensor(2.0))
    with pytest.warns(UserWarning, match=cause):
        assert pfx.SMCFilter(Reader(read), None, 2, compile=True).run([0.0]).mean["x"].item() == 2


@pytest.mark.slow_unless({"threshold": 0.5, "dtype": torch.float32})
@pytest.mark.parametrize("threshold", [0.5, 1])
def test_second_derivatives_agree_with_kalman(threshold, dtype, compile):
    def hessian(log_likelihood, count):
        at = torch.tensor([[0.7], [1.0]]).repeat(1, count).requires_grad_()
        value = log_likelihood(pfx.models.LocalLevel(1.0, at[0].exp(), at[1])).sum()
        (slope,) = torch.autograd.grad(value, at, create_graph=True)
        rows = [torch.autograd.grad(part.sum(), at, retain_graph=True)[0] for part in slope]
        return torch.stack(rows).movedim(-1, 0)

    options = {"differentiable": True, "compile": compile, "ess_threshold": threshold}
    found = hessian(
        lambda m: replicate(m, Y, particles=2000, batch=50, **options).log_likelihood, 50
    )
    exact = hessian(lambda model: pfx.exact.kalman_filter(model, Y).log_likelihood, 1)
    assert_mean(found, exact[0], max_error=0.01)


def test_a_second_derivative_is_of_the_model_as_it_ran():
    class Scaled(Walk):
        def step(self, state, y):
            pyro.factor("f", self.size * self.at**3 + 0 * state["x"])

    model = Scaled()
    model.size, model.at = 2.0, (at := torch.tensor(1.5, requires_grad=True))
    smc = pfx.SMCFilter(model, None, 3, differentiable=True, compile=True, truncate=2)
    value = smc.run(Y).log_likelihood
    model.size, model.at = 5.0, at.detach()
    (slope,) = torch.autograd.grad(value, at, create_graph=True)
    assert torch.autograd.grad(slope, at)[0].item() == pytest.approx(3 * 2 * 6 * 1.5)
    assert model.size == 5
    gone = weakref.ref(smc)
    del smc
    gc.collect()
    assert gone() is None  # the graph does not keep the filter
