import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Counting, Mixed, Walk

Y = [1.0, 3.5, 5.0, 11.0, 14.0, 22.0]
FIXTURE = Path(__file__).parents[1] / "data" / "checkpoint-v1.pt"


def through_a_file(smc):
    file = io.BytesIO()
    torch.save(smc.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def finish(smc, rows):
    for y in rows:
        smc.step(y)
    return [smc.log_likelihood, smc.log_weights, *smc.state.values()]


def assert_equal(ones, others):
    assert all(torch.equal(one, other) for one, other in zip(ones, others, strict=True))


@pytest.mark.parametrize(
    "resampler", [*pfx.resamplers.names(), pfx.resamplers.Rejuvenate(2)], ids=str
)
def test_a_loaded_filter_goes_on_bit_for_bit(resampler):
    def build():
        return pfx.SMCFilter(Counting(), None, 20, resampler=resampler, ess_threshold=0.9)

    first, second = build(), build()
    first.run(Y[:3])
    second.load_state_dict(through_a_file(first))
    assert second.model.t == 3
    assert_equal(finish(second, Y[3:]), finish(first, Y[3:]))


def test_a_compiled_batch_goes_on_like_an_uninterrupted_run(dtype):
    first, second = (
        pfx.SMCFilter(Mixed(), None, 20, batch_size=3, seed=1, compile=True) for _ in "ab"
    )
    first.run(Y[:2])
    second.load_state_dict(through_a_file(first))
    first.run(Y)
    assert_equal(finish(second, Y[2:]), finish(first, []))


def fixture_filter():
    return pfx.SMCFilter(Counting(), None, 8, resampler=pfx.resamplers.Rejuvenate(3), seed=5)


def test_in_a_new_process(tmp_path):
    smc = fixture_filter()
    smc.run(Y[:3])
    torch.save(smc.state_dict(), tmp_path / "saved.pt")
    script = (
        "import sys, torch; from tests.engine.test_checkpoint import *; smc = fixture_filter();"
        "smc.load_state_dict(torch.load(sys.argv[1], weights_only=True));"
        "torch.save(finish(smc, Y[3:]), sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path / "saved.pt"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    assert_equal(torch.load(tmp_path / "saved.pt"), finish(smc, Y[3:]))


def test_version_1_opens_whole():
    saved, smc = torch.load(FIXTURE, weights_only=True), fixture_filter()
    smc.load_state_dict(saved)
    assert saved["version"] == 1 and smc.model.t == 3
    assert torch.equal(smc.state["x"], saved["population"][0]["x"][:, 0])
    again = smc.state_dict()
    for name in ("key", "steps", "log_likelihood", "evaluations", "population", "past"):
        torch.testing.assert_close(again[name], saved[name], rtol=0, atol=0)
    assert again["attributes"] == saved["attributes"]
    assert finish(smc, Y[3:])[0].isfinite() and smc.model.t == 6


def test_saving_a_loaded_filter_keeps_its_counters():
    first, second, third = (pfx.SMCFilter(Counting(), None, 5) for _ in "abc")
    first.run(Y[:2])
    second.model.t = 2  # by chance what the checkpoint holds
    second.load_state_dict(through_a_file(first))
    third.load_state_dict(through_a_file(second))
    assert third.model.t == 2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"version": 2}, {}, "version 2.*newer"),
        ({"format": "other"}, {}, "not a checkpoint"),
        ({}, {"num_particles": 9}, "num_particles is 8 there and 9 here"),
        ({}, {"resampler": "residual"}, "resampler is 'Genetic' there"),
        ({}, {"resampler": pfx.resamplers.Genetic(5)}, "generations is 1 there and 5 here"),
        ({}, {"model": Counting()}, "model is 'Walk' there"),
    ],
)
def test_the_wrong_checkpoint_is_refused(change, options, message):
    arguments = {"model": Walk(), "num_particles": 8, "resampler": "genetic"}
    source, target = pfx.SMCFilter(**arguments), pfx.SMCFilter(**arguments | options)
    source.run(Y[:1])
    before = target.run(Y[:2]).log_likelihood
    with pytest.raises(ValueError, match=message):
        target.load_state_dict(source.state_dict() | change)
    assert target.log_likelihood == before


def test_an_attribute_that_cannot_be_stored_is_named():
    class Keeper(Walk):
        def init(self, state):
            super().init(state)
            self.helper = object()

    smc = pfx.SMCFilter(Keeper())
    smc.init()
    with pytest.raises(TypeError, match=r"model\.helper"):
        smc.state_dict()


def test_what_init_sets_is_saved_from_a_model_that_has_run_before():
    class Configured(Walk):
        shift = 0.0

        def init(self, state, shift):
            super().init(state)
            self.shift = shift

    model, fresh = Configured(), pfx.SMCFilter(Configured())
    for _ in range(2):
        smc = pfx.SMCFilter(model)
        smc.init(2.0)
    fresh.load_state_dict(through_a_file(smc))
    assert fresh.model.shift == 2
