import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.report import plots, table
from tests.toys import assert_rate

HORIZONS = [12, 1, 6]


class Noise(mcsim.Design):
    size: float = 1.0

    def simulate(self, key):
        return self.size * np.array(HORIZONS) + jax.random.normal(key, (3,))

    def truth(self):
        return {"irf": mcsim.along(self.size * np.arange(13), horizon=np.arange(13.0)), "mu": 0.0}


def reported(values):
    return mcsim.Estimate(
        {"mu": values[0] - values[1] - 11, "irf": mcsim.along(values, horizon=HORIZONS)},
        {"irf": np.ones(3)},
    )


class Traced(mcsim.Estimator):
    def fit(self, data, key):
        return reported(data)


class Plain(mcsim.PythonEstimator):
    def fit(self, data, rng):
        return reported(data)


class Named(mcsim.PythonEstimator):
    def fit(self, data, rng):
        return mcsim.Estimate({"irf[1]": float(data[1])}, {"irf[1]": 1.0})


@pytest.fixture(scope="module")
def draws():
    return mcsim.run(Noise(), {"jax": Traced()}, sweep={"size": [1.0, 2.0]}, replications=2000)


def test_a_path_meets_its_truth_by_point_and_has_a_coordinate(draws):
    assert draws["parameter"].values.tolist() == ["mu", "irf[12]", "irf[1]", "irf[6]"]
    np.testing.assert_equal(draws["horizon"].values, [np.nan, *HORIZONS])
    cube = mcsim.summarize(draws, size_adjusted_at={"size": 1.0}, level=[0.9, 0.95])
    assert cube["mean_truth"].sel(size=2.0).values.ravel().tolist() == [0, 24, 2, 12]
    assert set(mcsim.tidy(draws).dropna(subset="horizon")["horizon"]) == set(HORIZONS)
    assert "horizon" not in mcsim.tidy(draws, "status")
    assert {"simultaneous_coverage", "bias"} <= set(mcsim.tidy(cube)["measure"])


def test_independent_intervals_cover_together_with_the_product_of_their_levels(draws):
    cube = mcsim.summarize(draws.sel(size=1.0), level=[0.9, 0.95]).sel(path="irf").squeeze()
    for level in (0.9, 0.95):
        assert_rate(cube["simultaneous_coverage"].sel(level=level), 2000, level**3)
    holed = draws.copy(deep=True)
    holed["std_error"][..., 1, :50] = np.nan
    assert (mcsim.summarize(holed)["simultaneous_coverage_count"] == 1950).all()


def test_python_estimators_folders_and_combining_keep_the_axis(tmp_path, draws):
    methods = {"python": Plain(), "named": Named()}
    own = mcsim.run(Noise(), methods, replications=30, out=tmp_path)
    xr.testing.assert_identical(mcsim.load(tmp_path)["horizon"], own["horizon"])
    both = mcsim.summarize(mcsim.combine([own, draws.sel(size=[1.0], replication=range(30))]))
    bias = both["bias"].where(both["horizon"] == 1, drop=True).values.ravel()
    assert bias == pytest.approx([bias[0]] * 3)
    alone = mcsim.run(Noise(), Named(), replications=30)
    assert alone["horizon"].values.tolist() == [1]
    assert mcsim.summarize(alone)["simultaneous_coverage_count"].item() == 30


def test_tables_and_plots_use_the_axis(draws):
    made = table(draws, "coverage", columns="horizon", select={"horizon": [1, 6]})
    assert [column[0] for column in made.columns] == ["horizon=1", "horizon=6"]
    assert "parameter: irf" in str(made)
    assert ("1", "jax", "irf", "all") in table(draws).rows
    figure = plots.path(draws, rename={"horizon": "Months", "jax": "LP", "irf": "Response"})
    panel = figure.axes[1]
    assert (panel.get_title(), panel.get_xlabel()) == ("Response, size = 2", "Months")
    mean, truth = panel.lines
    assert (mean.get_label(), truth.get_xydata().tolist()) == ("LP", [[1, 2], [6, 12], [12, 24]])
    band = panel.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 6, 1]) == pytest.approx(2 * 1.645, abs=0.2)
    coverage = plots.path(mcsim.summarize(draws), "coverage").axes[0].lines[0].get_ydata()
    assert coverage == pytest.approx([0.95] * 3, abs=0.02)


class Returning(mcsim.Estimator):
    make: object

    def fit(self, data, key):
        return self.make(data)


class Shifted(Noise):
    def truth(self):
        return {"irf": np.arange(3.0)}


class FromOne(Noise):
    def truth(self):
        return {"irf": mcsim.along(np.ones(3), horizon=[1, 2, 3])}


def path(data, **axis):
    return {"irf": mcsim.along(data, **axis)}


@pytest.mark.parametrize(
    ("design", "make", "message"),
    [
        (FromOne, lambda x: mcsim.Estimate({"irf": x}), "only one of"),
        (Shifted, lambda x: mcsim.Estimate(path(x, horizon=[1, 2, 3])), "only one of"),
        (Noise, lambda x: mcsim.Estimate(path(x, lag=[1, 2, 3])), "only one of"),
        (Noise, lambda x: mcsim.Estimate(path(x, horizon=[1, 2])), "3 elements, and its horizon 2"),
        (Noise, lambda x: mcsim.Estimate(path(x, horizon=[1, 2, 2.0])), "a point twice"),
        (Noise, lambda x: mcsim.Estimate(path(x, horizon=jnp.arange(3))), "must be fixed"),
        (Noise, lambda x: mcsim.Estimate(path(x, horizon="abc")), "finite numbers"),
        (Noise, lambda x: mcsim.Estimate(path(x, bias=[1, 2, 3])), "another name"),
        (
            Noise,
            lambda x: mcsim.Estimate(path(x, horizon=[1, 2, 3]), path(x, horizon=[3, 2, 1])),
            "other points than its estimate",
        ),
    ],
)
def test_points_that_cannot_be_matched_are_refused(design, make, message):
    with pytest.raises(mcsim.McsimError, match=message):
        mcsim.run(design(), Returning(make), replications=2)


def test_an_axis_may_have_the_name_of_a_swept_setting_or_of_quantiles():
    def make(x):
        levels = mcsim.along(x, quantile=np.arange(0.1, 0.35, 0.1))
        return mcsim.Estimate({"a": mcsim.along(x, size=[1, 2, 3]), "b": levels, "mu": x[0]})

    draws = mcsim.run(Noise(), Returning(make), sweep={"size": [1.0, 2.0]}, replications=200)
    assert draws["parameter_size"][:3].values.tolist() == [1, 2, 3]
    assert draws["quantile"][3:6].values.tolist() == [0.1, 0.2, 0.3]
    assert "quantile" in table(draws, "mean").row_names
    labels = [panel.get_xlabel() for panel in plots.path(draws).axes]
    assert labels == ["parameter_size"] * 2 + ["quantile"] * 2
