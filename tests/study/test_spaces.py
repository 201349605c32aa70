import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcsim
from mcsim.report import plots
from tests.toys import Fragile, Mean, Normal

BOX = {"mu": (-1, 1), "sd": (0.1, 10, "log")}


def test_points_fill_their_box_with_draws_of_their_own():
    sweep = mcsim.space(**BOX, n=[5, 20], points=64) | {"shrink": [1.0, 0.5]}
    draws = mcsim.run(Normal(), Mean(), sweep=sweep, replications=3)
    assert draws["estimate"].dims[:2] == ("point", "shrink")
    for shares in ((draws["mu"] + 1) / 2, np.log10(draws["design_sd"] * 10) / 2):
        assert sorted((shares.values * 64).astype(int)) == list(range(64))
    assert (draws["n"] == 5).sum() == 32
    whole, half = (draws.sel(shrink=each).squeeze() for each in (1.0, 0.5))
    np.testing.assert_allclose(half["estimate"], whole["estimate"] / 2)
    t = (whole["estimate"] - whole["mu"]) / whole["std_error"]
    assert len(np.unique(t.round(9))) == t.size


def test_more_points_extend_a_folder_which_replays_and_reports(tmp_path, computed, command):
    def run(points):
        sweep = mcsim.space(**BOX, points=points)
        return mcsim.run(Normal(), Mean(), sweep=sweep, replications=30, out=tmp_path / "run")

    first, _ = run(20), computed.clear()
    more = run(32)
    assert len(computed) == 12
    xr.testing.assert_equal(more.isel(point=slice(20)), first)
    replayed = mcsim.replay(tmp_path / "run", 4, cell={"point": 25}).estimates()["estimate"]
    assert replayed.item() == pytest.approx(more["estimate"][25, ..., 4].item())
    code, text, _ = command("report", "run")
    assert code == 0 and "Averages over the 32 points" in text and len(text.splitlines()) < 15
    flags = "--plot", "contours", "--against", "mu,sd", "--measures", "bias", "--output", "map.png"
    assert command("report", "run", *flags)[0] == 0
    assert "coverage against mu" in command("report", "run", "--format", "html")[1]


def test_a_space_in_yaml_is_that_in_python(mine, tmp_path):
    within = "sweep={point: {points: 8, within: {mu: [-1, 1], sd: [0.1, 10, log], n: [5, 9]}}}"
    assert mine(within, "out=run")[0] == 0
    sweep = mcsim.space(**BOX, n=[5, 9], points=8)
    expected = mcsim.run(Normal(), {"mean": Mean()}, sweep=sweep, replications=50)
    xr.testing.assert_equal(mcsim.load(tmp_path / "run"), expected)


def test_impossible_points_are_left_out_with_a_note():
    with pytest.warns(UserWarning, match="4 of the 16 points have impossible settings"):
        draws = mcsim.run(
            Normal(), Mean(), sweep=mcsim.space(sd=(-1, 3), points=16), replications=2
        )
    assert draws.sizes["point"] == 12 and "sd must not be negative" in draws.attrs["warnings"]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (mcsim.space(), "needs a range for each"),
        (mcsim.space(mu=1), "needs a range or several values"),
        (mcsim.space(mu=(1, 0)), "the lower first"),
        (mcsim.space(mu=(0, 1, "log")), "on a log scale"),
        (mcsim.space(mu=(0, 1, "lg")), "all numbers or all text"),
        (mcsim.space(mean=(0, 1)), "setting 'mean'"),
        (mcsim.space(sd=(-2, -1)), "must not be negative"),
        (mcsim.space(mu=(0, 1), points=0), "points"),
        (mcsim.space(mu=(0, 1)) | {"mu": [1.0]}, "twice"),
        (mcsim.space(mu=(0, 1, 0.1)), "no step"),
        ({"box": mcsim.space(mu=(0, 1))}, "takes no name"),
    ],
)
def test_a_box_that_is_none_is_refused(sweep, message):
    with pytest.raises(mcsim.SettingError, match=message):
        mcsim.run(Normal(), Mean(), sweep=sweep)


def test_two_spaces_are_not_joined():
    with pytest.raises(mcsim.SettingError, match="one space"):
        mcsim.space(mu=(0, 1)) | mcsim.space(sd=(1, 2))


@pytest.mark.filterwarnings("ignore:.*impossible settings")
def test_a_surface_is_blank_where_settings_are_impossible_or_all_fits_fail():
    methods, sweep = (
        {"mean": Mean(), "fragile": Fragile()},
        mcsim.space(mu=(-4, 8), sd=(-1, 1), points=128),
    )
    draws = mcsim.run(Normal(), methods, sweep=sweep, replications=20)
    with pytest.warns(UserWarning, match="which failed. It is blank"):
        fitted = mcsim.surface(draws, "mean_absolute_error")
    known = fitted.predict(mu=[-2, 6], sd=[-0.7, 0.7])["mean_absolute_error"].notnull()
    assert known.values.tolist() == [[[False, True]] * 2, [[False, True], [False, False]]]
    average = fitted.predict(estimator="mean")["mean_absolute_error"]
    assert average.item() == pytest.approx(0.5 * (2 / np.pi / 20) ** 0.5, abs=0.01)
    assert fitted.explained["alone"].isna().all()
    assert "which failed" in plots.contours(fitted, "mu", "sd").get_supxlabel()


