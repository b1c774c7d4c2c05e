import collections
import math
import random
import re
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.compiled import graphs, runner
from pyro_pfx.compiled.counter_random import CounterRandom, step_keys
from pyro_pfx.core import progress

from ..helpers import (
    Mixed,
    Walk,
    assert_mean,
    assert_same,
    assert_unbiased,
    observing,
    plane,
    plane_data,
    replicate,
)

Y = [0.5, 2.0, 1.0]
OFFSET = 0.0


def run(model, y=Y, **options):
    return pfx.SMCFilter(model, **{"num_particles": 40, "seed": 0, "compile": True} | options).run(
        y
    )


@pytest.mark.inductor
def test_machine_code_filters_the_nile():
    model, flow = pfx.models.nile()
    smc = pfx.SMCFilter(model, num_particles=2000, compile=True)
    assert_unbiased(torch.stack([smc.run(flow).log_likelihood for _ in range(200)]), -639.2414)
    flow[50] = math.inf
    with pytest.raises(ValueError, match="step 51"):
        smc.run(flow)


@pytest.mark.inductor
@pytest.mark.slow
def test_machine_code_differentiates_a_batch_with_gaps(float64):
    scale, y = torch.tensor(1.5, requires_grad=True), plane_data(gaps=True)
    (exact,) = torch.autograd.grad(pfx.exact.kalman_filter(plane(scale), y).log_likelihood, scale)
    gradients = []
    for seed in range(30):
        options = {"differentiable": True, "compile": True, "seed": seed}
        result = replicate(plane(scale), y, particles=1000, batch=3, **options)
        gradients += torch.autograd.grad(result.log_likelihood.mean(), scale)
    assert_mean(torch.stack(gradients), exact)


@pytest.mark.inductor
@pytest.mark.slow
def test_machine_code_corrects_a_search():
    hook = pfx.resamplers.Corrected(pfx.resamplers.Genetic(1), kernels=2, refinements=1)
    result = replicate(Walk(), Y, particles=20, batch=2000, resampler=hook, compile=True)
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


def test_hashed_draws_are_normal_and_independent(dtype):
    def draws(key, step, size=200_000, count=2):
        source = CounterRandom(step_keys(key, step, 1, torch.get_default_device())[0])
        return [source.normal((size,), dtype).double() for _ in range(count)]

    first, second = draws(0, 1)
    for other in (second, first.roll(1), first.roll(1024), draws(0, 2)[0], draws(1, 1)[0]):
        assert_mean(first * other, 0.0, max_error=0.003)
        assert_mean(first**2 * other**2, 1.0)
    (many,) = draws(0, 1, 6_000_000, 1)  # one in 4,300 is below -3.5
    for edge in (-3.5, -1.0, 0.0, 0.3, 2.0):
        assert_mean(many < edge, 0.5 * math.erfc(-edge / 2**0.5))


def test_new_data_values_lengths_and_seeds_need_no_new_trace():
    run(pfx.models.LocalLevel(1.0))
    plans = len(runner._plans)
    result = run(pfx.models.LocalLevel(4.0), [math.nan, 1.0, 7.0, 2.0, 0.0], seed=9)
    assert len(runner._plans) == plans
    runner._plans.clear()
    assert_same(result, run(pfx.models.LocalLevel(4.0), [math.nan, 1.0, 7.0, 2.0, 0.0], seed=9))


class Reader:
    """Has no randomness, so that the mean shows what the step read."""

    shift = 0.0

    def __init__(self, read):
        self.read, self.number, self.array = read, 0.0, np.zeros(1)

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Delta(torch.tensor(0.0)))

    def step(self, state, y):
        state["x"] = 0 * state["x"] + self.read(self)


def test_whatever_the_step_reads_may_change(monkeypatch):
    held, box = torch.tensor(0.0), {"value": 0.0}
    changes = [
        (lambda model: model.number, lambda model: setattr(model, "number", 2.0)),
        (lambda model: model.shift, lambda model: monkeypatch.setattr(Reader, "shift", 2.0)),
        (lambda model: torch.tensor(model.array[0].item()), lambda model: model.array.fill(2.0)),
        (lambda model: held, lambda model: held.fill_(2.0)),
        (lambda model: box["value"], lambda model: box.update(value=2.0)),
        (lambda model: OFFSET, lambda model: monkeypatch.setitem(globals(), "OFFSET", 2.0)),
        (
            lambda model: pyro.param("p", torch.tensor(0.0)),
            lambda model: pyro.get_param_store().__setitem__("p", torch.tensor(2.0)),
        ),
    ]
    for read, change in changes:
        smc = pfx.SMCFilter(Reader(read), num_particles=4, compile=True)
        assert smc.run([0.0]).mean["x"].item() == 0
        kernels = len(graphs._kernels)
        change(smc.model)
        smc.step(torch.tensor(0.0))
        assert smc.state["x"].tolist() == [2] * 4
        assert len(graphs._kernels) == kernels


