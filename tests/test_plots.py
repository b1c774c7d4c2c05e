import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import pyro_pfx as pfx

from .helpers import Walk, plane, plane_data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def run(model, y, **options):
    return pfx.SMCFilter(model, num_particles=50, keep_history=True, **options).run(y)


def test_an_estimate_is_drawn_against_its_dates():
    y = pd.Series([0.5, None, 1.0], pd.date_range("2024-01-01", periods=3, name="day"))
    result = run(Walk(), y)
    ax = pfx.plots.estimate(result, "x", observations=y)
    assert ax.get_xlabel() == "day" and (ax.lines[0].get_xdata() == y.index).all()
    assert ax.lines[0].get_ydata().tolist() == result.mean["x"].tolist()


def test_one_series_has_to_be_selected():
    result = run(plane(), plane_data(), batch_size=2)
    with pytest.raises(ValueError, match="select="):
        pfx.plots.estimate(result, "x")
    line = pfx.plots.estimate(result, "x", select=(1, 0)).lines[0]
    assert line.get_ydata().tolist() == result.mean["x"][:, 1, 0].tolist()
    line = pfx.plots.track(result, components=(1, 0), select=1).lines[0]
    assert line.get_xdata().tolist() == result.mean["x"][:, 1, 1].tolist()


def test_the_cloud_and_both_kinds_of_exact_density():
    model, y = pfx.models.LocalLevel(), [0.5, 1.0]
    for exact in (
        pfx.exact.kalman_filter(model, y),
        pfx.exact.grid_filter(model, torch.linspace(-9, 9, 200), y),
    ):
        points, density = pfx.plots.cloud(run(model, y), "x", 1, exact=exact).lines[-1].get_data()
        assert density.sum() * np.diff(points).mean() == pytest.approx(1, abs=1e-3)


def test_labels_stay_text():
    label = r"_$\nonsense$"
    table = pfx.compare(
        Walk(), [0.0], resamplers={label: "systematic"}, num_particles=[5, 9], replicates=3
    )
    for ax in (pfx.plots.diversity({label: run(Walk(), [0.0])}), pfx.plots.errors(table, "time")):
        ax.figure.canvas.draw()  # would raise if it were read as mathematics
        assert "nonsense" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("index", [None, pd.period_range("2024-01", periods=3, freq="M")], ids=str)
def test_a_forecast_follows_its_data(index):
    y, smc = [0.5, 1.0, 0.0], pfx.SMCFilter(Walk(), None, 50)
    past = smc.run(y if index is None else pd.Series(y, index))
    ax = pfx.plots.estimate(pfx.forecast(smc, steps=2), "y", observations=y)
    pfx.plots.estimate(past, "x", ax=ax)
    ahead, data, filtered = (line.get_xydata()[:, 0] for line in ax.lines)
    assert (data == filtered).all() and 0 < ahead[0] - data[-1] < 1.1 * (data[1] - data[0])
    assert ax.get_xlabel() == ("step" if index is None else "date")


def test_labels_that_repeat_keep_their_own_places():
    ax = pfx.plots.estimate(run(Walk(), pd.Series(0.0, ["a", "$b", "a"])), "x")
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3]
    assert [label.get_text() for label in ax.get_xticklabels()][1:4] == ["a", r"\$b", "a"]


def test_a_plain_position_has_a_track_and_no_observer():
    result = run(plane(), plane_data())
    (line,) = pfx.plots.track(result).lines
    assert line.get_xydata().tolist() == result.mean["x"].tolist()


def test_the_figure_of_a_check():
    checked = pfx.check(pfx.SMCFilter(plane(), None, 50), plane_data(gaps=True))
    data, residuals, pit, _ = pfx.plots.check(checked, select=1).axes
    assert data.lines[0].get_ydata().tolist() == checked.mean["y"][:, 1].tolist()
    np.testing.assert_array_equal(residuals.lines[0].get_ydata(), checked.residuals["y"][:, 1])
    assert sum(bar.get_height() for bar in pit.containers[0]) == 3
