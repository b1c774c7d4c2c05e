"""Tempered moves are exact with four particles, and these tests see when they are not."""

import math
from itertools import product

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.comparison.scoring import rms_by_series
from pyro_pfx.exact import ExactResult
from pyro_pfx.exact.squares import squares_filter
from pyro_pfx.resamplers import Move, Tempered
from pyro_pfx.resamplers.tempered import MOVES

from ..helpers import (
    NAN,
    Positive,
    Walk,
    assert_mean,
    assert_moments,
    assert_positive,
    assert_same,
    assert_unbiased,
    observing,
    plane,
    plane_data,
    replicate,
)


class Finite:
    """Three counts from 0 to 2, of which a sensor reads a weighted sum."""

    def __init__(self):
        self.loads = torch.tensor([1.0, 0.6, 0.3])

    def transition(self, x):
        return dist.Binomial(2, 0.15 + 0.3 * x.roll(1, -1)).to_event(1)

    def sensor(self, x):
        return dist.Normal(x @ self.loads, 0.3)

    def init(self, state):
        state["x"] = pyro.sample("x", self.transition(torch.ones(3)))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", self.transition(state["x"]))
        pyro.sample("y", self.sensor(x), obs=y)

    def exact(self, y):
        states = torch.tensor(list(product([0.0, 1.0, 2.0], repeat=3)))
        table = self.transition(states[:, None]).log_prob(states).exp()
        mass, masses = self.transition(torch.ones(3)).log_prob(states).exp(), []
        for row in y:
            mass = mass @ table * self.sensor(states).log_prob(torch.tensor(row)).exp()
            masses.append(mass / mass.sum())
        mean, square = torch.stack(masses) @ states, torch.stack(masses) @ states**2
        return ExactResult({"x": mean}, {"x": square - mean**2}, mass.sum().log())


def problem(name):
    if name == "continuous":
        model, y = plane(3.0), 2 * plane_data()[:2]
        return model, y, pfx.exact.kalman_filter(model, y)
    if name == "positive":
        model, y = Positive(), [1.0, 3.5]
        return model, y, pfx.exact.grid_filter(model, torch.linspace(0.01, 16, 801), y)
    if name == "multimodal":
        model, y = pfx.models.Squares(2, 0.5), torch.tensor([[2.0, 0.5], [1.0, 2.5]])
        return model, y, squares_filter(model, y)
    return Finite(), [2.9, 0.8], Finite().exact([2.9, 0.8])


def check_with_four_particles(name, move):
    """Times the likelihood, the last step's moments have no bias either."""
    model, y, exact = problem(name)
    resampler = Tempered(move, sweeps=3, pilot=8)
    result = replicate(model, y, particles=4, batch=12_000, resampler=resampler)
    assert result.diagnostics["levels"].mean() > 1
    assert_unbiased(result.log_likelihood, exact.log_likelihood)
    weights = (result.log_likelihood - exact.log_likelihood).exp()
    variance = exact.variance["x"][-1]
    offsets = (result.mean["x"][-1] - exact.mean["x"][-1]) / variance.sqrt()
    excess = result.variance["x"][-1] / variance + offsets**2 - 1
    errors = torch.stack([offsets, excess], 1).flatten(1)
    assert_mean(weights[:, None] * errors, 0.0, max_error=0.03)


PROBLEMS = ["continuous", "positive", "multimodal", "discrete"]
GRAVITATIONAL = "gravitational-field"


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.slow_unless({"dtype": torch.float32, "name": "discrete", "move": GRAVITATIONAL})
def test_four_particles_are_unbiased(move, name, dtype):
    check_with_four_particles(name, move)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multimodal", "discrete"])
@pytest.mark.parametrize("move", MOVES)
def test_the_moments_converge(move, name):
    model, y, exact = problem(name)
    resampler = Tempered(move, sweeps=4)
    assert_moments(replicate(model, y, particles=500, batch=40, resampler=resampler), exact)


