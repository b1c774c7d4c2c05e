"""Programs written for ``pyro.infer.SMCFilter``."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.epidemiology import compartmental, models
from pyro.infer.smcfilter import SMCFailed, SMCState

import pyro_pfx as pfx

from ..helpers import Counting, Walk, assert_mean, observing


class CountingGuide:
    def init(self, state):
        self.t = 0
        pyro.sample("x_0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        self.t += 1
        pyro.sample(f"x_{self.t}", dist.Normal(state["x"] + self.t, 1.5))


def program(kind):
    smc = kind(Counting(), CountingGuide(), num_particles=300, max_plate_nesting=0)
    smc.init()
    for y in torch.tensor([1.5, 2.0, 7.0]):
        smc.step(y)
    assert isinstance(smc.state, SMCState)
    assert list(smc.state) == ["x"]
    assert smc.state._log_weights.shape == (300,)
    return smc.get_empirical()["x"].mean


def test_the_same_program_gives_the_same_posterior():
    gaps = [program(pfx.SMCFilter) - program(pyro.infer.SMCFilter) for _ in range(40)]
    assert_mean(torch.stack(gaps), 0.0, max_error=0.02)


@pytest.mark.parametrize("resampler", ["systematic", "genetic", "corrected-genetic"])
@pytest.mark.parametrize("regional", [False, True])
@pytest.mark.filterwarnings("ignore:.*no continuous site to move")
def test_the_epidemiology_heuristic(monkeypatch, regional, resampler):
    def ours(*args, **kwargs):
        return pfx.SMCFilter(*args, resampler=resampler, **kwargs)

    monkeypatch.setattr(compartmental, "SMCFilter", ours)
    cases = torch.tensor([0.0, 1.0, 1.0, 2.0, 1.0, 3.0])
    if regional:
        coupling = torch.tensor([[1.0, 0.1], [0.1, 1.0]])
        cases = torch.stack([cases, torch.zeros(6)], -1)
        model = models.RegionalSIRModel(torch.tensor([100.0, 80.0]), coupling, 7.0, cases)
    else:
        model = models.SimpleSIRModel(100, 7.0, cases)
    guess = model.heuristic(num_particles=256)
    assert guess["auxiliary"].shape == (2, *cases.shape)
    assert (-guess["S"].diff(dim=0) >= cases[1:]).all()  # no more cases than infections


def test_failure_is_pyros():
    with pytest.raises(SMCFailed):
        pfx.SMCFilter(observing(lambda x: dist.Uniform(x - 1, x + 1))).run([1e3])


def test_the_state_is_locked_against_the_guide_but_its_copy_is_not():
    class Writer:
        def init(self, state):
            state.copy()["x"] = 1

        def step(self, state, y):
            state["x"] = state["x"]

    smc = pfx.SMCFilter(Walk(), Writer(), 5)
    smc.init()
    with pytest.raises(RuntimeError, match="Guide cannot write"):
        smc.step(0.0)


def test_update_takes_plain_numbers():
    class Tally(Walk):
        def init(self, state):
            super().init(state)
            state.update(count=0)

        def step(self, state, y):
            super().step(state, y)
            state["count"] = state["count"] + 1

    result = pfx.SMCFilter(Tally(), ess_threshold=1).run([0.0, 1.0])
    assert result.mean["count"].tolist() == [1, 2]


def test_the_state_may_be_edited_between_steps(compile):
    smc = pfx.SMCFilter(Walk(), seed=0, compile=compile)
    smc.init()
    smc.state["x"] = smc.state["x"] + 100
    smc.step(100.0)
    assert smc.state["x"].min() > 90


def test_an_enclosing_model_sees_no_sites_and_lends_no_plate():
    def run():
        return pfx.SMCFilter(Walk(), num_particles=5, seed=0).run([1.0]).log_likelihood

    with pyro.poutine.trace() as tracer, pyro.plate("outer", 3), pyro.poutine.scale(scale=2.0):
        inside = run()
    assert list(tracer.trace.nodes) == ["outer"]
    assert inside == run()


def test_arguments_and_observations_keep_their_types():
    class Echo(Walk):
        def step(self, state, time, label):
            self.seen = time, pyro.sample("y", dist.Categorical(torch.ones(3)), obs=label)

    smc = pfx.SMCFilter(Echo(), None, 5)
    smc.init()
    smc.step(1.7e9 + 0.5, torch.tensor(2))
    assert smc.model.seen[0] == 1.7e9 + 0.5 and smc.model.seen[1].dtype == torch.int64
