"""What version 0.1 pickled opens, whole, and programs that lean on its ways still work."""

import copy
import pickle
from pathlib import Path

import pyro
import pytest
import torch

import pyro_pfx as pfx

from .helpers import Walk


@pytest.fixture
def saved():
    return pickle.loads((Path(__file__).parent / "data" / "pickles-0.1.pkl").read_bytes())


def test_results(saved):
    result, paths, figures = saved["result"], saved["paths"], saved["figures"]
    assert type(result) is pfx.FilterResult and type(paths) is pfx.Paths
    torch.testing.assert_close(result.interval("x"), figures["interval"], rtol=0, atol=0)
    torch.testing.assert_close(paths.interval("x"), figures["paths"], rtol=0, atol=0)
    assert result.log_likelihood == figures["log_likelihood"] and len(result.to_dataframe()) == 3
    assert str(saved["comparison"]) == figures["table"]
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), [0.5, 2.0, 1.0])
    torch.testing.assert_close(saved["exact"].mean, exact.mean)


def test_resamplers(saved):
    assert list(map(repr, saved["resamplers"])) == [
        repr(pfx.resamplers.get(name)) for name in pfx.resamplers.names()[:26]
    ]


def test_filters_go_on(saved):
    smc, figures = saved["filter"], saved["figures"]
    assert smc.log_likelihood == figures["log_likelihood"]
    assert torch.equal(smc.state["x"], figures["x"])
    resumed = pfx.SMCFilter(smc.model, None, 6, resampler=smc.resampler)
    resumed.load_state_dict(smc.state_dict())
    for each in (smc, resumed):
        each.step(9.0)  # far enough out to move the earlier step too
    assert smc.log_likelihood == resumed.log_likelihood < figures["log_likelihood"]
    assert torch.equal(smc.state["x"], resumed.state["x"])
    assert saved["compiled filter"].run([0.5, 2.0]).log_likelihood.isfinite()


def test_a_model_may_hold_a_subclass_of_its_filter(compile):
    class Own(pfx.SMCFilter):
        pass

    model = Walk()
    model.smc = Own(model, seed=0, resampler="auxiliary", compile=compile)
    expected = pfx.SMCFilter(Walk(), seed=0, resampler="auxiliary", compile=compile).run([0.5, 2.0])
    assert model.smc.run([0.5, 2.0]).log_likelihood == expected.log_likelihood
    assert model.smc.state_dict()["attributes"] == {}


def test_a_counter_on_a_subclass_of_the_filter_is_rewound():
    class Own(pfx.SMCFilter):
        count, driver = 0, "the user's own"

    def observe(x, y):
        model.smc.count += 1
        pyro.factor("f", -x * x)

    model = Walk(observe)
    model.smc = Own(model, resampler="auxiliary")
    assert model.smc.run([0.0] * 3).valid and model.smc.count == 3


def test_the_state_may_be_replaced_and_a_shallow_copy_keeps_its_likelihood():
    smc = pfx.SMCFilter(Walk(), seed=0)
    smc.run([0.0])
    twin, before = copy.copy(smc), smc.log_likelihood
    smc.state = copy.deepcopy(smc.state)
    smc.state["x"] = smc.state["x"] + 100
    smc.step(100.0)
    assert smc.state["x"].min() > 90 and twin.log_likelihood == before != smc.log_likelihood
