"""Each paper's operators on small cases, worked by hand from its equations."""

import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx import resamplers
from pyro_pfx.resamplers.searches.crow_search import chaotic_step
from pyro_pfx.resamplers.searches.gravitational_field import repel

from ...helpers import Mixed, Walk, assert_mean, plane, plane_data


class Script:
    """A random source that gives what it is told to, in order."""

    def __init__(self, *values):
        self.values = list(values)

    def _next(self, shape, dtype=None):
        value = torch.tensor(self.values.pop(0), dtype=dtype)
        return value.reshape(shape) if value.dim() else value.expand(shape)

    def uniform(self, *shape):
        return self._next(shape, torch.get_default_dtype())

    normal = uniform

    def integers(self, high, *shape):
        return self._next(shape)

    def roulette(self, log_weights):
        return self._next(log_weights.shape)


class Nearness:
    """The fitness ``-|x - peak|``."""

    def __init__(self, positions, peak):
        self.peak, self.time = peak, torch.tensor(30.0)
        self.initial = self(positions)
        self.carried = torch.zeros_like(self.initial)

    def __call__(self, positions, origins=None):
        return -(positions - self.peak).abs().sum(-1)


def search(method, points, peak, *draws):
    positions, script = torch.tensor(points).view(len(points), 1, -1), Script(*draws)
    found = method.search(positions, Nearness(positions, peak), script)
    assert not script.values
    return (found[0] if isinstance(found, tuple) else found).flatten().tolist()


def test_genetic(dtype):
    # Selection gives 8, 0, 4, 8. The first and third cross, and the last mutates by 2 × 0.5.
    method = resamplers.Genetic(1, alpha=0.75, mutation_variance=4.0)
    draws = [2, 0, 1, 2], [0.89, 0.91], [0.5, 0.5, 0.11, 0.09], 0.5
    assert search(method, [0.0, 4.0, 8.0, 12.0], 0.0, *draws) == pytest.approx([7, 0, 5, 9])


def test_binary_genetic(dtype):
    # Kept: 0011. 1100 and 0011 swap two bits: 1111 and 0000. 0101 has bit 3 flipped: 1101.
    method = resamplers.BinaryGenetic(0.25, 0.5, bits=4, bounds=(0, 30))
    draws = [0, 1, 0, 2], 1, 0, 3
    assert search(method, [6.4, 23.8, 10.0, 99.0], 0.0, *draws) == pytest.approx([6, 30, 0, 26])


def test_one_step_genetic(dtype):
    # w = 0.65. From 4: 4 + 0.65 × 0.5 × (10 − 4) + 2 × 0.25 × (0 − 4) = 3.95, which is better.
    # From 0 the trial, 3.25, is worse; the particle at 10 does not take part.
    chances = [[0.1, 0.1, 0.9], [0.5] * 3, [0.9] * 3, [0.25] * 3]
    found = search(resamplers.OneStepGenetic(), [0.0, 4.0, 10.0], 0.0, chances, [2, 2, 0], 1.0)
    assert found == pytest.approx([0, 3.95, 10])


def test_gravitational_field(dtype):
    # 10 and -1 move by 0.0618 of the way; 0.3 stays; 0.125 goes out by 0.3 × 0.375 × 0.5.
    found = search(resamplers.GravitationalField(1), [0.0, 10.0, -1.0, 0.3, 0.125], 0.0)
    assert found == pytest.approx([0, 9.382, -0.9382, 0.3, 0.18125])


def test_improved_gravitational_field(dtype):
    # Four clusters, at rates of 1, 1.2, 1.5 and 2 times 0.1; then repulsion within half the mean.
    method = resamplers.ImprovedGravitationalField(1, attraction=0.1)
    attracted = torch.tensor([0, 0.9, 35.2, -51.0, 80.0])
    radius = attracted.abs().mean().item() / 2
    attracted[1] += 0.3 * (1 - 0.9 / radius) * 0.9 ** (1 / 3)
    assert search(method, [0.0, 1.0, 40.0, -60.0, 100.0], 0.0) == pytest.approx(attracted.tolist())