def with_ratio(move, wrong):
    """The same move, with ``wrong(old, new, log_ratio)`` as its log-ratio."""

    def mistaken(method):
        def propose(self, old, *others):
            found = method(self, old, *others)
            return found and (found[0], wrong(old, *found))

        return propose

    kind = MOVES[move]
    methods = {name: mistaken(getattr(kind, name)) for name in ("propose", "propose_discrete")}
    return type("Wrong", (kind,), methods)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "move"),
    [
        *product(PROBLEMS, [GRAVITATIONAL]),
        *product(PROBLEMS[:3], ["chaotic-crow-search"]),
    ],
)
def test_a_missing_factor_is_caught(name, move):
    with pytest.raises(AssertionError, match="off by"):
        check_with_four_particles(name, with_ratio(move, lambda old, new, log_ratio: 0.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_factor_on_a_symmetric_move_is_caught(name):
    def uphill(old, new, log_ratio):
        return 0.5 * (new - old).sum(-1).sign()

    with pytest.raises(AssertionError, match="off by"):
        check_with_four_particles(name, with_ratio("genetic", uphill))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["positive", "discrete"])
def test_counting_the_density_of_a_redraw_twice_is_caught(name, monkeypatch):
    class Redraw(Move):
        redraw_share = 0.8

        def propose(self, positions, chosen, donors, random):
            return positions, 0.0

    check_with_four_particles(name, Redraw())
    right = torch.Tensor.masked_fill
    monkeypatch.setattr(
        torch.Tensor, "masked_fill", lambda x, mask, fill: x if fill == 0 else right(x, mask, fill)
    )
    with pytest.raises(AssertionError, match="off by"):
        check_with_four_particles(name, Redraw())


@pytest.mark.slow
def test_the_field_finds_the_modes_that_as_many_plain_evaluations_miss():
    model = pfx.models.Squares(6)
    y = pfx.simulate(model, steps=3, batch_size=64, seed=0)["y"]
    tempered = replicate(model, y, batch=64, resampler=Tempered(GRAVITATIONAL, sweeps=8))
    plain = replicate(model, y, batch=64, particles=tempered.evaluations // 3)
    exact = squares_filter(model, y).mean["x"]
    tempered, plain = (rms_by_series(each.mean["x"] - exact) for each in (tempered, plain))
    assert_positive(plain - tempered, max_error=0.15)


def test_an_easy_step_is_the_plain_one_and_a_hard_one_is_counted(compile):
    options = {"num_particles": 256, "batch_size": 2, "seed": 0, "compile": compile}
    model, y = pfx.models.LocalLevel(0.01, 1.0), [[0.0, 0.0], [0.1, NAN], [0.1, 9.0]]
    smc = pfx.SMCFilter(model, resampler=Tempered("genetic", pilot=16), **options)
    assert smc.run(y[:2]).evaluations == 256 + 2 * (256 + 16)
    result = smc.run(y)
    levels, sweeps, acceptance = map(result.diagnostics.get, ("levels", "sweeps", "acceptance"))
    assert (levels.flatten()[:-1] == 0).all() and acceptance.flatten()[:-1].isnan().all()
    assert sweeps[2, 1] >= levels[2, 1] > 2 and 0 < acceptance[2, 1] < 1
    assert result.evaluations == 256 + (3 + sweeps[2, 1]) * (256 + 16)


class Switch:
    """Only a move can reach a value that no particle has drawn."""

    def __init__(self, family):
        self.family = family

    def init(self, state):
        state["on"] = pyro.sample("on", dist.Bernoulli(torch.full((10,), 0.5)).to_event(1))

    def step(self, state, y):
        chances = torch.full((10, 2), 0.5)
        on = pyro.sample("on", self.family(chances).to_event(1))
        state["on"] = on = on[..., 1] if on.dim() > 2 else on.float()
        pyro.sample("y", dist.Normal(on, 0.1).to_event(1), obs=y)


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("family", [dist.Categorical, dist.OneHotCategorical])
def test_discrete_sites_are_moved(move, family):
    smc = pfx.SMCFilter(Switch(family), None, 32, resampler=Tempered(move), seed=0)
    assert (smc.run(torch.ones(1, 10)).mean["on"] > 0.9).all()  # one draw in 1,024 is right


def test_a_proposal_that_the_model_cannot_take_is_refused():
    """Another parent may have fewer left than were taken, and the index is then out of range."""

    class Stock:
        table = torch.arange(7.0)

        def init(self, state):
            state["left"] = pyro.sample("left", dist.Binomial(6, 0.5))

        def step(self, state, y):
            taken = pyro.sample("taken", dist.Binomial(state["left"], 0.5))
            state["left"] = 6 - self.table[(6 - state["left"] + taken).long()]
            pyro.sample("y", dist.Normal(taken, 0.5), obs=y)

    taken = torch.arange(7.0)
    joint = dist.Binomial(6, 0.25).log_prob(taken) + dist.Normal(taken, 0.5).log_prob(taken[3])
    resampler = Tempered("genetic", sweeps=3, pilot=8)
    result = replicate(Stock(), [3.0], particles=16, batch=1000, resampler=resampler)
    assert_unbiased(result.log_likelihood, joint.logsumexp(0))


def test_noise_from_outside_pyro_stays_with_its_particle():
    model = observing(lambda x: dist.Normal(x + torch.randn_like(x), 0.2))
    resampler = Tempered("genetic", sweeps=3, pilot=8)
    result = replicate(model, [2.0], particles=16, batch=1000, resampler=resampler)
    exact = dist.Normal(0.0, math.sqrt(3.04)).log_prob(torch.tensor(2.0))
    assert_unbiased(result.log_likelihood, exact)


@pytest.mark.parametrize("place", ["transition", "state", "observation"])
def test_the_gradient_of_such_noise_is_refused(place, compile):
    class Noisy(Walk):
        def step(self, state, y):
            noise = {place: torch.randn_like(state["x"])}.get
            x = pyro.sample("x", dist.Normal(state["x"] + noise("transition", 0), 1.0))
            state["x"] = x + noise("state", 0)
            pyro.sample("y", dist.Normal(x + noise("observation", 0), 9.0), obs=y)

    options = {"resampler": "tempered-genetic", "differentiable": True, "compile": compile}
    with pytest.raises(ValueError, match=r"random numbers outside pyro\.sample"):
        pfx.SMCFilter(Noisy(), **options).run([0.0, 90.0])


def test_a_gradient_for_the_guide_is_refused():
    options = {"resampler": "tempered-genetic", "differentiable": True, "gradient": "variational"}
    with pytest.raises(ValueError, match=r"Tempered.*teach the guide nothing"):
        pfx.SMCFilter(Walk(), **options)


SPIKES = {
    "zero-inflated": lambda on: dist.ZeroInflatedDistribution(dist.Normal(0.0, 0.3), gate=1 - on),
    "masked": lambda on: dist.MaskedMixture(on > 0.5, dist.Delta(0 * on), dist.Normal(0 * on, 0.3)),
}


@pytest.mark.parametrize(("kind", "slab"), [("zero-inflated", 0.9), ("masked", 1.0)])
def test_an_atom_is_not_taken_for_a_density(kind, slab):
    class Spike(Walk):
        def step(self, state, y):
            state["x"] = on = pyro.sample("on", dist.Bernoulli(0.8))
            x = pyro.sample("x", SPIKES[kind](slab * on))
            pyro.sample("y", dist.Normal(x, 0.05), obs=y)

    spike, wide = (dist.Normal(0.0, s).log_prob(torch.zeros(())).exp() for s in (0.05, 0.0925**0.5))
    on = 0.8 * (slab * wide + (1 - slab) * spike)
    resampler = Tempered("genetic", sweeps=4, ess=0.7)
    result = replicate(Spike(), [0.0], particles=500, batch=40, resampler=resampler)
    assert result.diagnostics["levels"].min() > 0
    assert_mean(result.mean["x"][0], on / (on + 0.2 * spike))


@pytest.mark.parametrize("move", MOVES)
def test_an_observation_seven_deviations_out_is_reached(move):
    model = pfx.models.LinearGaussian([[0.0]], [[0.01]], [[1.0]], [[0.0025]], [0.0], [[1.0]])
    result = replicate(model, [[0.8]], particles=500, batch=10, resampler=Tempered(move))
    assert_moments(result, pfx.exact.kalman_filter(model, [[0.8]]), max_error=0.05)


def test_a_checkpoint_goes_on_as_the_run_would_have():
    def new(move="genetic"):
        return pfx.SMCFilter(Walk(), None, 16, resampler=Tempered(move, sweeps=2), seed=0)

    whole, first, second = new(), new(), new()
    whole.run([4.0, -2.0])
    first.run([4.0])
    second.load_state_dict(first.state_dict())
    second.step(-2.0)
    assert second.diagnostics["levels"] > 0 and torch.equal(second.state["x"], whole.state["x"])
    with pytest.raises(ValueError, match="move"):
        new(GRAVITATIONAL).load_state_dict(first.state_dict())


def test_gradients_leave_the_forward_pass_as_it_is():
    model = pfx.models.LocalLevel(torch.tensor(1.0, requires_grad=True), 0.01)
    options = {"batch": 2, "particles": 16, "resampler": Tempered("genetic", sweeps=2)}
    plain, smooth = (
        replicate(model, [2.0, 0.0], differentiable=d, **options) for d in (False, True)
    )
    assert_same(plain, smooth)
    assert smooth.log_likelihood.requires_grad


@pytest.mark.parametrize("move", ["swarm", pfx.resamplers.Genetic(), MOVES["genetic"]], ids=str)
def test_what_is_no_move_is_named(move):
    with pytest.raises((TypeError, ValueError), match="Tempered needs a Move object or one of"):
        Tempered(move)


@pytest.mark.parametrize(
    "answer", [lambda x: x, lambda x: (x, x), lambda x: (x[1:], 0.0), lambda x: None]
)
def test_a_proposal_of_the_wrong_form_is_named(answer):
    class Clumsy(Move):
        def propose(self, positions, chosen, donors, random):
            return answer(positions)

    with pytest.raises(ValueError, match=r"Clumsy\(\) must return new values of shape"):
        pfx.SMCFilter(Walk(), resampler=Tempered(Clumsy())).run([6.0])


def test_an_observation_out_of_reach_brings_a_warning():
    resampler = Tempered("genetic", sweeps=1, ess=0.99)
    with pytest.warns(UserWarning, match="did not reach an observation in 100 levels"):
        pfx.SMCFilter(Walk(), None, 16, resampler=resampler).run([100.0])


def test_draws_that_underflow_bring_a_warning_about_the_gradient():
    class Sparse(Walk):
        def step(self, state, y):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Gamma(0.01, 1.0)), 9.0), obs=y)

    with pytest.warns(UserWarning, match="rounded onto the edge"):
        pfx.SMCFilter(Sparse(), resampler="tempered-genetic", differentiable=True).run([0.0])


def test_sites_that_come_and_go_are_named():
    class Fickle(Walk):
        def step(self, state, y):
            super().step(state, y)
            if state["x"].mean() > 2:
                pyro.sample("extra", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match=r"\['extra'\] come and go"):
        pfx.SMCFilter(Fickle(), None, 50, resampler="tempered-genetic").run([8.0])


def test_a_site_without_a_density_is_drawn_afresh():
    class Unscored(dist.Normal):
        def log_prob(self, value):
            raise NotImplementedError

    model = observing(lambda x: dist.Normal(pyro.sample("z", Unscored(x, 1.0)), 0.2))
    resampler = Tempered("gravitational-field", sweeps=3, pilot=8)
    result = replicate(model, [2.0], particles=16, batch=1000, resampler=resampler)
    exact = dist.Normal(0.0, math.sqrt(3.04)).log_prob(torch.tensor(2.0))
    assert_unbiased(result.log_likelihood, exact)
