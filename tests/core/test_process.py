"""What the filter shares with the rest of the process: generators, handlers, devices, imports."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.core.randomness import private_stream

from ..helpers import Counting, Walk, assert_mean, assert_same

Y = [0.5, 2.0, 1.0]


def test_threads_give_their_serial_results(compile):
    model = Walk() if compile else Counting()  # shared, counter and all

    def job(seed):
        smc = pfx.SMCFilter(model, None, 500, seed=seed, compile=compile)
        return smc.run(Y * 3).log_likelihood.item(), pfx.simulate(model, steps=2, seed=seed)[
            "y"
        ].tolist()

    expected, interval = list(map(job, range(24))), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(job, range(24))) == expected
    finally:
        sys.setswitchinterval(interval)
    assert not pyro.poutine.runtime._PYRO_STACK
    assert torch.distributions.Distribution._validate_args is True


def test_another_threads_sample_site_is_not_the_filters():
    drawn = []

    def interrupt(x, y):
        thread = threading.Thread(target=lambda: drawn.append(pyro.sample("x", dist.Normal(0, 1))))
        thread.start(), thread.join()

    pfx.SMCFilter(Walk(interrupt)).run([0.0])
    assert drawn[0].shape == ()


def test_keys_that_agree_in_32_bits_have_streams_of_their_own():
    def draws(key, step):
        with private_stream(key, step):
            return torch.randn(100_000, dtype=torch.float64)

    first = draws(5, 0)
    assert torch.equal(first, draws(5, 0))
    assert_mean(first**2, 1.0)
    for other in (draws(5 + 2**32, 0), draws(5, 1), draws(5, 2**32)):
        assert_mean(first * other, 0.0, max_error=0.005)


def test_the_step_that_starts_a_device_is_seeded(monkeypatch):
    class Lazy(Counting):
        """Stands for a model on CUDA, whose generators appear at its first use."""

        def init(self, state):
            if not torch.cuda.default_generators:
                generator = torch.Generator()
                generator.seed()
                monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
            super().init(state)
            noise = torch.randn(state["x"].shape, generator=torch.cuda.default_generators[0])
            state["x"] = state["x"] + noise

    monkeypatch.setattr(torch.cuda, "default_generators", ())
    first, second = (pfx.SMCFilter(Lazy(), seed=0).run(Y) for _ in range(2))
    assert_same(first, second)
    (generator,) = torch.cuda.default_generators
    untouched = torch.Generator().manual_seed(generator.initial_seed())
    assert torch.equal(generator.get_state(), untouched.get_state())


@pytest.mark.parametrize("resampler", ["systematic", "rejuvenate"])
def test_a_checkpoint_moves_to_the_models_device(resampler):
    source, target = (
        pfx.SMCFilter(pfx.models.LocalLevel(device=device), None, 9, resampler=resampler)
        for device in ("cpu", "meta")
    )
    source.run(Y)
    target.load_state_dict(source.state_dict())
    target.step(0.3)
    assert target.state["x"].is_meta and target.log_likelihood.is_meta


def test_it_imports_and_runs_without_torchs_compiler():
    script = """
import sys, warnings, torch, pyro
for name in ("_inductor", "_dynamo", "_subclasses.fake_tensor", "fx.experimental.proxy_tensor"):
    sys.modules["torch." + name] = None
import pyro_pfx as pfx
pfx.SMCFilter(pfx.models.LocalLevel(), compile=True).run([0.0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "runs eagerly" in done.stderr, done.stderr
