"""Fits a stochastic volatility model with a torch optimiser, then smooths and forecasts."""

import torch

import pyro_pfx as pfx


def volatility(raw):
    return pfx.models.StochasticVolatility(raw[0], raw[1].tanh(), raw[2].exp())


def main(length=400, steps=60):
    torch.manual_seed(0)
    drawn = pfx.simulate(pfx.models.StochasticVolatility(-1.0, 0.95, 0.3), steps=length)
    returns = drawn["y"]

    raw = torch.tensor([0.5, 1.0, -0.5], requires_grad=True)
    optimiser = torch.optim.Adam([raw], lr=0.1)
    for _ in range(steps):
        smc = pfx.SMCFilter(volatility(raw), differentiable=True, truncate=50)
        optimiser.zero_grad()
        (-smc.run(returns).log_likelihood).backward()
        optimiser.step()
    model = volatility(raw.detach())
    print(f"mean {model.mean:.2f}, persistence {model.persistence:.2f}, scale {model.scale:.2f}")

    smc = pfx.SMCFilter(model)
    estimates = {"filtered": smc.run(returns), "smoothed": pfx.smooth(smc, returns)}
    errors = {
        name: (e.mean["x"] - drawn["x"]).square().mean().sqrt() for name, e in estimates.items()
    }
    print(", ".join(f"{name} RMSE {error:.3f}" for name, error in errors.items()))
    lower, upper = pfx.forecast(smc, steps=5).interval("y")
    print(f"the return five steps ahead lies in {lower[-1]:.2f} to {upper[-1]:.2f} (95 %)")
    return model, errors


if __name__ == "__main__":
    main()
