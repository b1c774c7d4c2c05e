import os

import pyro
import pytest
import torch

from pyro_pfx.compiled import graphs, runner

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to run, such as cuda")
    parser.addoption(
        "--inductor",
        action="store_true",
        help="compile every trace; by default most are interpreted, which saves half an hour",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "inductor: always compiles to machine code")
    if os.environ.get("PYTEST_XDIST_WORKER"):
        torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_unless")
        if marker and not any(
            all(item.callspec.params[name] == value for name, value in case.items())
            for case in marker.args
        ):
            item.add_marker(pytest.mark.slow)


def interpret(routine, pieces, scan):
    kernels = [lambda inputs, run=piece.module.forward: run(*inputs) for piece in pieces]
    return scan.of_step(routine.in_python(kernels))


@pytest.fixture(autouse=True)
def fresh_start(request, monkeypatch):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    if not (request.config.getoption("--inductor") or request.node.get_closest_marker("inductor")):
        monkeypatch.setattr(graphs, "compile_scan", interpret)
        monkeypatch.setattr(graphs, "_kernels", type(graphs._kernels)())
        monkeypatch.setattr(runner, "_plans", type(runner._plans)())
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    torch.set_default_dtype(request.param)
    return request.param


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)


@pytest.fixture(params=[False, True], ids=["eager", "compiled"])
def compile(request):
    return request.param
