"""``particles``, through its Feynman-Kac interface, which is its fastest. It works in float64."""

from collections.abc import Callable

import numpy as np
import particles

from . import problem as spec


def _normal(residual: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    return -0.5 * ((residual / scale) ** 2 + np.log(2 * np.pi)) - np.log(scale)


class _Bootstrap(particles.FeynmanKac):
    def __init__(self, problem: spec.Problem, random: np.random.Generator) -> None:
        super().__init__(len(problem.observations))
        self.name, self.y, self.noise = problem.model, problem.observations, random.standard_normal
        self.scale = spec.PROCESS_SCALE[self.name]

    def M0(self, N: int) -> np.ndarray:
        if self.name == "growth":
            return self.M(0, 0.1 + self.noise(N))
        if self.name == "volatility":
            stationary = self.scale / np.sqrt(1 - spec.PERSISTENCE**2)
            return spec.VOLATILITY_MEAN + stationary * self.noise(N)
        return self.M(0, spec.TRACK_START + spec.TRACK_START_SCALE * self.noise((N, 4)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        noise = self.scale * self.noise(xp.shape)
        if self.name == "growth":
            return xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * t) + noise
        if self.name == "volatility":
            return spec.VOLATILITY_MEAN + spec.PERSISTENCE * (xp - spec.VOLATILITY_MEAN) + noise
        x = xp + noise * spec.TRACK_NOISE
        x[:, 0::2] += xp[:, 1::2]
        return x

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        y = self.y[t]
        if self.name == "growth":
            return _normal(y - x**2 / 20, 1.0)
        if self.name == "volatility":
            return _normal(y, np.exp(x / 2))
        distance = _normal(y[0] - np.sqrt(x[:, 0] ** 2 + x[:, 2] ** 2), spec.RANGE_SCALE)
        return distance + _normal(y[1] - np.arctan2(x[:, 2], x[:, 0]), spec.BEARING_SCALE)


def build(problem: spec.Problem) -> Callable[[int], float]:
    def run(seed: int) -> float:
        model = _Bootstrap(problem, np.random.default_rng(seed))
        smc = particles.SMC(fk=model, N=problem.particles, ESSrmin=1.1)
        smc.run()
        return smc.logLt

    return run