class Remembering(Walk):
    def init(self, state):
        super().init(state)
        self.seen = []

    def step(self, state, y):
        super().step(state, y)
        self.seen.append(y)


def closure_counter():
    count = 0

    def observe(x, y):
        nonlocal count
        count += 1
        pyro.sample("y", dist.Normal(x + count, 1.0), obs=y)

    return Walk(observe)


def iterator():
    shifts = iter([1.0, 2.0, 3.0])
    return observing(lambda x: dist.Normal(x + next(shifts), 1.0))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (Remembering, r"changes model\.seen.*\n.*test_compiled.py.*\n +self.seen.append"),
        (closure_counter, r"changes .*count.*\n.*\n +count \+= 1"),
        (iterator, "shifts is an iterator"),
        (
            lambda: observing(lambda x: dist.Normal(x, 1.0 if x.mean() > 0 else 2.0)),
            r"the step reads a tensor's value.*\n.*\n.*if x.mean\(\) > 0",
        ),
        (
            lambda: observing(lambda x: dist.Normal(torch.from_numpy(x.cpu().numpy()).to(x), 1.0)),
            "cannot be traced",
        ),
        (lambda: observing(lambda x: dist.Normal(x + random.random(), 1.0)), r"random\.random"),
        (lambda: observing(lambda x: dist.Normal(x + np.random.rand(), 1.0)), "random"),
    ],
)
def test_what_cannot_be_compiled_runs_eagerly_with_one_warning(build, cause):
    with pytest.warns(UserWarning, match=cause) as warned:
        result = run(build())
    assert len(warned) == 1
    pyro.set_rng_seed(0)
    assert_same(result, run(build(), compile=False))


@pytest.mark.inductor
def test_without_a_compiler_it_runs_eagerly():
    from torch._inductor import config

    model = observing(lambda x: dist.Normal(x.sinh(), 1.0))
    with (
        config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.warns(UserWarning, match=r"no C\+\+ compiler"),
    ):
        result = run(model, num_particles=41)
    assert_same(result, run(model, num_particles=41, compile=False))


def test_a_state_that_keeps_growing_is_given_up_on():
    class Growing(Walk):
        def step(self, state, y):
            super().step(state, y)
            state["path"] = torch.cat(
                [state.get("path", torch.zeros(40, 0)), state["x"][:, None]], 1
            )

    with pytest.warns(UserWarning, match="change in every step"):
        result = run(Growing(), [0.0] * 12)
    assert result.log_likelihood == run(Growing(), [0.0] * 12, compile=False).log_likelihood


def test_a_key_added_by_the_first_step_is_compiled_from_the_second():
    class Late(Walk):
        def step(self, state, y):
            super().step(state, y)
            state["twice"] = 2 * state["x"]

    result = run(Late())
    torch.testing.assert_close(result.mean["twice"], 2 * result.mean["x"])
    assert result.log_likelihood != run(Late(), compile=False).log_likelihood


def test_other_samplers_agree_with_the_eager_filter():
    compiled, eager = (replicate(Mixed(), Y, compile=flag) for flag in (True, False))
    assert_mean(compiled.log_likelihood - eager.log_likelihood, 0.0, max_error=0.03)
    assert_mean(compiled.mean["on"] - eager.mean["on"], 0.0, dim=1, max_error=0.01)


def test_integer_arguments_are_not_frozen():
    smc = pfx.SMCFilter(pfx.models.Growth(), seed=0, compile=True)
    expected = smc.run(range(12), [1.0] * 12).log_likelihood
    smc.init()
    for t in range(12):
        smc.step(t, 1.0)
    assert smc.log_likelihood == expected


class Covariate(Reader):
    def step(self, state, t):
        state["x"] = 0 * state["x"] + self.read(t)


def test_python_numbers_keep_their_precision():
    smc = pfx.SMCFilter(Covariate(lambda t: t / 60 - 28e6), num_particles=2, compile=True)
    smc.init()
    for t in (1_680_000_030, 1_680_000_015.0, 1_680_000_090):
        smc.step(t)
        assert smc.state["x"][0] == t / 60 - 28e6


