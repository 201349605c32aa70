"""Settings that move together take one dimension, and answer to their own names."""

import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.report import plots
from mcsim.store.folder import RunFolder
from mcsim.study import loading
from tests.toys import Fragile, Mean, Normal, assert_same_draws, estimator_from, run

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")

POINTS = [(0.0, 10), (1.0, 10), (0.0, 40), (1.0, 40), (2.0, 5)]
METHODS = {"mean": Mean(), "fragile": Fragile()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(
        None,
        METHODS,
        200,
        sweep={"mu,n": POINTS, "sd": [1, 2]},
        out=(path := tmp_path_factory.mktemp("x")),
    )
    return path


@pytest.fixture(scope="module")
def crossed():
    return run(None, METHODS, 200, sweep={"mu": [0, 1, 2], "n": [10, 40, 5], "sd": [1, 2]})


def test_memory_follows_the_cells():
    points = np.random.default_rng(0).random((100, 3)).tolist()
    draws = run(None, Mean(), 100, sweep={"mu,design.sd,shrink": points})
    assert draws.sizes["mu_design_sd_shrink"] == 100 and draws.nbytes < 2**19


def test_each_point_is_that_of_the_full_grid(folder, crossed):
    draws = mcsim.load(folder)
    for mu, n in POINTS:
        assert_same_draws(draws.sel(mu=mu, n=n), crossed.sel(mu=mu, n=n))
    assert draws.sel(mu=1.0)["n"].values.tolist() == [10, 40]
    part = mcsim.load(folder, cell={"design.n": "40", "sd": 2})
    xr.testing.assert_identical(part, draws.isel(mu_n=[2, 3], design_sd=[1]))
    with pytest.raises(mcsim.SettingError, match="Unknown n"):
        mcsim.load(folder, cell={"mu": 2, "n": 40})
    assert mcsim.replay(folder, 0, cell={"mu": 2, "sd": 1}).cell["n"] == 5


def test_the_file_is_plain_netcdf_that_the_analysis_takes(folder):
    plain, draws = xr.load_dataset(folder / "draws.nc"), mcsim.load(folder)
    assert plain["n"].dims == ("mu_n",) and plain["n"].values.tolist() == [n for _, n in POINTS]
    xr.testing.assert_identical(mcsim.summarize(plain), mcsim.summarize(draws))
    assert mcsim.tidy(plain).equals(mcsim.tidy(draws))


def test_frames_and_tables_have_a_column_for_each_setting(folder, crossed):
    draws = mcsim.load(folder)
    for make in (mcsim.tidy, mcsim.failures, lambda x: mcsim.tidy(mcsim.summarize(x), "bias")):
        own, whole = make(draws), make(crossed)
        assert list(own) == list(whole)
        assert len(own.merge(whole, on=list(own.columns[:4]))) >= len(own) > 0
    layout = {"rows": ["n"], "columns": ["mu"], "select": {"mu": [0, 1], "n": [10, 40]}}
    assert str(mcsim.report.table(draws, **layout)) == str(mcsim.report.table(crossed, **layout))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"size_adjusted_at": {"mu": 0}}, "size_adjusted_power"),
        ({"reference": {"mu": 0}}, "bias_difference"),
        ({"reference": {"mu": 1, "n": 40}}, "mse_difference"),
    ],
)
def test_a_null_or_a_reference_is_the_point_with_the_same_other_settings(
    folder, crossed, options, name
):
    own, whole = (mcsim.summarize(x, **options)[name] for x in (mcsim.load(folder), crossed))
    for mu, n in POINTS[:4]:
        np.testing.assert_allclose(own.sel(mu=mu, n=n), whole.sel(mu=mu, n=n), atol=1e-12)
    assert own.sel(mu=2.0).isnull().all() == (len(next(iter(options.values()))) == 1)


def test_a_folder_that_does_not_fit_is_summarised_point_by_point(folder, monkeypatch):
    expected = mcsim.summarize(mcsim.load(folder))
    monkeypatch.setattr(loading, "shortage", lambda needed: "more" if needed > 400_000 else None)
    assert not loading.fits_in_memory(RunFolder(folder))
    xr.testing.assert_allclose(loading.summarize_by_cell(RunFolder(folder), {}), expected)


def test_plots_take_a_setting_of_a_joint_dimension(folder, command):
    summary = mcsim.summarize(mcsim.load(folder, cell={"sd": 1}))
    select = {"estimator": "mean", "mu": [0, 1]}
    lines = plots.measure(summary, "rmse", "n", select=select).axes[0].get_lines()
    for mu, line in enumerate(lines):
        expected = summary["rmse"].sel(mu=float(mu), estimator="mean").values.ravel()
        np.testing.assert_array_equal(line.get_xydata(), np.transpose([[10, 40], expected]))
    assert len(lines) == 2
    assert command("report", folder, "--format", "html")[1].count("<img") == 5


def test_flags_are_counted_by_point():
    def flagged(data):
        return mcsim.Estimate({"mu": 0.0}, diagnostics={"weak_instruments": data["x"].mean() > 5})

    summary = mcsim.summarize(run(None, estimator_from(flagged), sweep={"mu,n": [(0, 9), (9, 8)]}))
    assert summary["weak_instruments_rate"].sel(mu=9, n=8) == 1


def test_tidy_has_the_settings_of_each_variant(tmp_path):
    variants = {"low": {"mu": -1}, "high": {"mu": 1, "n": 30, "mean.shrink": 0.5}}
    draws = run(sweep={"n": variants}, out=tmp_path)
    xr.testing.assert_identical(mcsim.load(tmp_path), draws)
    for cube in (draws, mcsim.summarize(draws)):
        rows = mcsim.tidy(cube)[["n", "mu", "design_n", "shrink"]].drop_duplicates()
        assert rows.values.tolist() == [["low", -1, 20, 1], ["high", 1, 30, 0.5]]


def test_a_setting_that_a_variant_leaves_follows_its_design():
    designs = {"a": Normal(n=5), "b": Normal(n=6)}
    frame = mcsim.tidy(run(designs, sweep={"case": {"own": {}, "large": {"n": 30}}}))
    assert frame.groupby(["design", "case"], sort=False)["n"].first().tolist() == [5, 30, 6, 30]