def test_shrinking_wins_where_the_closed_form_says():
    methods, sweep = (
        {"plain": Mean(), "half": Mean(shrink=0.5)},
        mcsim.space(mu=(0, 1), sd=(1, 2), points=64),
    )
    draws = mcsim.run(Normal(), methods, sweep=sweep, replications=100)
    fitted = mcsim.surface(draws, "mse_difference")
    found = fitted.predict(mu=[0.1, 0.9], sd=1.5)
    expected = found["mu"] ** 2 / 4 - 0.75 * 1.5**2 / 20
    assert (abs(found["mse_difference"] - expected) < 3 * found["mse_difference_mcse"]).all()
    panel = plots.winner(fitted, "mu", "sd").axes[0]
    loses, _, beats = panel.collections[0].get_paths()
    assert beats.contains_point((0.2, 1.5)) and loses.contains_point((0.9, 1.5))
    (line, _) = plots.curve(fitted, "mu", at={"sd": 1.5}).axes[0].lines
    assert line.get_ydata()[-1] == pytest.approx(1 / 4 - 0.75 * 1.5**2 / 20, abs=0.02)


class Dipping(mcsim.Design):
    a: float = 0.0
    b: float = 0.0

    def check(self):
        if self.b > 0.9:
            raise ValueError("b is too large")

    def shift(self):
        return 1.5 * jax.numpy.exp(-((self.a - 0.3) ** 2 + (self.b - 0.6) ** 2) / 0.08)

    def simulate(self, key):
        return self.shift() + jax.random.normal(key)

    def truth(self):
        return {"mu": 0.0}


class Itself(mcsim.Estimator):
    def fit(self, x, key):
        return mcsim.Estimate({"mu": x}, {"mu": 1.0})


@pytest.mark.monte_carlo
def test_the_worst_case_is_found_and_its_value_is_fresh():
    with pytest.warns(UserWarning, match="impossible settings. Dipping: b is too large"):
        found = mcsim.worst_case(Dipping(), Itself(), within={"a": (0, 1), "b": (0, 1)})
    assert [*found.settings.values()] == pytest.approx([0.3, 0.6], abs=0.06)
    shift = float(Dipping(**found.settings).shift())
    true = stats.norm.cdf(1.96 - shift) - stats.norm.cdf(-1.96 - shift)
    assert abs(found.value - true) < 0.9 * np.ptp(found.interval) < 0.03
    assert found.trials["replications"].sum() <= 100_000
    assert found.summary["n_run"].item() == 5000
    assert (found.trials["impossible"] != "").tolist() == (found.trials["b"] > 0.9).tolist()


@pytest.mark.monte_carlo
def test_a_search_compares_estimators_and_reports_failures(mine, command):
    options = {"within": {"mu": (-2, 1), "n": [5, 20]}, "budget": 7000, "replications": 500}
    methods = {"plain": Mean(), "half": Mean(shrink=0.5)}
    found = mcsim.worst_case(Normal(), methods, measure="relative_rmse", **options)
    assert found.settings == {"mu": pytest.approx(-2, abs=0.2), "n": 20}
    with pytest.warns(UserWarning, match="fits of .* failed"):
        failing = mcsim.worst_case(Normal(), Fragile(), measure="bias", **options)
    assert failing.trials["failed"].sum() > 0 and "failed" in str(failing)
    flags = "--within", "mu=-2,1", "n=[5,20]", "--measure", "bias", "--budget", "6000"
    study = "--config-dir", "conf", "experiment=mine", "shrink=0.5", "replications=500"
    code, text, _ = command("worst-case", *study, *flags)
    assert code == 0 and text.startswith("mean: The worst bias found is") and "mu=-2" in text


class Raising(mcsim.PythonEstimator):
    def fit(self, data, rng):
        if (mean := data["x"].mean()) > 1:
            raise ValueError("too large")
        return mcsim.Estimate({"mu": mean}, {"mu": 20**-0.5})


@pytest.mark.monte_carlo
def test_a_search_goes_on_where_a_python_estimator_mostly_raises():
    with pytest.warns(UserWarning, match="failed|have no coverage"):
        found = mcsim.worst_case(Normal(), Raising(), within=mcsim.space(mu=(0, 2)), budget=4000)
    assert found.settings["mu"] > 1.2 and found.value < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "at least budget="),
        ({"measure": "mean"}, "Say which mean is worst"),
        ({"worst": "bad"}, "worst"),
        ({"measure": "covrage"}, "coverage"),
        ({"within": {"sd": (-2, -1)}}, "Too few points.*must not be negative"),
    ],
)
def test_a_search_that_cannot_work_is_refused(options, message):
    with pytest.raises(mcsim.McsimError, match=message):
        mcsim.worst_case(Normal(), Mean(), **{"within": {"mu": (0, 1)}, "budget": 7000} | options)