def test_the_improved_field_chooses_its_centre_again():
    # The particle from -10 lands nearest the peak, and in the second round it stays.
    method = resamplers.ImprovedGravitationalField(2, 0.25, (1, 1), max_rotation=0)
    assert search(method, [0.0, -10.0], -4.0) == pytest.approx([-1.875, -7.5])


def test_repulsion_has_a_gradient_at_the_centre():
    offset = torch.tensor([0.0, 0.1, 5.0], requires_grad=True)
    assert torch.autograd.grad(repel(offset, 0.2, 0.3).sum(), offset)[0].isfinite().all()


def test_crow_search(dtype):
    # The chaos is 4 × 0.25 × 0.75, so flights are r × 1.5. 0 flies to 3. 4 is aware, jumps to 9 and
    # remembers 4. 10 would fly to -3.5, which is out of bounds.
    method = resamplers.ChaoticCrowSearch(1, awareness=0.1)
    draws = 0.25, [0.5, 0.05, 0.9], 0.9, [1, 0, 0]
    assert search(method, [0.0, 4.0, 10.0], 3.0, *draws) == pytest.approx([3, 4, 10])


@pytest.mark.parametrize("name", ["logistic", "sine", "tent"])
def test_chaos_does_not_collapse_in_float32(name):
    chaos = torch.cat([torch.tensor([0.0, 0.25, 0.5, 0.75, 1.0, 0.7]), torch.rand(500)])
    for _ in range(3000):
        chaos = chaotic_step(name, chaos, torch.rand_like(chaos))
    recent = [chaos := chaotic_step(name, chaos, torch.rand_like(chaos)) for _ in range(50)]
    assert torch.stack(recent).std(0).min() > 0.05


def test_particle_swarm(dtype):
    # From 8: v = -4, to 4; then v = 0.5 × -4 + 0 + 0.5 × (0 − 4) = -4, to 0.
    method = resamplers.ParticleSwarm(2, inertia=0.5, cognitive=1, social=1)
    assert search(method, [0.0, 8.0], 1.0, 0.5, 0.5) == pytest.approx([0, 0])


def test_backtracking_search(dtype):
    # The old population is 2, 5, 8 and F = 0.5: the trials are 1, 4.5 and 9, of which 4.5 is worse.
    draws = [0.2, 0.5, 0.8], 0.9, 0, 1 / 6, 0.0
    assert search(resamplers.BacktrackingSearch(1), [0.0, 4.0, 10.0], 3.0, *draws) == pytest.approx(
        [1, 4, 9]
    )


@pytest.mark.parametrize(
    ("resampler", "added_variance"),
    [
        (resamplers.Roughening(5.0), lambda x: (5 * (x.amax(0) - x.amin(0)) / 50) ** 2),
        (resamplers.Regularized(), lambda x: (4 / 150) ** 0.4 * x.var(0, correction=0)),
    ],
)
def test_the_size_of_the_jitter(resampler, added_variance):
    def particles(hook):
        smc = pfx.SMCFilter(
            Walk(), None, 50, resampler=hook, ess_threshold=1, batch_size=200, seed=0
        )
        smc.run([float("nan")])
        return smc.state["x"]

    plain = particles("systematic")
    assert_mean(((particles(resampler) - plain) ** 2 / added_variance(plain)).flatten(), 1.0)


class Nudge(resamplers.Search):
    every_step = True

    def search(self, positions, fitness, random):
        return positions + 0.125


@pytest.mark.parametrize(
    ("model", "y", "sites", "expected"),
    [
        (plane(), plane_data()[:1], {"x": [1]}, {"x": [0, 0.125]}),
        (Mixed(), [1.0], "x*", {"x": [0.125, 0.125], "rate": 0.0, "on": 0.0}),
        (pfx.models.BearingsOnly(), [1.5], {"x": [0, 2]}, {"x": [0.125, 0, 0.125, 0]}),
    ],
)
def test_a_search_can_be_limited(model, y, sites, expected):
    moved, plain = (
        pfx.SMCFilter(model, None, 5, resampler=hook, ess_threshold=0, seed=0)
        for hook in (Nudge(sites=sites, every_step=True), "systematic")
    )
    moved.run(y), plain.run(y)
    for key, shift in expected.items():
        torch.testing.assert_close(moved.state[key], plain.state[key] + torch.tensor(shift))
