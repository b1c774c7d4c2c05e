"""Constant initial states, and tables as arguments."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Walk, assert_same, plane


class Constant:
    def __init__(self, start, held=None):
        self.start, self.held = start, held

    def init(self, state):
        state["n"] = self.start()
        state["n"] -= 2

    def step(self, state, y):
        state["seen"] = 0.0
        pyro.sample("y", dist.Poisson(state["n"] + state["seen"]), obs=y)


@pytest.mark.parametrize(
    "start",
    [
        lambda: 762.0,
        lambda: 762,
        lambda: np.float32(762),
        lambda: torch.tensor(762.0),
        lambda: pyro.deterministic("n", torch.tensor(762.0)),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 3}, {"max_plate_nesting": 1}, {"compile": True}]
)
def test_a_constant_start(start, options):
    result = pfx.SMCFilter(Constant(start), None, 5, **options).run([750.0, 755.0])
    exact = dist.Poisson(760.0).log_prob(torch.tensor([750.0, 755.0]).double()).sum().item()
    assert result.log_likelihood.flatten()[0].item() == pytest.approx(exact, abs=1e-3)
    assert pfx.simulate(Constant(start), [math.nan])["n"].item() == 760


def test_a_constant_follows_the_models_precision_and_keeps_its_gradient():
    held = torch.tensor(9.0, dtype=torch.float64, requires_grad=True)
    smc = pfx.SMCFilter(Constant(lambda: 9.0, held))
    assert smc.run([3.0]).mean["n"].dtype == torch.float64
    smc = pfx.SMCFilter(Constant(lambda: held), differentiable=True)
    smc.run([3.0]).log_likelihood.backward()
    assert held.grad.item() == pytest.approx(3 / 7 - 1)


@pytest.mark.parametrize(
    ("shape", "batch", "stored"),
    [((3,), None, (5, 3)), ((3,), 2, (5, 2, 3)), ((1, 2), 2, (5, 2)), ((1, 1, 2), 2, (5, 2, 2))],
)
def test_a_constant_with_dimensions(shape, batch, stored):
    value = torch.rand(shape)
    smc = pfx.SMCFilter(Constant(lambda: value), None, 5, batch_size=batch)
    smc.init()
    assert torch.equal(smc.state["n"], (value - 2).expand(stored))


def test_what_may_be_meant_otherwise_is_not_taken_for_a_constant():
    with pytest.raises(ValueError, match="a row for each filter"):
        pfx.SMCFilter(Constant(lambda: torch.zeros(3)), batch_size=3).init()
    with pytest.raises(ValueError, match="Expected leading dim"):
        pfx.SMCFilter(Constant(lambda: torch.zeros(3, 5)), None, 5).init()
    summed = Walk()
    summed.step = lambda state, y: state.__setitem__("x", state["x"].sum())
    with pytest.raises(ValueError, match="Expected leading dim"):
        pfx.SMCFilter(summed).run([0.0])


class Pushed(Walk):
    def step(self, state, push, y=None, *, scale=1.0):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"] + push, 1.0))
        pyro.sample("y", dist.Normal(x, scale), obs=y)


class OtherNames:
    def init(self, state):
        pass

    def step(self, state, force, seen=None, **_):
        pyro.sample("x", dist.Normal(state["x"] + force, 1.5))


COLUMNS = {"y": [0.5, math.nan, 2.0], "scale": [1.0, 2.0, 0.5], "push": [0.0, 1.0, -1.0]}
FRAME = pd.DataFrame(COLUMNS, index=pd.date_range("2020-01-01", periods=3))


def pushed(**options):
    return pfx.SMCFilter(Pushed(), OtherNames(), 30, seed=0, **options)


@pytest.mark.parametrize("table", [COLUMNS, FRAME, FRAME.assign(note="a", week=[1, 2, 3])])
def test_columns_go_to_the_arguments_that_they_name(table, compile):
    expected = pushed(compile=compile).run(COLUMNS["push"], COLUMNS["y"], scale=COLUMNS["scale"])
    result = pushed(compile=compile).run(table)
    assert_same(result, expected)
    assert table is COLUMNS or result.index.equals(FRAME.index)


@pytest.mark.parametrize(
    "rows",
    [
        FRAME.to_dict("records"),
        list(FRAME.itertuples()),
        [row for _, row in FRAME.iterrows()],
        [row for _, row in FRAME.assign(note="a").iterrows()],
    ],
)
def test_so_do_those_of_a_row(rows):
    smc = pushed()
    smc.init()
    for row in rows:
        smc.step(row)
    assert smc.log_likelihood == pushed().run(COLUMNS).log_likelihood


def test_every_function_takes_a_table():
    (smc := pushed()).run(FRAME)
    assert pfx.marginal("all", pushed(), FRAME) == smc.log_likelihood
    assert pfx.smooth(pushed(), FRAME).index.equals(FRAME.index)
    future = {"push": [50.0, 50.0]}
    assert pfx.forecast(smc, future).mean["x"][-1] > 90
    assert pfx.simulate(Pushed(), pd.DataFrame(future).assign(scale=1.0))["y"][-1] > 90


def test_a_table_that_is_one_vector_stays_so():
    frame = pd.DataFrame({"x": [0.5, 1.0], "y": [0.0, -1.0]})
    smc = pfx.SMCFilter(plane(), seed=0)
    expected = smc.run(frame.to_numpy())
    assert_same(smc.run(frame), expected)
    smc.init()
    for _, row in frame.iterrows():
        smc.step(row)
    assert smc.log_likelihood == expected.log_likelihood


def test_a_dictionary_that_is_one_argument_stays_so():
    model = Walk(lambda x, y: pyro.sample("y", dist.Normal(x, y["scale"]), obs=y["y"]))
    (smc := pfx.SMCFilter(model, seed=0)).init()
    smc.step({"y": torch.tensor(0.5), "scale": 1.0})
    assert smc.log_likelihood == pfx.SMCFilter(Walk(), seed=0).run([0.5]).log_likelihood


def test_a_dictionary_of_one_entry_is_read_as_the_model_needs(compile):
    whole = Walk(lambda x, y: pyro.sample("y", dist.Normal(x, 1.0), obs=y["y"]))
    expected = pfx.SMCFilter(Walk(), seed=0, compile=compile).run([0.5, 1.0]).log_likelihood
    for model in (whole, Walk()):
        (smc := pfx.SMCFilter(model, seed=0, compile=compile)).init()
        for y in (0.5, 1.0):
            smc.step({"y": torch.tensor(y)})
        assert smc.log_likelihood == expected


def test_a_lone_column_goes_to_a_later_argument():
    class Optional(Walk):
        def step(self, state, push=0.0, y=None):
            super().step(state, y)

    found = pfx.SMCFilter(Optional(), seed=0).run(pd.DataFrame({"y": [0.5, 1.0]}))
    assert_same(found, pfx.SMCFilter(Walk(), seed=0).run([0.5, 1.0]))


def test_a_lone_argument_among_labels():
    frame = pd.DataFrame({"day": ["Mon", "Tue"], "y": [0.5, 1.0]})
    smc = pfx.SMCFilter(Walk(), seed=0)
    for table in (frame, frame[["y"]], {"y": frame["y"]}):
        assert_same(smc.run(table), smc.run([0.5, 1.0]))


def test_wrong_columns_are_named():
    with pytest.raises(ValueError, match="were given to the step together"):
        pfx.SMCFilter(Walk()).run(FRAME)
    with pytest.raises(ValueError, match=r"there is none for \['push'"):
        pushed().run({"psuh": [1.0], "y": [1.0]})
    with pytest.raises(ValueError, match="both as a column and by name"):
        pushed().run(FRAME, y=[1.0, 2.0, 3.0])
    with pytest.warns(UserWarning, match=r"\['Y'\] name no argument"):
        pushed().run(FRAME.rename(columns={"y": "Y"}))
