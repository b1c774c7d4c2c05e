"""Models that count their steps on ``self``."""

import math
import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.compiled import runner

from ..helpers import NAN, Counting, Walk, assert_mean, assert_unbiased, replicate
from ..program.test_drop_in import CountingGuide

Y = [1.5, 2.0, 7.0, NAN, 14.0]
DATA = [3.0, 1.0, 4.0, 1.5, 9.0, 2.0, 6.0]


def exact(y):
    """``Counting`` is a random walk around the sums of its counts."""
    drift = torch.arange(1, len(y) + 1).cumsum(0)
    return pfx.exact.kalman_filter(pfx.models.LocalLevel(), torch.tensor(y) - drift).log_likelihood


@pytest.mark.slow_unless({"guide": "counting", "resampler": "systematic"}, {"guide": None})
@pytest.mark.parametrize("guide", [None, "counting", "unscented"])
@pytest.mark.parametrize("resampler", ["systematic", "auxiliary", "tempered-genetic"])
def test_counts_in_names_and_arithmetic(guide, resampler):
    model = Counting()
    guide = {"counting": CountingGuide(), "unscented": pfx.proposals.Unscented(model, 1)}.get(guide)
    result = replicate(model, Y, particles=50, guide=guide, resampler=resampler, compile=True)
    assert_unbiased(result.log_likelihood, exact(Y))
    assert model.t == len(Y) and type(model.t) is int


@pytest.mark.inductor
@pytest.mark.slow
def test_in_machine_code_with_gradients(float64):
    class Held(Counting):
        def step(self, state):
            super().step(state, self.data[self.t] - self.shift)

    model = Held()
    model.data, model.shift = torch.tensor(Y), torch.tensor(0.0, requires_grad=True)
    smc = pfx.SMCFilter(model, None, 5000, differentiable=True, compile=True)
    values = [smc.run(steps=len(Y)).log_likelihood for _ in range(60)]
    assert_unbiased(torch.stack(values), exact(Y))
    slopes = [torch.autograd.grad(value, model.shift)[0] for value in values]
    below, above = (exact([y - shift for y in Y]) for shift in (-1e-4, 1e-4))
    assert_mean(torch.stack(slopes), (above - below) / 2e-4, max_error=0.01)
    with pytest.raises(IndexError):
        smc.step()


class Clock:
    """Has no randomness, so that the mean shows what the step read."""

    def __init__(self, read, start=0):
        self.read, self.start, self.list = read, start, list(DATA)
        self.tensor, self.array = torch.tensor(DATA), np.array(DATA)
        self.rows, self.tensors = [[x, -x] for x in DATA], list(torch.tensor(DATA * 2).clone())
        self.grid, self.flags = np.arange(21.0).reshape(7, 3) ** 2, [x > 2 for x in DATA]
        self.both = (torch.tensor(2.0), torch.tensor(5.0))
        self.inner = {"grid": torch.arange(42.0).view(2, 7, 3), "whole": np.arange(7) ** 2}

    def init(self, state):
        self.t = self.start.clone() if torch.is_tensor(self.start) else self.start
        self.week, self.time, self.pair = 0, 0.0, [0, 0]
        state["x"] = 0.0

    def step(self, state):
        self.t += 1
        state["x"] = 0 * state["x"] + self.read(self)


def named(form):
    return lambda m: pyro.sample(form(m.t), dist.Delta(torch.ones(()) * m.t))


def week(m):
    before, m.week = m.week, m.t // 3  # which the first step leaves as it is
    return before


def timed(m):
    m.time += 0.1
    m.pair[1] += m.t
    return torch.cos(m.time * torch.ones(())) + m.pair[1]


def caught(m):
    try:
        return m.list[2 * m.t] + 1 / (m.t - 2)
    except (IndexError, ZeroDivisionError):
        return -1.0


def swallowing(m):
    try:
        return math.sin(m.t)
    except Exception:
        return -1.0


def ending(m):
    pyro.deterministic(name := f"y_{m.t}", torch.ones(()))
    return 2.0 if name.endswith("_5") else 1.0


READS = {
    "tensor": lambda m: m.tensor[m.t],
    "from the end": lambda m: m.tensor[m.t - 3] * m.tensor[-m.t],
    "list": lambda m: m.list[m.t] + m.list[0] + len(m.list),
    "global": lambda m: DATA[m.t % 2],
    "array": lambda m: m.array[m.t] + m.inner["whole"][m.t],
    "rows": lambda m: m.rows[m.t][1],
    "tensors": lambda m: m.tensors[m.t],
    "tuple": lambda m: torch.stack(m.both).sum() + m.both[m.t % 2],
    "dimensions": lambda m: m.inner["grid"][..., m.t, 1:].sum() + m.inner["grid"][m.t % 2, m.t, 0],
    "new axis": lambda m: m.inner["grid"][None, [0, 1], m.t].sum(),
    "twice": lambda m: m.tensor[m.inner["whole"][m.t] % 7],
    "comparison": lambda m: (m.t > 2) * 5.0 + ((m.t > 1) + (m.t > 3)),
    "f-string": named(lambda t: f"z_{t:03d}_{t + 1}"),
    "format": named("z_{}".format),
    "percent": named(lambda t: "z_%d" % t),  # noqa: UP031
    "str": named(lambda t: "z_" + str(t)),
    "row": lambda m: torch.tensor(m.grid[m.t]).float().std() + sum(m.rows[m.t]) + len(m.grid[m.t]),
    "kind of row": lambda m: 1.0 * isinstance(m.grid[m.t], np.ndarray),
    "logic": lambda m: ((m.t > 1) & (m.t < 4)) * 2.0 + m.flags[m.t] - (m.t > 3) + divmod(m.t, 3)[1],
    "power": lambda m: m.tensor[m.t**2 % 7] + np.float64(2) * m.t,
    "caught": caught,
    "overflow": lambda m: 1.0 * ((m.t - 1) * 2**61 % 7),
    "week": week,
    "time": timed,
}


