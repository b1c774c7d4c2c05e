import dataclasses
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Walk
from .test_pmmh import variance_model


class Fitted(Walk):
    """Kills the first other process that runs it, if it is given a file to say so in."""

    def __init__(self, marker=None):
        self.marker, self.home = marker, os.getpid()

    def step(self, state, y=None):
        if self.marker and os.getpid() != self.home and not Path(self.marker).exists():
            Path(self.marker).touch()
            os._exit(1)
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
        pyro.sample("y", dist.Normal(x, pyro.param("noise", torch.tensor(1.0))), obs=y)


def work(executor, marker=None):
    options = {"resamplers": ["systematic", "genetic"], "num_particles": [10, 20], "replicates": 4}
    table = pfx.compare(Fitted(marker), steps=5, executor=executor, **options)
    mcmc = pfx.sample_chains(
        pfx.PMMH(variance_model), num_samples=10, num_chains=3, executor=executor, seed=0
    )
    return [dataclasses.replace(row, seconds=0) for row in table], mcmc.get_samples()[
        "variance"
    ].tolist()


@pytest.fixture
def expected(float64):
    pyro.param("noise", torch.tensor(0.3))  # workers have to be told of this, and of float64
    return work(None)


@pytest.mark.parametrize("workers", [1, 3])
def test_threads(workers, expected):
    with ThreadPoolExecutor(workers) as executor:
        assert work(executor) == expected


@pytest.mark.slow
def test_processes(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert work(executor) == expected


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert work(client.get_executor(), str(tmp_path / "lost")) == expected
        with pytest.raises(TypeError, match="get_executor"):
            work(client)
    assert (tmp_path / "lost").exists()
