"""The two ways in which the gravitational fields measure distance."""

import pickle

import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.resamplers import Corrected, GravitationalField, ImprovedGravitationalField
from pyro_pfx.resamplers.searches.gravitational_field import repel

from ...helpers import Mixed, assert_same, assert_unbiased, plane, plane_data, replicate
from .test_operators import Nearness, search

Y = [[1.0, 2.0], [2.5, 0.0], [0.5, 1.0]]


@pytest.fixture(params=[GravitationalField, ImprovedGravitationalField])
def field(request):
    return request.param


class Roundness(Nearness):
    """A fitness that turning the positions does not change."""

    def __call__(self, positions, origins=None):
        return -(positions - self.peak).norm(dim=-1)


def move(method, positions):
    return method.search(positions, Roundness(positions, 0.0), None)


def test_the_euclidean_field(dtype):
    # About (1, -2). Lengths 5 and 0.6 shrink by 0.0618, though no component of the second reaches
    # 0.5. Length 0.25 stays, though a component is within 0.2. Length 0.125 goes out by
    # 0.3 × 0.375 × 0.5, to 0.18125.
    centre = torch.tensor([1.0, -2.0])
    offsets = torch.tensor([[0, 0], [3, -4], [0.36, 0.48], [0.15, 0.2], [-0.075, 0.1]])
    moved = [[0, 0], [2.8146, -3.7528], [0.337752, 0.450336], [0.15, 0.2], [-0.10875, 0.145]]
    found = search(GravitationalField(1, distance="euclidean"), (centre + offsets).tolist(), centre)
    assert found == pytest.approx((centre + torch.tensor(moved)).flatten().tolist(), abs=1e-5)


def test_the_improved_euclidean_field(dtype):
    # Lengths 0, 10, 40, 60 and 100 shrink by 0.2, 0.2, 0.24, 0.3 and 0.4, to 0, 8, 30.4, 42 and 60.
    # Half their mean is 14.04, so 8 goes out by 0.3 × (1 − 8 / 14.04) × 2, to 8.25812.
    method = ImprovedGravitationalField(1, attraction=0.2, distance="euclidean")
    points = [[0.0, 0.0], [6, 8], [-32, 24], [0, -60], [28, 96]]
    moved = [0, 0, 4.954872, 6.606496, -24.32, 18.24, 0, -42, 16.8, 57.6]
    assert search(method, points, 0.0) == pytest.approx(moved)


def test_the_distances_agree_in_one_dimension_only(field, dtype):
    line, flat = torch.randn(50, 3, 1), torch.randn(50, 3, 2)
    assert torch.equal(move(field(distance="euclidean"), line), move(field(), line))
    assert not torch.allclose(move(field(distance="euclidean"), flat), move(field(), flat))


def test_euclidean_moves_do_not_depend_on_the_axes(field, float64):
    method, positions = field(distance="euclidean"), torch.randn(50, 2, 3)
    turn = torch.linalg.qr(torch.randn(3, 3)).Q
    torch.testing.assert_close(move(method, positions @ turn), move(method, positions) @ turn)


def test_each_filter_of_a_batch_moves_alone(field, float64):
    method = field(distance="euclidean")
    positions = torch.randn(50, 3, 2) * torch.tensor([[0.1], [1.0], [30.0]])
    alone = [move(method, part) for part in positions.split(1, 1)]
    torch.testing.assert_close(move(method, positions), torch.cat(alone, 1))


@pytest.mark.parametrize("scale", [0.0, 1e-25, 1e25])
def test_lengths_whose_squares_float32_cannot_hold(field, scale):
    line = scale * torch.tensor([0.0, 1.0, -3.0]).view(3, 1, 1)
    found = move(field(1, distance="euclidean"), line * torch.tensor([0.6, 0.8]))
    expected = move(field(1), line) * torch.tensor([0.6, 0.8])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_the_gradient_of_euclidean_repulsion(float64):
    def thrown(offset):
        return repel(offset, 0.2, 0.3, "euclidean")

    assert torch.autograd.gradcheck(thrown, torch.tensor([[0.1, -0.05], [3, 4]]).requires_grad_())
    centre = torch.zeros(2, requires_grad=True)
    assert torch.autograd.grad(thrown(centre).sum(), centre)[0].tolist() == [1, 1]


@pytest.mark.parametrize("precision", [torch.float32, torch.float64], ids=str)
def test_in_a_filter(field, precision, compile):
    def run(hook):
        return replicate(
            Mixed(precision), Y, particles=20, batch=2, resampler=hook, compile=compile
        )

    mean = run(field(2, distance="euclidean")).mean["x"]
    assert mean.shape == (3, 2, 2) and mean.dtype == precision and mean.isfinite().all()
    assert not torch.equal(mean, run(field(2)).mean["x"])


def test_no_value_is_read(field):
    hook = field(distance="euclidean")
    assert replicate(Mixed(device="meta"), Y, batch=2, resampler=hook).log_likelihood.is_meta


def test_corrected_it_is_unbiased(field):
    result = replicate(
        plane(), plane_data(), particles=30, resampler=Corrected(field(2, distance="euclidean"))
    )
    exact = pfx.exact.kalman_filter(plane(), plane_data())
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize("bad", ["Euclidean", "manhattan", None, 2])
def test_a_bad_distance(field, bad):
    with pytest.raises(ValueError, match="distance must be one of 'componentwise', 'euclidean'"):
        field(distance=bad)


def test_only_a_chosen_distance_shows_in_the_label(field):
    assert repr(field()).endswith("sites=None, every_step=True)")
    assert repr(field(distance="euclidean")).endswith("every_step=True, distance='euclidean')")


def test_pickles_and_checkpoints_without_a_distance(field):
    def started(hook):
        smc = pfx.SMCFilter(plane(), num_particles=20, resampler=hook, seed=0)
        return smc, smc.run(plane_data())

    old = field()
    del old.distance
    (before, expected), (now, found) = started(pickle.loads(pickle.dumps(old))), started(field())
    assert_same(found, expected)
    assert "resampler.distance" not in before.state_dict()["settings"]
    now.load_state_dict(before.state_dict())
    with pytest.raises(ValueError, match="distance is 'euclidean' there and 'componentwise' here"):
        now.load_state_dict(started(field(distance="euclidean"))[0].state_dict())
