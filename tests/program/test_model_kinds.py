"""Each of Pyro's modelling features, against an exact answer."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam

import pyro_pfx as pfx

from ..helpers import MAX_ERROR, Walk, assert_mean, assert_unbiased, replicate

Y = [0.5, 2.0, 1.0]
VALID = ["systematic", "corrected-chaotic-crow-search", "rejuvenate", "auxiliary"]


def kalman(y=Y, **parameters):
    return pfx.exact.kalman_filter(pfx.models.LocalLevel(**parameters), y).log_likelihood


def check(model, y, exact, batch=500, **options):
    result = replicate(model, y, particles=100, batch=batch, **options)
    assert_unbiased(result.log_likelihood, exact)


class Plated:
    def init(self, state):
        with pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 2, dim=-1):
            state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, y):
        with pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 2, dim=-1):
            state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
            pyro.sample("y", dist.Normal(x, 3.0), obs=y)


class Matrix:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(torch.zeros(2, 2), 1.0).to_event(2))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0).to_event(2))
        pyro.sample("y", dist.Normal(x, 3.0).to_event(2), obs=y)


@pytest.mark.parametrize("resampler", VALID)
@pytest.mark.parametrize(("model", "plates"), [(Plated(), 2), (Matrix(), 0)])
def test_plates_and_matrices(model, plates, resampler):
    y = torch.linspace(-2, 2, 12).view(3, 2, 2)
    exact = kalman(y, observation_variance=9.0).sum()
    check(model, y, exact, max_plate_nesting=plates, resampler=resampler)
    single = pfx.SMCFilter(model, None, 7, plates, resampler=resampler).run(y)
    assert single.mean["x"].shape == (3, 2, 2)


class Switching:
    """A jump that depends on the last, then a level that depends on the jump."""

    def init(self, state):
        state["jump"] = pyro.sample("jump", dist.Categorical(torch.tensor([1.0, 0.0])))

    def step(self, state, y):
        chances = torch.tensor([[0.9, 0.1], [0.4, 0.6]])[state["jump"]]
        state["jump"] = jump = pyro.sample("jump", dist.Categorical(chances))
        x = pyro.sample("x", dist.Normal(2.0 * jump, 1.0))
        pyro.sample("y", dist.Normal(x, 0.3), obs=y)


@pytest.mark.parametrize("resampler", VALID)
def test_discrete_sites_against_enumeration(resampler, dtype):
    chances, total = [[0.9, 0.1], [0.4, 0.6]], 0.0
    for path in itertools.product([0, 1], repeat=3):
        prior = math.prod(chances[a][b] for a, b in itertools.pairwise((0, *path)))
        seen = dist.Normal(2.0 * torch.tensor(path), 1.09**0.5).log_prob(torch.tensor(Y))
        total += prior * seen.sum().exp().item()
    batch = 4000 if resampler == "auxiliary" else 500  # looking ahead misses the rare jumps
    check(Switching(), Y, math.log(total), batch, resampler=resampler)


class NoiseBehindDelta(Walk):
    def step(self, state, y):
        state["x"] += pyro.sample("noise", dist.Normal(0.0, 1.0))  # in place, on purpose
        state["x"] = x = pyro.sample("x", dist.Delta(state["x"]))
        pyro.sample("y", dist.Normal(pyro.deterministic("seen", x), 1.0), obs=y)


@pytest.mark.parametrize(
    "resampler", [*VALID, pfx.resamplers.Corrected(pfx.resamplers.Genetic(sites="x"))], ids=str
)
def test_noise_behind_a_delta_site(resampler):
    check(NoiseBehindDelta(), Y, kalman(), resampler=resampler)


def factor(x, y):
    pyro.factor("f", dist.Normal(x, 1.0).log_prob(y))


def halves(x, y):
    for name in "ab":
        with pyro.poutine.scale(scale=0.5):
            pyro.sample(name, dist.Normal(x, 1.0), obs=y)


def masked(x, y):
    pyro.sample("y", dist.Normal(x, 1.0), obs=y)
    pyro.sample("a", dist.Normal(x, 0.1).mask(False), obs=y)
    with pyro.poutine.mask(mask=y > 100):
        pyro.sample("b", dist.Normal(x, 0.1), obs=y)


def residual(x, y):
    pyro.sample("y", dist.Normal(0.0, 1.0), obs=y - x)


def conditioned(x, y):
    with pyro.poutine.condition(data={"y": y}):
        pyro.sample("y", dist.Normal(x, 1.0))


@pytest.mark.parametrize("observe", [factor, halves, masked, residual, conditioned])
def test_ways_to_observe(observe, compile):
    check(Walk(observe), Y, kalman(), compile=compile)


class Module(PyroModule):
    def __init__(self):
        super().__init__()
        self.scale = PyroParam(torch.tensor(2.0), dist.constraints.positive)
        self.read = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.ones_(self.read.weight)

    init = Walk.init

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], self.scale))
        pyro.sample("y", dist.Normal(self.read(x[..., None])[..., 0], 1.0), obs=y)


def test_pyro_modules(compile):
    check(Module(), Y, kalman(level_variance=4.0), compile=compile)


class OneSite:
    def __init__(self, prior, likelihood):
        self.prior, self.likelihood = prior, likelihood

    def init(self, state):
        pass

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", self.prior)
        pyro.sample("y", self.likelihood(x), obs=y)


@pytest.mark.parametrize("resampler", VALID)
def test_simplex_sites(resampler, dtype):
    strength, counts = torch.tensor([2.0, 1.0, 3.0]), torch.tensor([[7.0, 1.0, 2.0]])
    model = OneSite(dist.Dirichlet(strength), lambda x: dist.Multinomial(10, x))
    exact = dist.DirichletMultinomial(strength, 10).log_prob(counts[0])
    check(model, counts, exact, resampler=resampler)


@pytest.mark.parametrize("resampler", VALID)
@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        (lambda: dist.VonMises(2.5, 1.0), -math.pi, math.pi),
        (lambda: dist.Beta(2.0, 5.0), 0, 1),
        (
            lambda: dist.TransformedDistribution(
                dist.Exponential(1.0), dist.transforms.AffineTransform(0.7, 1.0)
            ),
            0.7,
            30,
        ),
    ],
    ids=["circle", "interval", "shifted"],
)
def test_bounded_sites_against_quadrature(prior, low, high, resampler, dtype):
    model = OneSite(prior(), lambda x: dist.Normal(x.sin(), 0.3))
    points = low + (high - low) * (torch.arange(20_000) + 0.5) / 20_000
    joint = prior().log_prob(points) + model.likelihood(points).log_prob(torch.tensor(0.4))
    check(model, [0.4], joint.logsumexp(0) + math.log((high - low) / 20_000), resampler=resampler)


@pytest.mark.parametrize("resampler", VALID)
@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Gamma(0.05, 0.1),
        lambda: dist.Beta(5.0, 0.05),
        lambda: dist.ZeroInflatedDistribution(dist.Normal(0.0, 1.0), gate=torch.tensor(0.7)),
        lambda: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-1.0, 1.0]), 0.3)
        ),
    ],
    ids=["underflowing", "saturating", "atom", "mixture"],
)
@pytest.mark.filterwarnings("ignore:.*no continuous site to move")
def test_priors_that_pile_up(prior, resampler, dtype):
    model = OneSite(prior(), lambda x: dist.Normal(x, 0.1))
    y = torch.tensor(1.0 if isinstance(model.prior, dist.Beta) else 0.1)
    batch, draws = 500, 2000
    if isinstance(model.prior, dist.MixtureSameFamily) and not resampler.startswith("corrected"):
        batch, draws = 8000, 400  # the prior puts few particles between its modes
    direct = model.likelihood(model.prior.sample((batch, draws))).log_prob(y).exp().mean(1)
    found = replicate(model, [y], particles=100, batch=batch, resampler=resampler).log_likelihood
    assert_mean(found.exp() - direct, 0.0, max_error=MAX_ERROR * direct.mean())


def test_correction_makes_no_transition_of_probability_zero():
    class Stuck:
        def init(self, state):
            state["k"] = pyro.sample("k", dist.Categorical(torch.ones(2)))

        def step(self, state, y):
            state["k"] = k = pyro.sample("k", dist.Categorical(torch.eye(2)[state["k"]]))
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(1.0 * k, 0.1)), 0.1), obs=y)

    result = replicate(Stuck(), [0.0, 0.0, 1.0], batch=20, resampler="corrected-genetic")
    assert result.mean["k"][-1].max() < 1e-6


def test_a_model_with_its_particle_count_written_in():
    def observe(x, y):
        pyro.sample("y", dist.Normal(x + torch.zeros(100, 500), 1.0), obs=y)

    check(Walk(observe), Y, kalman(), resampler="corrected-genetic")


def test_precision_follows_the_model():
    model = pfx.models.LocalLevel(dtype=torch.float64)
    result = replicate(model, torch.tensor(Y), particles=2000, batch=50)
    assert (
        result.mean["x"].dtype == result.ess.dtype == result.log_likelihood.dtype == torch.float64
    )
    assert_mean(result.mean["x"], pfx.exact.kalman_filter(model, Y).mean["x"], dim=1)