def both_ways(model, **options):
    found = []
    for compile in (True, False):
        smc = pfx.SMCFilter(model, None, 2, compile=compile, **options)
        means = smc.run(steps=4).mean["x"].tolist()
        for _ in range(2):
            smc.step()
            means.append(smc.state["x"][0].item())
        found.append([*means, float(model.t), model.week, model.time, *model.pair])
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("name", READS)
def test_a_count_does_what_it_does_eagerly(name):
    both_ways(Clock(READS[name]))
    assert len(runner._plans) == 1


@pytest.mark.parametrize("name", ["tensor", "list", "f-string"])
def test_so_does_one_in_a_tensor(name):
    both_ways(Clock(READS[name] if name != "f-string" else named("z{}".format), torch.tensor(0)))


def test_a_step_argument_may_index_and_name():
    class Indexed(Walk):
        def step(self, state, t):
            state["x"] = 0 * state["x"] + pyro.sample(f"x_{t}", dist.Delta(data[t]))

    data, smc = torch.tensor(DATA), pfx.SMCFilter(Indexed(), None, 2, compile=True)
    assert smc.run(range(7)).mean["x"].tolist() == DATA
    smc.step(2)
    assert smc.state["x"][0] == DATA[2]


def overwriting(m):
    values = m.tensor.clone()
    values[m.t].zero_()
    return values.sum() + values[2]


def conditioned(m):
    with pyro.condition(data={"z_3": torch.tensor(0.5)}):
        return pyro.sample(f"z_{m.t}", dist.Normal(0.0, 1e-20).mask(False))


@pytest.mark.parametrize(
    ("read", "cause", "line"),
    [
        (lambda m: 1.0 if m.t > 2 else 2.0, "needs the value of a count", "m.t > 2"),
        (lambda m: math.cos(m.t), "needs the value of a count", "math.cos"),
        (lambda m: m.tensor[: m.t].sum(), "needs the value of a count", "[: m.t]"),
        (lambda m: {3: 1.0}.get(m.t, 0.0), "needs the value of a count", "{3: 1.0}"),
        (lambda m: {"k3": 1.0}.get(f"k{m.t}", 0.0), "names no site", "k3"),
        (lambda m: pyro.param(f"p{m.t}", torch.ones(()) * m.t), "pyro.param", "pyro.param"),
        (overwriting, "changed in place", "values[m.t]"),
        (conditioned, "compare that name with 'z_3'", "z_{m.t}"),
        (ending, "compare that name with '_5'", "y_{m.t}"),
        (swallowing, "needs the value of a count", "math.sin"),
        (lambda m: float(m.grid[m.t].std()), "needs the value of a count", ".std()"),
        (lambda m: len(m.rows[m.t] + m.rows[0]), "cannot be traced", "m.rows[m.t] +"),
    ],
)
def test_a_count_that_steers_runs_eagerly(read, cause, line):
    with pytest.warns(UserWarning, match=re.escape(cause)) as warned:
        both_ways(Clock(read))
    (message,) = (str(each.message) for each in warned)
    number = int(re.search(rf'File "{re.escape(__file__)}", line (\d+)', message)[1])
    with open(__file__, encoding="utf-8") as source:
        assert line in source.readlines()[number - 1]


def test_an_index_out_of_range_raises_and_undoes_its_step():
    smc = pfx.SMCFilter(model := Clock(READS["list"]), None, 2, compile=True)
    with pytest.raises(IndexError):
        smc.run(steps=9)
    assert model.t == 6 and smc.state["x"][0] == DATA[6] + DATA[0] + 7


def test_a_count_may_be_set_between_steps_and_is_checkpointed():
    smc = pfx.SMCFilter(model := Clock(READS["tensor"]), None, 2, compile=True)
    smc.run(steps=2)
    saved = smc.state_dict()
    model.t = 5
    smc.step()
    assert smc.state["x"][0] == DATA[6]
    resumed = pfx.SMCFilter(Clock(READS["tensor"]), None, 2, compile=True)
    resumed.load_state_dict(saved)
    resumed.step()
    assert resumed.state["x"][0] == DATA[3]


def test_a_count_that_outgrows_machine_numbers_runs_eagerly():
    def square(m):
        m.week = m.week * 2**20 + 1
        return 0.0

    with pytest.warns(UserWarning, match="grows beyond"):
        both_ways(Clock(square))


@pytest.mark.parametrize("start", [0, torch.tensor(0)])
def test_names_that_drift_apart_raise(start):
    class Model(Counting):
        def init(self, state):
            super().init(state)
            self.t = start + 0

    class Guide(CountingGuide):
        def init(self, state):
            self.t = start + 0

        def step(self, state, y):
            self.t += 1
            pyro.sample(f"x_{self.t % 4}", dist.Normal(state["x"], 3.0))

    smc = pfx.SMCFilter(Model(), Guide(), compile=True)
    smc.run(Y[:3])
    with pytest.raises(ValueError, match=r"guide samples \['x_0'\] at step 4"):
        smc.run(Y)
