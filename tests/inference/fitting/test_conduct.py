"""Starts, executors, interrupts, refusals, and what a fit leaves behind."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from distributed import Client

import pyro_pfx as pfx

from ...helpers import Walk, observing
from .models import Offset, Y, fit, positive
from .test_estimates import InPython, Keeping

QUICK = {"iterations": 3, "refine": False}
STARTS = [{"mean": -1.0}, {"mean": 9.0}]


@pytest.mark.parametrize("method", ["iterated-filtering", "gradient", "genetic"])
@pytest.mark.slow_unless({"compile": False}, {"method": "iterated-filtering"})
def test_starts_run_as_a_batch(method, compile):
    options = {"starts": STARTS, "refine": False, "iterations": 20, "smc": {"compile": compile}}
    fitted = fit(Offset(), method=method, **options)
    distances = (fitted.trace.params["mean"] - Y.nanmean()).abs()
    assert distances.shape == (20, 2) and (distances[-1] < 2).all()  # from about 5
    assert fitted.trace.to_dataframe().loc[(20, 1), "mean"] == fitted.trace.params["mean"][-1, 1]
    lines = pfx.plots.trace(fitted).axes[1].lines
    assert lines[1].get_ydata().tolist() == fitted.trace.params["mean"][:, 1].tolist()


def on(executor):
    pyro.clear_param_store()
    fitted = fit(Offset(), starts=3, executor=executor, **QUICK)
    return fitted.trace.params["mean"].tolist(), pyro.param("mean").item()


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.slow_unless({"kind": "threads"})
def test_every_executor_gives_the_same_fit(kind):
    with ThreadPoolExecutor(1) as executor:
        expected = on(executor)
    assert len(set(expected[0][0])) == 3
    if kind == "dask":
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
            assert on(client.get_executor()) == expected
        return
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        assert on(executor) == expected


def test_a_seed_repeats_and_nothing_else_is_touched():
    smc = pfx.SMCFilter(Keeping(), None, 50, seed=0)
    before, stream = smc.run(Y[:2]).log_likelihood, torch.get_rng_state()
    held = pyro.param("mean").unconstrained()
    first = pfx.fit(smc, Y, starts=STARTS, **QUICK)
    assert pfx.fit(smc, Y, starts=STARTS, **QUICK).log_likelihood == first.log_likelihood
    assert (
        smc.log_likelihood == before and smc.model.t == 2 and type(smc.model.half) is torch.Tensor
    )
    assert torch.equal(stream, torch.get_rng_state())
    assert pyro.param("mean").unconstrained() is held and held.grad is None


def test_a_fit_is_pickled_without_its_model():
    class Local(Offset):
        pass

    fitted = fit(Local())
    opened = pickle.loads(pickle.dumps(fitted))
    assert opened.summary() == fitted.summary() and opened.to_dataframe().equals(
        fitted.to_dataframe()
    )
    with pytest.raises(ValueError, match="pickled"):
        opened.profile("mean")


def stopping(error, runs):
    """A model that raises in these runs, counted from 1."""
    count = iter(range(1, 10**6))

    class Stopping(Offset):
        def init(self, state):
            if next(count) in runs:
                raise error
            super().init(state)

    return Stopping()


def test_an_interrupt_returns_the_best_fit_so_far():
    with pytest.warns(UserWarning, match="interrupted"):
        fitted = fit(stopping(KeyboardInterrupt, [35]), iterations=100)
    assert 10 < len(fitted.trace) < 35 and fitted.log_likelihood.isfinite()
    assert abs(pyro.param("mean") - Y.nanmean()) < 1 and pyro.param("mean") == fitted.params["mean"]


def test_another_interrupt_keeps_it_in_the_store():
    with pytest.raises(KeyboardInterrupt):
        fit(stopping(KeyboardInterrupt, range(35, 99)), iterations=100)
    assert abs(pyro.param("mean") - Y.nanmean()) < 1


@pytest.mark.parametrize("run", [2, 3, 20, 30])
@pytest.mark.parametrize("exists", [False, True])
def test_a_failed_fit_leaves_the_store_as_it_was(run, exists):
    expected = {"mean": Offset().mean().item()} if exists else {}
    with pytest.raises(OSError, match="the user's own"):
        fit(stopping(OSError("the user's own"), [run]), **QUICK)
    assert {name: value.item() for name, value in pyro.get_param_store().items()} == expected


class Idle(Offset):
    def mean(self):
        positive("idle", 1.0)
        return super().mean()


def test_parameters_that_cannot_be_fitted_are_named():
    with pytest.raises(ValueError, match="no parameter to fit"):
        fit(Walk())
    with pytest.raises(ValueError, match=r"\['early'\], which it never reads.*inside init or step"):
        fit(pfx.models.LocalLevel(positive("early", 1.0)))
    with pytest.warns(UserWarning, match=r"never reads the parameters \['early'\]"):
        assert list(fit(Offset(), **QUICK).params) == ["mean"]
    with pytest.raises(ValueError, match=r"never reads \['early'\]"):
        fit(Offset(), parameters=["early"])
    pyro.clear_param_store()
    with pytest.raises(ValueError, match=r"does not depend on \['idle'\].*parameters=\['mean'\]"):
        fit(Idle())
    assert list(fit(Idle(), parameters=["mean"], **QUICK).params) == ["mean"]


def test_a_start_at_which_the_filter_dies():
    def uniform(x):
        return dist.Uniform(x - positive("width", 0.1), x + positive("width", 0.1))

    with pytest.raises(pfx.SMCFailed, match=r"starting values \(width=0.1\).*'y' at step 2"):
        fit(observing(uniform), [0.0, 30.0])
    assert "width" not in pyro.get_param_store()
    with pytest.warns(UserWarning, match=r"dies at the starts \[0\]"):
        fitted = fit(observing(uniform), [0.0, 30.0], starts=[{}, {"width": 40.0}], **QUICK)
    assert fitted.log_likelihood.isfinite()


def test_an_invalid_parameter_is_only_a_poor_one():
    model = observing(lambda x: dist.Gamma(pyro.param("shape", torch.tensor(0.05)), 1.0))
    for method in ("iterated-filtering", "gradient", "genetic"):
        fitted = fit(
            model,
            [0.1, 2.0],
            method=method,
            scales={"shape": 1.0},
            starts=[{"shape": 0.05}],
            refine=False,
        )
        assert 0.5 < fitted.params["shape"] < 1.5  # 0.9 is the best


class Pooling(Offset):
    """A table that is as long as the particles."""

    table = torch.arange(200.0)

    def mean(self):
        return (super().mean() * self.table)[1]


def test_a_table_is_not_taken_for_the_particles():
    fitted = fit(Pooling(), particles=200, method="iterated-filtering", iterations=30, refine=False)
    assert abs(fitted.trace.params["mean"][-1, 0] - Y.nanmean()) < 0.5


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (InPython, {"method": "iterated-filtering"}, r"into Python.*step 1.*particle-swarm"),
        (InPython, {"method": "gradient"}, r"no gradient reaches \['mean'\]"),
        (Offset, {"method": "genetics"}, "Did you mean 'genetic'"),
        (Offset, {"method": pfx.resamplers.Systematic()}, "instance of a Search"),
        (Offset, {"starts": [{"man": 1.0}]}, r"starts names \['man'\]"),
        (Offset, {"starts": [{"mean": [1.0, 2.0]}]}, "has shape"),
        (Offset, {"iteration": 3}, "Did you mean 'iterations'"),
        (Offset, {"starts": 0}, "at least 1"),
        (Offset, {"scales": {"mean": 0}}, "above 0"),
        (Offset, {"executor": "dask"}, "get_executor"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model(), **options)
