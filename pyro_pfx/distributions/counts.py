"""Log-probabilities of counts that stay accurate for large ones, and right at a mean of zero.

Torch's are small differences of large terms, which float32 loses from about 100,000 on. They also
clamp a probability to at least 1e-7, and give NaN where a mean is zero. These work in float64.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..core.tensors import may_hold, unexpanded
from .internals import as_given

Formula = Callable[[Any, Tensor], Tensor]

_HUGE = 1e9  # beyond this, even float64 loses a difference of two log-gammas


def widened(parameter: Tensor, event_dim: int = 0) -> Tensor:
    """In float64, and without repeats unless their gradients are needed."""
    return (parameter if parameter.requires_grad else unexpanded(parameter, event_dim)).double()


def safe_log(value: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 instead of NaN at 0."""
    zero = value == 0
    if not may_hold(zero):
        return value.log()
    return torch.where(zero, -math.inf, torch.where(zero, 1.0, value).log())


def log_power(log_base: Tensor, exponent: Tensor) -> Tensor:
    """``log(base ** exponent)``, where 0 to the power of 0 is 1."""
    zero = log_base == -math.inf
    if not may_hold(zero):
        return exponent * log_base
    return torch.where(zero & (exponent != 0), -math.inf, exponent * log_base.masked_fill(zero, 0))


def log_rising(start: Tensor, count: Tensor) -> Tensor:
    """``log(start (start + 1) ... (start + count - 1))``."""
    zero = start == 0
    start = start.masked_fill(zero, 1)
    result = (start + count).lgamma() - start.lgamma()
    if may_hold(huge := start > _HUGE):
        stirling = (start - 0.5) * (count / start).log1p() + count * ((start + count).log() - 1)
        result = torch.where(huge, stirling, result)
    return torch.where(zero & (count != 0), -math.inf, result) if may_hold(zero) else result


def log_chances(probs: Tensor | None, logits: Tensor | None) -> tuple[Tensor, Tensor]:
    """The logarithms of the chances of success and of failure, from whichever is given."""
    if probs is None:
        assert logits is not None
        logits = widened(logits)
        return logsigmoid(logits), logsigmoid(-logits)
    probs = widened(probs).clamp(0, 1)  # as torch does, for a chance that was rounded past 1
    certain = probs == 1
    return safe_log(probs), (-probs.masked_fill(certain, 0)).log1p().masked_fill(certain, -math.inf)


def _poisson(fn: Any, count: Tensor) -> Tensor:
    rate = widened(fn.rate)
    result = log_power(safe_log(rate), count) - rate - (count + 1).lgamma()
    return result.masked_fill(rate == math.inf, -math.inf)


def _bernoulli(fn: Any, value: Tensor) -> Tensor:
    success, failure = log_chances(*as_given(fn))
    return log_power(success, value) + log_power(failure, 1 - value)


def _geometric(fn: Any, count: Tensor) -> Tensor:
    given = (None, fn.logits) if "logits" in vars(fn) else (fn.probs, None)
    success, failure = log_chances(*given)
    return success + log_power(failure, count)


def _out_of(total: Tensor, count: Tensor, log_order: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """From the log-probability of one order of so many successes and failures."""
    failures = widened(total) - count
    impossible = (count < 0) | (failures < 0)
    count, failures = count.clamp(min=0), failures.clamp(min=0)
    orders = log_rising(failures + 1, count) - (count + 1).lgamma()
    return (orders + log_order(count, failures)).masked_fill(impossible, -math.inf)


def _binomial(fn: Any, count: Tensor) -> Tensor:
    success, failure = log_chances(*as_given(fn))
    return _out_of(
        fn.total_count,
        count,
        lambda won, lost: log_power(success, won) + log_power(failure, lost),
    )


def _beta_binomial(fn: Any, count: Tensor) -> Tensor:
    one, zero = widened(fn.concentration1), widened(fn.concentration0)

    def log_order(won: Tensor, lost: Tensor) -> Tensor:
        return log_rising(one, won) + log_rising(zero, lost) - log_rising(one + zero, won + lost)

    return _out_of(fn.total_count, count, log_order)


def _until(size: Tensor, success: Tensor, failure: Tensor, count: Tensor) -> Tensor:
    """``count`` successes before ``size`` failures."""
    orders = log_rising(size, count) - (count + 1).lgamma()
    return orders + log_power(success, count) + log_power(failure, size)


def _negative_binomial(fn: Any, count: Tensor) -> Tensor:
    return _until(widened(fn.total_count), *log_chances(*as_given(fn)), count)


def _gamma_poisson(fn: Any, count: Tensor) -> Tensor:
    rate = widened(fn.rate)
    return _until(widened(fn.concentration), -rate.log1p(), -rate.reciprocal().log1p(), count)


def _categorical(fn: Any, value: Tensor) -> Tensor:
    probs, logits = as_given(fn)
    index, table = torch.broadcast_tensors(
        value.long().unsqueeze(-1), logits if probs is None else probs
    )
    found = table.gather(-1, index[..., :1]).squeeze(-1)
    return found if probs is None else safe_log(found)


def _one_hot(fn: Any, value: Tensor) -> Tensor:
    return _categorical(fn, value.argmax(-1))


def log_shares(categorical: Any) -> Tensor:
    """Normalised again, since a count would multiply the rounding error of their sum."""
    probs, logits = as_given(categorical)
    return (safe_log(widened(probs, 1)) if logits is None else widened(logits, 1)).log_softmax(-1)


def _multinomial(fn: Any, counts: Tensor) -> Tensor:
    each = log_power(log_shares(fn), counts) - (counts + 1).lgamma()
    return each.sum(-1) + (counts.sum(-1) + 1).lgamma()


def _dirichlet_multinomial(fn: Any, counts: Tensor) -> Tensor:
    strength, total = widened(fn.concentration, 1), counts.sum(-1)
    each = log_rising(strength, counts) - (counts + 1).lgamma()
    return each.sum(-1) + (total + 1).lgamma() - log_rising(strength.sum(-1), total)


_BY_NAME: dict[str, Formula] = {
    "Poisson": _poisson,
    "Bernoulli": _bernoulli,
    "Geometric": _geometric,
    "Binomial": _binomial,
    "ExtendedBinomial": _binomial,
    "BetaBinomial": _beta_binomial,
    "ExtendedBetaBinomial": _beta_binomial,
    "NegativeBinomial": _negative_binomial,
    "GammaPoisson": _gamma_poisson,
    "Categorical": _categorical,
    "OneHotCategorical": _one_hot,
    "Multinomial": _multinomial,
    "DirichletMultinomial": _dirichlet_multinomial,
}

# By the method that each replaces, so that it serves the subclasses that have none of their own.
FORMULAS: dict[Any, Formula] = {
    getattr(library, name).log_prob: formula
    for library in (dist, torch.distributions)
    for name, formula in _BY_NAME.items()
    if hasattr(library, name)
}
