"""The table that ``python -m pyro_pfx`` prints."""

import torch

from .. import models
from ..comparison import compare
from ..exact import kalman_filter

_FAMILIES = ("genetic", "gravitational-field", "chaotic-crow-search")
_METHODS = ("systematic", *_FAMILIES, *(f"corrected-{name}" for name in _FAMILIES))


def demo() -> None:
    model, flow = models.nile()
    exact = kalman_filter(model, flow).log_likelihood.item()
    print(f"The Nile at Aswan, 1871-1970. The exact log-likelihood is {exact:.4f}.\n", flush=True)
    print(compare(model, flow, resamplers=_METHODS, num_particles=200, replicates=10), flush=True)

    print("\nThe growth benchmark with sharp observations (Q 10, R 0.1), simulated.\n", flush=True)
    growth, times = models.Growth(10.0, 0.1), torch.arange(30.0)
    grid = torch.linspace(-36, 36, 1201)
    print(compare(growth, times, resamplers=_METHODS, replicates=40, reference=grid))
    print(
        "\ndistance: from the exact posterior mean. log-lik. error: the median absolute error."
        "\nevaluations: of the model, in each step. ms: for one series, run in a batch."
    )
