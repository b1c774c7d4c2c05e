"""What every registered resampler promises."""

import dataclasses

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Mixed, Walk, assert_same, observing

pytestmark = pytest.mark.parametrize("name", pfx.resamplers.names())
Y = [[1.0, 2.0], [2.5, 0.0], [0.5, 1.0]]
# Searches are costly to trace, and one of each form stands for the rest.
REPRESENTATIVES = [
    {"name": name}
    for name in pfx.resamplers.names()
    if name in ("genetic", "corrected-genetic", "tempered-genetic")
    or not name.endswith(("genetic", "field", "search", "swarm"))
]


def check_contract(name, dtype, compile):
    options = {"resampler": name, "batch_size": 2, "ess_threshold": 0.8, "compile": compile}
    smc = pfx.SMCFilter(Mixed(dtype), None, 33, seed=0, **options)
    result, state = smc.run(Y), dict(smc.state)

    assert result.mean["x"].shape == result.variance["x"].shape == (3, 2, 2)
    assert state["x"].shape == (33, 2, 2) and result.ess.shape == (3, 2)
    outputs = [
        *state.values(),
        smc.log_weights,
        result.log_likelihood,
        result.ess,
        result.mean["x"],
    ]
    assert all(value.dtype == dtype and value.isfinite().all() for value in outputs)
    assert result.valid is smc.resampler.valid

    assert ((state["on"] == 0) | (state["on"] == 1)).all() and (state["rate"] > 0).all()
    assert ((state["share"] >= 0) & (state["share"] <= 1)).all()
    if name != "optimal-transport":  # which averages the state itself
        total = state["x"].sum(-1) + state["on"] + state["rate"] * state["share"]
        torch.testing.assert_close(state["total"], total)

    assert_same(smc.run(Y), result)
    other = smc.run([[row[0], -row[1]] for row in Y])
    assert torch.equal(other.mean["x"][:, 0], result.mean["x"][:, 0])
    assert not torch.equal(other.mean["x"][:, 1], result.mean["x"][:, 1])
    smc.seed = 1
    assert not torch.equal(smc.run(Y).mean["x"], result.mean["x"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_eager(name, dtype):
    check_contract(name, dtype, compile=False)


@pytest.mark.slow_unless({"name": "systematic"}, {"name": "genetic"})
def test_compiled(name):
    if name == "rejuvenate":
        with pytest.warns(UserWarning, match="runs earlier steps again"):
            check_contract(name, torch.float32, compile=True)
    else:
        check_contract(name, torch.float32, compile=True)


@dataclasses.dataclass(slots=True)
class Clock:
    ticks: int = 0


class ManyCounters(Walk):
    def init(self, state):
        super().init(state)
        self.t, self.tensor, self.log, self.clock = 0, torch.zeros(100), [], Clock()

    def step(self, state, y):
        self.t += 1
        self.tensor += 1
        self.clock.ticks += 1
        self.log.append(self.t)
        assert self.t == self.tensor[-1] == self.clock.ticks == len(self.log) == y
        state["x"] = x = pyro.sample(f"x_{self.t}", dist.Normal(state["x"], 1.0))
        pyro.sample(f"y_{self.t}", dist.Normal(x, 0.5), obs=y)


def test_counters_advance_once_a_step(name):
    model = ManyCounters()
    pfx.SMCFilter(model, None, 20, resampler=name, ess_threshold=1).run([1.0, 2.0, 3.0])
    assert model.log == [1, 2, 3]


@pytest.mark.parametrize("particles", [1, 2, 7])
def test_few_particles(name, particles):
    smc = pfx.SMCFilter(Mixed(), None, particles, resampler=name, ess_threshold=1, seed=0)
    assert smc.run([1.0, 2.0]).mean["total"].isfinite().all()


def test_identical_particles(name):
    class Frozen:
        def init(self, state):
            state["x"] = pyro.sample("x", dist.Delta(torch.tensor(3.0)))

        def step(self, state, y):
            state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1e-12))
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    result = pfx.SMCFilter(Frozen(), None, 16, resampler=name, ess_threshold=1, seed=0).run(
        [3.0] * 2
    )
    assert result.mean["x"].isfinite().all() and result.log_likelihood.isfinite()
    if result.valid:
        torch.testing.assert_close(result.mean["x"], torch.full((2,), 3.0))


def test_impossible_particles_do_not_survive(name):
    model = observing(lambda x: dist.Uniform(x - 0.5, x + 0.5))
    smc = pfx.SMCFilter(model, None, 200, resampler=name, ess_threshold=1, seed=0)
    smc.run([1.0, 1.5])
    assert ((smc.state["x"] - 1.5).abs() <= 0.5).all()


@pytest.mark.slow_unless(*REPRESENTATIVES)
def test_runs_without_data_on_another_device(name):
    """A meta tensor refuses to meet a CPU tensor, and cannot be read by the host."""
    options = {"resampler": name, "batch_size": 2, "keep_history": True}
    result = pfx.SMCFilter(Mixed(device="meta"), None, 9, **options).run(Y[:2])
    assert result.mean["x"].is_meta and result.log_likelihood.is_meta


def test_makes_no_tensor_on_the_default_device(name):
    model, y = Mixed(device="cpu"), torch.tensor(Y, device="cpu")
    smc = pfx.SMCFilter(model, None, 9, resampler=name, batch_size=2, ess_threshold=1, seed=0)
    expected = smc.run(y)
    with torch.device("meta"):
        assert_same(smc.run(y), expected)