@pytest.mark.parametrize("read", [lambda t: {2: 1.0}.get(t, 0.0), lambda t: float(t > 1), math.cos])
def test_a_python_number_whose_value_is_needed_falls_back(read):
    smc = pfx.SMCFilter(Covariate(read), num_particles=2, compile=True)
    smc.init()
    with pytest.warns(UserWarning, match="runs eagerly"):
        smc.step(1)
    smc.step(2)
    assert smc.state["x"][0].item() == pytest.approx(read(2))


def test_a_forward_hook_is_noticed():
    layer = torch.nn.Identity()
    model = Reader(lambda model: layer(torch.zeros(())))
    assert run(model).mean["x"][0] == 0
    layer.register_forward_hook(lambda module, given, result: result + 2)
    assert run(model).mean["x"][0] == 2


def test_changes_between_online_steps_are_noticed(monkeypatch):
    layer, rows, held, number = torch.nn.Identity(), [0.0], torch.zeros(1), 0.0

    def read(model, default=0.0):
        return layer(held.sum()) + sum(rows) + number + default + getattr(model, "extra", 0.0)

    def rebind():
        nonlocal number
        number = 1.0

    smc = pfx.SMCFilter(Reader(read), num_particles=2, compile=True)
    changes = [
        rebind,
        lambda: rows.append(1.0),
        lambda: layer.register_forward_hook(lambda module, given, result: result + 1),
        lambda: setattr(held, "data", torch.full((2,), 0.5)),
        lambda: setattr(read, "__defaults__", (1.0,)),
        lambda: monkeypatch.setattr(Reader, "extra", 1.0, raising=False),
        lambda: setattr(smc.model, "extra", 2.0),
        lambda: setattr(smc, "model", Reader(lambda model: 8.0)),
    ]
    smc.init()
    smc.step(0.0)
    for count, change in enumerate(changes, 1):
        change()
        for _ in range(2):
            smc.step(0.0)
            assert smc.state["x"].tolist() == [count] * 2


def test_nested_arguments_are_inputs():
    pair = collections.namedtuple("pair", "first rest")
    model = Covariate(lambda given: given.first["a"] + given.rest[0] * given.rest[1][0])
    smc = pfx.SMCFilter(model, num_particles=2, compile=True)
    smc.init()
    plans = len(runner._plans)
    for value in (1, 2, 3):
        smc.step(pair({"a": torch.tensor(value)}, [2, (value, "label")]))
        assert smc.state["x"][0] == 3 * value
    assert len(runner._plans) <= plans + 1


def test_the_pyro_samples_of_a_module_are_inputs():
    class Bayesian(pyro.nn.PyroModule, Walk):
        def __init__(self):
            super().__init__()
            self.shift = pyro.nn.PyroSample(dist.Normal(0.0, 1.0))

        def step(self, state, y):
            state["x"] = 0 * state["x"] + self.shift

        def forward(self):
            return self.shift, run(self).mean["x"][-1]

    model = Bayesian()
    for _ in range(2):
        torch.testing.assert_close(*model())


def test_a_tensor_of_unknown_origin_is_not_frozen():
    pyro.param("shift", torch.tensor(2.0))
    with pytest.warns(UserWarning, match="would freeze it"):
        assert run(Reader(lambda model: pyro.get_param_store()["shift"])).mean["x"][0] == 2


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda ctx, value: value.round())
    backward = staticmethod(lambda ctx, gradient: gradient)


def test_custom_gradients_are_kept_and_unused_parameters_get_none():
    used, unused = (torch.tensor(0.3, requires_grad=True) for _ in "ab")
    model = Reader(lambda model: StraightThrough.apply(used * 1))
    model.unused = unused
    run(model, differentiable=True).mean["x"][0].backward()
    assert used.grad.item() == pytest.approx(1) and unused.grad is None
    with pytest.warns(UserWarning, match="custom autograd function"):
        run(Reader(lambda model: StraightThrough.apply(used)), differentiable=True)


@pytest.mark.parametrize("is_watched", [True, False])
def test_compiling_shows_its_progress_to_a_terminal(is_watched, monkeypatch, capsys):
    build = graphs.compile_scan

    def slowly(*given):
        progress.announce("the last stage")
        time.sleep(0.8)
        return build(*given)

    monkeypatch.setattr(graphs, "compile_scan", slowly)
    monkeypatch.setattr(progress, "_DELAY", 0.1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_watched)
    run(Walk())
    assert (
        bool(re.search(r"compiling: 00:\d\d, the last stage", capsys.readouterr().err))
        == is_watched
    )
