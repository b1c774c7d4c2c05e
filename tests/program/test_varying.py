"""Parameters that differ by particle give each particle what shared ones would."""

import math

import pyro.distributions as dist
import pytest
import torch

from pyro_pfx.distributions.validation import OwnValidation
from pyro_pfx.program.varying import Binding, CannotVary

COUNT = 7


def built(a, v, m, x):
    matrix = a.new_zeros(2, 2)
    matrix[0, 1], matrix[1] = a, v
    return x @ matrix


def in_place(a, v, m, x):
    x, total, twice = x.clone(), torch.ones(()), a * 2
    twice.add_(1)
    total += twice
    x *= v
    x[:, 0] = total
    return x


USES = {
    "scalar on a vector": lambda a, v, m, x: a * x + 2 / a,
    "scalar on a component": lambda a, v, m, x: x[:, 0] - a**2,
    "indexed": lambda a, v, m, x: v[1] * x + m[0],
    "indexed by the state": lambda a, v, m, x: m[(x[:, 0] > 0).long()],
    "unpacked": lambda a, v, m, x: x * max(len(v), 1) * next(iter(v)),
    "matrix": lambda a, v, m, x: x @ m.T + (m @ x.T).T + torch.nn.functional.linear(x, m, v),
    "stacked": lambda a, v, m, x: torch.stack([a, v.sum()]).softmax(-1) * x,
    "expanded": lambda a, v, m, x: v.expand(len(x), 2) + a.repeat(len(x), 1) + v.expand_as(x),
    "with a table": lambda a, v, m, x: (torch.arange(3.0) * a)[2] + x,
    "converted": lambda a, v, m, x: torch.as_tensor(a, dtype=torch.float64) * x.float(),
    "compared": lambda a, v, m, x: torch.where(x > v, a, 0.0).clamp(max=v[0]),
    "in a distribution": lambda a, v, m, x: dist.MultivariateNormal(
        v, m @ m.T + torch.eye(2)
    ).log_prob(x),
    "built": built,
    "in place": in_place,
}


def parameters():
    return {"a": torch.rand(COUNT) + 1, "v": torch.randn(COUNT, 2), "m": torch.randn(COUNT, 2, 2)}


@pytest.mark.parametrize("use", USES)
def test_values_and_gradients(use, dtype):
    values, x = {k: v.requires_grad_() for k, v in parameters().items()}, torch.randn(COUNT, 2)
    binding = Binding(values, 1)
    with binding.active(), OwnValidation():
        found = USES[use](*map(binding.parameter, values), x)
    shared = [USES[use](*(value[i] for value in values.values()), x)[i] for i in range(COUNT)]
    assert type(found) is torch.Tensor
    both = found, torch.stack(shared)
    torch.testing.assert_close(*both)
    leaves = list(values.values())
    torch.testing.assert_close(
        *(torch.autograd.grad(y.sum(), leaves, allow_unused=True) for y in both)
    )


def test_what_init_has_computed_follows_the_parameters_of_each_step():
    first, second = Binding(parameters(), 0), Binding(parameters(), 1)
    with first.active(), OwnValidation():
        kept = dist.Normal(0.0, first.parameter("a").sqrt())
    with second.active(), OwnValidation():
        assert torch.equal(kept.expand([COUNT]).scale, second.values["a"].sqrt())
    assert second.used == {"a"}


@pytest.mark.parametrize(
    "use",
    [math.exp, bool, lambda a: torch.tensor([a, a]), lambda a: torch.eye(2).__setitem__(0, a)],
)
def test_what_needs_a_shared_value_is_refused(use):
    with pytest.raises(CannotVary, match=r"torch\.stack"):
        use(Binding(parameters(), 1).parameter("a"))
