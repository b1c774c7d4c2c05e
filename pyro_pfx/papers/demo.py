"""The tables that ``python -m pyro_pfx`` prints."""

from functools import partial
from typing import Any

import torch

from .. import models
from ..comparison import compare
from ..exact import kalman_filter
from ..exact.squares import squares_filter
from ..resamplers import Tempered

_FAMILIES = ("genetic", "gravitational-field", "chaotic-crow-search")
_METHODS = ("systematic", *_FAMILIES, *(f"corrected-{name}" for name in _FAMILIES))


def demo() -> None:
    print("Squares: six components, each seen through its square, so 64 modes.\n", flush=True)
    squares = models.Squares(6)
    methods: dict[str, Any] = {"systematic": "systematic"}
    methods["systematic, many"] = {"num_particles": 30_000}
    methods["tempered, no moves"] = Tempered("genetic", sweeps=0)
    methods |= {f"tempered-{name}": f"tempered-{name}" for name in _FAMILIES}
    reference = partial(squares_filter, squares)
    print(compare(squares, steps=6, resamplers=methods, replicates=10, reference=reference))

    model, flow = models.nile()
    exact = kalman_filter(model, flow).log_likelihood.item()
    print(f"\nThe Nile at Aswan, 1871-1970. The exact log-likelihood is {exact:.4f}.\n", flush=True)
    print(compare(model, flow, resamplers=_METHODS, num_particles=200, replicates=10), flush=True)

    print("\nThe growth benchmark with sharp observations (Q 10, R 0.1), simulated.\n", flush=True)
    growth, times = models.Growth(10.0, 0.1), torch.arange(30.0)
    grid = torch.linspace(-36, 36, 1201)
    print(compare(growth, times, resamplers=_METHODS, replicates=40, reference=grid))
    print(
        "\ndistance: from the exact posterior mean. log-lik. error: the median absolute error."
        "\nevaluations: of the model, in each step. ms: for one series, run in a batch."
    )
