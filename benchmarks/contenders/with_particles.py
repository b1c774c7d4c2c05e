"""``particles``, through its Feynman-Kac interface, which is its fastest. It works in float64."""

import math
from collections.abc import Callable

import numpy as np
import particles
from scipy.special import ndtri

from . import problem as spec


def _normal(residual: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    return -0.5 * ((residual / scale) ** 2 + np.log(2 * np.pi)) - np.log(scale)


class _Bootstrap(particles.FeynmanKac):
    def __init__(self, problem: spec.Problem, random: np.random.Generator) -> None:
        super().__init__(len(problem.observations))
        self.name, self.y, self.noise = problem.model, problem.observations, random.standard_normal
        self.scale = spec.PROCESS_SCALE.get(self.name, spec.BURST_SCALE)
        self.du = 4 if self.name == "tracking" else 1

    def M0(self, N: int) -> np.ndarray:
        return self._first(self.noise((N, 4) if self.du == 4 else N))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return self._move(t, xp, self.noise(xp.shape))

    def Gamma0(self, u: np.ndarray) -> np.ndarray:
        return self._first(ndtri(u))

    def Gamma(self, t: int, xp: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._move(t, xp, ndtri(u).reshape(xp.shape))

    def _first(self, noise: np.ndarray) -> np.ndarray:
        if self.name == "volatility":
            return spec.VOLATILITY_MEAN + self.scale / np.sqrt(1 - spec.PERSISTENCE**2) * noise
        if self.name == "tracking":
            return self.M(0, spec.TRACK_START + spec.TRACK_START_SCALE * noise)
        return self.M(0, noise + 0.1 * (self.name == "growth"))

    def _move(self, t: int, xp: np.ndarray, standard: np.ndarray) -> np.ndarray:
        noise = self.scale * standard
        if self.name == "growth":
            return xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * t) + noise
        if self.name == "bursts":
            return spec.BURST_PERSISTENCE * xp + noise
        if self.name == "volatility":
            return spec.VOLATILITY_MEAN + spec.PERSISTENCE * (xp - spec.VOLATILITY_MEAN) + noise
        x = xp + noise * spec.TRACK_NOISE
        x[:, 0::2] += xp[:, 1::2]
        return x

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        y = self.y[t]
        if self.name == "growth":
            return _normal(y - x**2 / 20, 1.0)
        if self.name == "bursts":
            ways = math.log(math.comb(spec.BURST_TRIALS, int(y)))
            return ways + y * x - spec.BURST_TRIALS * np.logaddexp(0, x)
        if self.name == "volatility":
            return _normal(y, np.exp(x / 2))
        distance = _normal(y[0] - np.sqrt(x[:, 0] ** 2 + x[:, 2] ** 2), spec.RANGE_SCALE)
        return distance + _normal(y[1] - np.arctan2(x[:, 2], x[:, 0]), spec.BEARING_SCALE)


def build(problem: spec.Problem) -> Callable[[int], float]:
    def run(seed: int) -> float:
        model = _Bootstrap(problem, np.random.default_rng(seed))
        smc = particles.SMC(fk=model, N=problem.particles, ESSrmin=1.1, qmc=bool(problem.options))
        smc.run()
        return smc.logLt

    return run
