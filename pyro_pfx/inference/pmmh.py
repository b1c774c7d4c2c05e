"""Particle marginal Metropolis-Hastings."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..arguments import check_positive
from ..failures import NumericalError, SMCFailed
from ..randomness import stream_key
from ..resamplers.registry import valid_alternative
from ..supports import bijection, is_delta
from .random_walk import RandomWalk

_PRIOR_DRAWS = 16
_ATTEMPTS = 8  # rounds of prior draws, to find a start at which the filter lives


class _Point(NamedTuple):
    positions: dict[str, Tensor]  # unconstrained
    values: dict[str, Tensor]
    log_density: float


class _Placement(Messenger):
    """Puts the latent sites at unconstrained positions, or draws them, and runs the filters."""

    def __init__(self, positions: dict[str, Tensor] | None, filtering: bool) -> None:
        self.given, self.filtering = positions, filtering
        self.positions: dict[str, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self.log_jacobian = 0.0

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["is_observed"] or site_is_subsample(msg) or is_delta(fn):
            return
        transform = bijection(fn)
        if transform is None:
            raise ValueError(f"PMMH moves continuous parameters only, and site {name!r} is not one")
        position = transform.inv(fn.sample()) if self.given is None else self.given[name]
        msg["value"] = self.values[name] = transform(position)
        self.positions[name] = position
        self.log_jacobian += transform.log_abs_det_jacobian(position, msg["value"]).sum().item()

    def _pyro_filter(self, msg: Any) -> None:
        smc, series, init_args = msg["args"]
        if not smc.resampler.valid:
            raise ValueError(
                f"PMMH needs an unbiased likelihood, and that of {smc.resampler!r} is heuristic; "
                f"use resampler={valid_alternative(smc.resampler)}"
            )
        # A filter's own seed would give every proposal the same noise, and the wrong posterior.
        found = smc._run(stream_key(None), series, init_args) if self.filtering else None
        msg["value"] = torch.zeros(()) if found is None else found.log_likelihood
        msg["done"] = True


class PMMH(MCMCKernel):
    """A kernel for ``pyro.infer.MCMC``, for a model that calls :func:`marginal`.

    See Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods". It is a random
    walk in unconstrained space, adapted during warm-up. Its posterior is exact for any number of
    particles; it mixes well when the log-likelihood's standard deviation is about 1 or less. A
    proposal at which the filter dies or overflows is rejected, and counted in the diagnostics.

    Args:
        model: A Pyro model whose latent sites are all continuous.
        step_size: The first proposals' length, as a share of the prior's spread.
    """

    def __init__(self, model: Callable[..., Any], step_size: float = 0.2) -> None:
        if not callable(model):
            raise TypeError(
                f"PMMH needs a Pyro model, a function that calls marginal, not {model!r}"
            )
        self.model = model
        self.step_size = check_positive("step_size", step_size)
        self.transforms: dict[str, Any] = {}  # the samples are constrained already
        self._start: dict[str, Tensor] | None = None
        self._current: _Point | None = None

    def __repr__(self) -> str:
        return f"PMMH({getattr(self.model, '__name__', type(self.model).__name__)})"

    @property
    def initial_params(self) -> Any:
        return self._start if self._current is None else self._current.values

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        """In unconstrained space, as for Pyro's own kernels."""
        self._start = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._arguments, self._warmup_left = (args, kwargs), warmup_steps
        self._proposed = self._accepted = self._failures = 0
        self._error: ValueError | None = None
        draws = self._prior_draws()
        if not draws[0]:
            raise ValueError("the model has no latent site for PMMH to sample")
        if self._start is not None and set(self._start) != set(draws[0]):
            raise ValueError(f"initial_params has {sorted(self._start)}, not {sorted(draws[0])}")
        self._current = self._first_point(draws)
        rows = torch.stack([self._flatten(draw) for draw in draws]).nan_to_num(0.0, 0.0, 0.0)
        spread = (rows - rows.median(0).values).abs().median(0).values
        scale = self.step_size * torch.where(spread > 0, 1.5 * spread, 1.0)
        self._walk = RandomWalk(scale, warmup_steps)
        self._failures = 0

    def _prior_draws(self) -> list[dict[str, Tensor]]:
        return [self._evaluate(None, filtering=False).positions for _ in range(_PRIOR_DRAWS)]

    def _first_point(self, draws: list[dict[str, Tensor]]) -> _Point:
        for _ in range(_ATTEMPTS):
            starts = draws if self._start is None else [self._start]
            best = max(map(self._try, starts), key=lambda point: point.log_density)
            if best.log_density > -math.inf:
                return best
            draws = self._prior_draws()
        raise SMCFailed(f"PMMH found no start at which the filter lives: {self._error}")

    def _evaluate(self, positions: dict[str, Tensor] | None, filtering: bool = True) -> _Point:
        args, kwargs = self._arguments
        with torch.no_grad(), poutine.block(), _Placement(positions, filtering) as placed:
            trace = poutine.trace(self.model).get_trace(*args, **kwargs)
            log_density = float(trace.log_prob_sum()) + placed.log_jacobian
        return _Point(
            placed.positions, placed.values, log_density if log_density < math.inf else -math.inf
        )

    def _try(self, positions: dict[str, Tensor]) -> _Point:
        try:
            point = self._evaluate(positions)
        except (SMCFailed, NumericalError) as error:
            point, self._error = _Point(positions, {}, -math.inf), error
        self._failures += point.log_density == -math.inf
        return point

    @staticmethod
    def _flatten(positions: dict[str, Tensor]) -> Tensor:
        return torch.cat([value.reshape(-1) for value in positions.values()])

    def sample(self, params: Any) -> dict[str, Tensor]:
        current = self._current
        assert current is not None
        moved = self._walk.propose(self._flatten(current.positions))
        parts = moved.split([value.numel() for value in current.positions.values()])
        pairs = zip(current.positions.items(), parts, strict=True)
        proposal = self._try({name: part.view_as(old).to(old.dtype) for (name, old), part in pairs})
        log_ratio = proposal.log_density - current.log_density
        accepted = torch.rand((), device="cpu").log().item() < log_ratio
        self._current = current = proposal if accepted else current
        self._walk.adapt(self._flatten(current.positions), log_ratio, accepted)
        self._proposed, self._accepted = self._proposed + 1, self._accepted + accepted
        self._warmup_left -= 1
        if self._warmup_left == 0:
            self._proposed = self._accepted = self._failures = 0
        return current.values

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict([("acc. prob", f"{self.diagnostics()['acceptance rate']:.3f}")])

    def diagnostics(self) -> dict[str, Any]:
        return {
            "acceptance rate": self._accepted / max(self._proposed, 1),
            "filter failures": self._failures,
            "divergences": [],  # a random walk has none, and ArviZ asks
        }

    def cleanup(self) -> None:
        self._current = None
