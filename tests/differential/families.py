"""Each family under Pyro's name and parameters: in SciPy, and as a guide would propose it."""

from types import SimpleNamespace

import numpy as np
import pyro.distributions as dist
from scipy import stats


def categorical(probs):
    probs = probs / probs.sum(-1, keepdims=True)
    chances = list(enumerate(np.moveaxis(probs, -1, 0)))
    return SimpleNamespace(
        cdf=lambda value: sum(chance * (k <= value) for k, chance in chances),
        pmf=lambda value: probs[..., int(value)],
    )


def negative_binomial(total_count, probs=None, logits=None):
    failure = 1 - probs if logits is None else 1 / (1 + np.exp(logits))
    return stats.nbinom(np.maximum(total_count, 1e-300), failure)  # SciPy refuses a count of 0


def zero_inflated_poisson(rate, gate):
    return SimpleNamespace(pmf=lambda y: gate * (y == 0) + (1 - gate) * stats.poisson.pmf(y, rate))


def multivariate_normal(loc, covariance):
    def pdf(y):
        seen = ~np.isnan(y)
        return stats.multivariate_normal(cov=covariance[seen][:, seen]).pdf((y - loc)[..., seen])

    return SimpleNamespace(pdf=pdf)


SCIPY = {
    "Normal": stats.norm,
    "StudentT": stats.t,
    "Laplace": stats.laplace,
    "LogNormal": lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
    "Gamma": lambda concentration, rate: stats.gamma(concentration, scale=1 / rate),
    "Beta": stats.beta,
    "Uniform": lambda low, high: stats.uniform(low, high - low),
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "VonMises": lambda loc, concentration: stats.vonmises(concentration, loc),
    "Bernoulli": stats.bernoulli,
    "Categorical": categorical,
    "Poisson": stats.poisson,
    "Binomial": stats.binom,
    "NegativeBinomial": negative_binomial,
    "GammaPoisson": lambda concentration, rate: stats.nbinom(concentration, 1 / (1 + 1 / rate)),
    "BetaBinomial": lambda a, b, total_count: stats.betabinom(total_count, a, b),
    "ZeroInflatedPoisson": zero_inflated_poisson,
    "Geometric": lambda probs: stats.geom(probs, loc=-1),
    "Multinomial": stats.multinomial,
    "MultivariateNormal": multivariate_normal,
}

# Off centre and no lighter in the tails, so that the weights matter and have a finite variance.
PROPOSALS = {
    "Normal": lambda loc, scale: dist.Normal(loc + 0.3 * scale, 1.4 * scale),
    "StudentT": lambda df, loc, scale: dist.StudentT(df / 2, loc + 0.3 * scale, 1.2 * scale),
    "Laplace": lambda loc, scale: dist.Laplace(loc + 0.3 * scale, 1.3 * scale),
    "LogNormal": lambda loc, scale: dist.LogNormal(loc + 0.3 * scale, 1.4 * scale),
    "Gamma": lambda concentration, rate: dist.Gamma(0.7 * concentration, 0.6 * rate),
    "Beta": lambda a, b: dist.Beta(0.8 * a, 0.6 * b),
    "Uniform": lambda low, high: dist.Uniform(low - 0.1, high + 0.2),
    "Exponential": lambda rate: dist.Exponential(0.7 * rate),
    "VonMises": lambda loc, concentration: dist.VonMises(loc + 0.1, 0.6 * concentration),
    "Bernoulli": lambda probs: dist.Bernoulli(0.25 + 0.6 * probs),
    "Categorical": lambda probs: dist.Categorical(probs + 0.2),
    "Poisson": lambda rate: dist.Poisson(rate + 0.3 * rate**0.5),
    "Binomial": lambda count, p: dist.Binomial(count, p + 0.3 * (1 - p) * (p / (count + 1)) ** 0.5),
    "NegativeBinomial": lambda count, probs: dist.NegativeBinomial(count, 0.1 + 0.9 * probs),
}
