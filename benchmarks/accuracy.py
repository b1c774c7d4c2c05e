"""Corrected searches and rejuvenation against the plain filter, over 200 series each."""

import argparse

import torch

import pyro_pfx as pfx
from pyro_pfx.comparison.scoring import mean_and_error, rms_by_series
from pyro_pfx.core.tables import format_number
from pyro_pfx.resamplers import ChaoticCrowSearch, Corrected, Rejuvenate

from .timing import print_table, seconds

SERIES = 200
FAMILIES = ("genetic", "gravitational-field", "chaotic-crow-search")
HEADER = ["filter", "particles", "distance", "RMSE", "log-lik. error", "evaluations", "ms"]


def against_plain(title: str, model, *series, reference, others: dict, **options) -> None:
    methods = {"plain": "systematic", "plain, ten times": {"num_particles": 1000}}
    methods |= {f"corrected-{name}": f"corrected-{name}" for name in FAMILIES}
    methods |= {"corrected, no search": Corrected(ChaoticCrowSearch(0))} | others

    def compare(resamplers: dict) -> pfx.Comparison:
        return pfx.compare(
            model, *series, resamplers=resamplers, replicates=SERIES, reference=reference, **options
        )

    table = compare(methods)
    corrected, plain = table["corrected-genetic", 100], table["plain, ten times", 1000]
    matched = {
        "plain, equal evaluations": {"num_particles": round(corrected.evaluations)},
        "plain, equal time": {
            "num_particles": int(round(1000 * corrected.seconds / plain.seconds, -2))
        },
    }
    rows = [
        [
            row.method,
            f"{row.num_particles:,}",
            format_number(row.distance, row.distance_error),
            format_number(row.rmse, row.rmse_error),
            *map(format_number, (row.log_likelihood_error, row.evaluations, 1000 * row.seconds)),
        ]
        for row in (*table, *compare(matched))
    ]
    print_table(f"{title}; the reference's RMSE is {table.reference_rmse:.3g}", HEADER, rows)


class Cached:
    """Computes a reference from the series that ``compare`` simulates, and only once."""

    def __init__(self, compute) -> None:
        self.compute, self.result = compute, None

    def __call__(self, *series, **named):
        if self.result is None:
            self.result = self.compute(*series, **named)
        return self.result


def growth() -> None:
    for variance, points in ((1.0, 801), (0.01, 3201)):
        model, grid = pfx.models.Growth(10.0, variance), torch.linspace(-38, 38, points)
        exact = Cached(
            lambda *rows, m=model, g=grid, **named: pfx.exact.grid_filter(
                m, g, *rows, batch_size=SERIES, **named
            )
        )
        others = {name: name for name in (*FAMILIES, "auxiliary")}
        against_plain(
            f"Growth, Q 10, R {variance:g}, 50 steps",
            model,
            torch.arange(50.0),
            reference=exact,
            others=others,
        )


def several_dimensions() -> None:
    models = {
        "Range and bearing, 4-D": pfx.models.RangeBearing(),
        "Lorenz-96, 8-D": pfx.models.Lorenz96(),
    }
    for title, model in models.items():
        # Another method altogether, which is close to optimal on these models.
        guide = pfx.proposals.Unscented(model, 2, defensive=0)
        large = pfx.SMCFilter(model, guide, 1000, batch_size=SERIES, seed=0)
        against_plain(
            f"{title}, 15 steps",
            model,
            steps=15,
            reference=Cached(large.run),
            others={"unscented guide": {"guide": guide}},
        )


def bearings() -> None:
    model = pfx.models.BearingsOnly()
    target = pfx.models.BearingsOnly(initial_mean=model.TRUE_START, initial_scale=(0.0,) * 4)
    y = pfx.simulate(target, steps=24, batch_size=SERIES, seed=0)["y"]
    large = pfx.SMCFilter(model, num_particles=150_000, compile=True)
    torch.manual_seed(0)
    halves = [torch.stack([large.run(one).mean["x"] for one in y.T], 1) for _ in range(2)]
    reference, rows = (halves[0] + halves[1]) / 2, []
    methods = [
        ("systematic", 1000),
        (pfx.resamplers.Roughening(sites="x"), 1000),
        (Rejuvenate(moves=2), 1000),
        (Rejuvenate(), 1000),
        ("systematic", 30_000),
    ]
    for resampler, particles in methods:
        smc = pfx.SMCFilter(model, None, particles, resampler=resampler, batch_size=SERIES, seed=0)
        results = []
        time = seconds(lambda smc=smc, results=results: results.append(smc.run(y)))
        (result,) = results
        acceptance = result.diagnostics.get("acceptance", torch.tensor(torch.nan)).nanmean().item()
        figures = acceptance, result.evaluations / 24, 1000 * time / SERIES
        distance = format_number(*mean_and_error(rms_by_series(result.mean["x"] - reference)))
        rows.append([repr(smc.resampler), f"{particles:,}", distance, *map(format_number, figures)])
    own_error = rms_by_series(halves[0] - halves[1]).mean() / 2
    header = ["filter", "particles", "distance", "acceptance", "evaluations", "ms"]
    print_table(f"Bearings-only; the reference's own error is about {own_error:.3f}", header, rows)


def main() -> None:
    parts = {"growth": growth, "dimensions": several_dimensions, "bearings": bearings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
