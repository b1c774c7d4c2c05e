"""Backward smoothing beside that of ``particles``: ``make bench ARGS="--parts smoothing"``.

Both filter and then sample as many paths as there are particles. The models are linear, so that
each smoother's means and variances can be held against Kalman's.
"""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_pfx as pfx

from .timing import medians, print_table, seconds

PARTICLES, STEPS, REPEATS = 2000, 200, 5


def models() -> dict[str, pfx.models.LinearGaussian]:
    moving = torch.block_diag(*[torch.tensor([[1.0, 1.0], [0.0, 1.0]])] * 2)
    noise = 0.1 * torch.block_diag(*[torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1.0]])] * 2)
    return {
        "AR(1)": pfx.models.LinearGaussian([[0.9]], [[0.25]], [[1.0]], [[1.0]], [0.0], [[1.0]]),
        "4-D tracking": pfx.models.LinearGaussian(
            moving, noise, torch.eye(4)[::2], torch.eye(2), torch.zeros(4), torch.eye(4)
        ),
    }


class Scalar:
    """The AR(1) model as a user would write it."""

    def init(self, state) -> None:
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, y) -> None:
        state["x"] = pyro.sample("x", dist.Normal(0.9 * state["x"], 0.5))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


def ours(model, y, compile: bool, **options):
    model, y = (Scalar(), y[:, 0]) if len(model.initial_mean) == 1 else (model, y)

    def run(seed: int):
        smc = pfx.SMCFilter(model, None, PARTICLES, seed=seed, compile=compile)
        paths = pfx.smooth(smc, y, **{"num_paths": PARTICLES} | options)
        return paths.mean["x"].reshape(STEPS, -1), paths.variance["x"].reshape(STEPS, -1)

    return run


def theirs(model, y, by_hand: bool):
    import particles
    from particles import kalman, state_space_models

    parts = {name: value.double().numpy() for name, value in vars(model).items()}
    move, sensor, y = parts["transition_matrix"], parts["observation_matrix"], y.double().numpy()
    factor = np.linalg.cholesky(parts["transition_covariance"])
    whitener, size = np.linalg.inv(factor), len(move)

    class Bootstrap(particles.FeynmanKac):
        """Its fastest interface. Sensor and start have unit variances; constants are left out."""

        def M0(self, N):
            return self.M(0, np.random.standard_normal((N, size) if size > 1 else N))

        def M(self, t, xp):
            noise = np.random.standard_normal(xp.shape)
            return xp @ move.T + noise @ factor.T if size > 1 else 0.9 * xp + 0.5 * noise

        def logG(self, t, xp, x):
            squares = ((y[t] - x @ sensor.T) ** 2).sum(1) if size > 1 else (y[t, 0] - x) ** 2
            return -0.5 * squares

        def logpt(self, t, xp, x):
            if size == 1:
                return -2 * (x - 0.9 * xp) ** 2
            return -0.5 * (((x - xp @ move.T) @ whitener.T) ** 2).sum(1)

    def usual():
        """From its own linear Gaussian models, as its manual shows."""
        if size == 1:
            declared = kalman.LinearGauss(rho=0.9, sigmaX=0.5, sigmaY=1.0, sigma0=1.06**0.5)
            return state_space_models.Bootstrap(ssm=declared, data=y[:, 0])
        noise = parts["transition_covariance"]
        declared = kalman.MVLinearGauss(
            F=move, G=sensor, covX=noise, covY=np.eye(len(sensor)), cov0=move @ move.T + noise
        )
        return state_space_models.Bootstrap(ssm=declared, data=y)

    def run(seed: int):
        np.random.seed(seed)
        smc = particles.SMC(
            fk=Bootstrap(STEPS) if by_hand else usual(), N=PARTICLES, store_history=True
        )
        smc.run()
        paths = np.stack(smc.hist.backward_sampling_mcmc(PARTICLES)).reshape(STEPS, PARTICLES, -1)
        return torch.from_numpy(paths.mean(1)), torch.from_numpy(paths.var(1))

    return run


def accuracy(run, exact) -> list[str]:
    """The RMS error of the mean in posterior standard deviations, and the variance's ratio."""
    means, variances = map(torch.stack, zip(*map(run, range(REPEATS)), strict=True))
    errors = ((means - exact.mean["x"]) ** 2 / exact.variance["x"]).mean().sqrt()
    return [f"{errors:.3f}", f"{(variances / exact.variance['x']).mean():.3f}"]


def report() -> None:
    rows = []
    for name, model in models().items():
        y = pfx.simulate(model, steps=STEPS, seed=0)["y"]
        runs = {
            "particles": theirs(model, y, by_hand=False),
            "particles, densities by hand": theirs(model, y, by_hand=True),
            "compiled": ours(model, y, True),
            "eager": ours(model, y, False),
            "compiled, 3 candidates": ours(model, y, True, num_candidates=3),
            "eager, 3 candidates": ours(model, y, False, num_candidates=3),
            "eager, genealogy": ours(model, y, False, method="genealogy"),
        }
        cold = seconds(partial(runs["compiled"], 0))
        print(f"{name}: the first compiled run took {cold:.0f} s")
        times = medians(*(partial(run, 0) for run in runs.values()), repeats=REPEATS)
        exact = pfx.exact.kalman_smoother(model, y)
        for (label, run), time in zip(runs.items(), times, strict=True):
            cells = f"{1000 * time:,.0f}", f"{time / times[0]:.2f}", *accuracy(run, exact)
            rows.append([name, label, *cells])
    header = ["model", "smoother", "ms", "time / particles'", "error of mean", "variance ratio"]
    print_table(f"Smoothing {STEPS} steps with {PARTICLES:,} particles and paths", header, rows)
