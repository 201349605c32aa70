"""The smoother and the search on measures that are known in closed form."""

import numpy as np
import pytest
import xarray as xr

import mcsim
from benchmarks.dips import Dip, bands_cover, search_once
from mcsim.analysis.surfaces.smoothing import Measured
from mcsim.model.dimensions.box import Box, Side

BOX = Box({"a": Side(0.0, 1.0), "b": Side(0.1, 10.0, log=True), "c": Side(values=("x", "y"))})


def summary_of(function, name="bias", points=128, noise=lambda a, b, c: 0.05 + 0 * a):
    settings = BOX.at(BOX.filled(points, 0))
    errors = noise(**settings)
    values = function(**settings) + errors * np.random.default_rng(0).normal(size=points)
    variables = {name: values, f"{name}_mcse": errors, "n_run": 100, "n_failed": 0}
    return xr.Dataset(
        {key: ("point", np.broadcast_to(x, points)) for key, x in variables.items()},
        {key: ("point", x.astype(str if key == "c" else float)) for key, x in settings.items()},
        {"box": BOX.to_json()},
    ).assign_coords(point=range(points))


def additive(a, b, c):
    return 2 * a + np.log10(b) / 2 + 0 * (c == "x")


def test_a_surface_predicts_averages_and_shares_out_the_variation():
    fitted = mcsim.surface(summary_of(additive, noise=lambda a, b, c: 0.02 + a / 10), "bias")
    one = fitted.predict(a=0.25, b=10, c="y")
    assert abs(one["bias"] - 1) < 3 * one["bias_mcse"] < 0.1
    curve = fitted.predict(a=[0, 0.5, 1])
    assert curve["bias"].dims == ("a",)
    assert (abs(curve["bias"] - 2 * curve["a"]) < 3 * curve["bias_mcse"]).all()
    np.testing.assert_allclose(fitted.explained["alone"], [0.8, 0.2, 0], atol=0.03)
    assert fitted.check["misfit"].item() == pytest.approx(1, abs=0.4)
    for outside in ({"a": 1.1}, {"c": "z"}, {"d": 1}):
        with pytest.raises(mcsim.SettingError, match=r"box has|dimension"):
            fitted.predict(**outside)


def test_a_measure_that_no_smooth_fit_can_follow_is_said_to_be_so():
    summary = summary_of(additive)
    summary["bias"] = summary["bias"] + (np.arange(128) % 4 == 3) * (np.arange(128) > 102)
    with pytest.warns(UserWarning, match="misses points that it has not seen"):
        assert mcsim.surface(summary, "bias").check["misfit"].item() > 2


def test_pooling_keeps_the_mean_and_the_precision():
    rng = np.random.default_rng(0)
    points = Measured(rng.random((1024, 3)), rng.random(1024), np.ones(1024), np.full(1024, 5.0))
    pooled = points.pooled(100)
    assert len(pooled.x) == 64 and pooled.value.mean() == pytest.approx(points.value.mean())
    assert set(pooled.error) == {0.25} and pooled.replications == pytest.approx(80)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("settings", [2, 4])
def test_the_search_finds_a_dip_and_the_bands_cover_it(settings):
    regrets = [search_once(Dip.drawn(settings, seed), seed) for seed in range(5)]
    assert max(regrets) < 0.1
    covered = [bands_cover(Dip.drawn(settings, seed), seed) for seed in range(10)]
    assert 0.9 < np.mean(covered) < 0.995
