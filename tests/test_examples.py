"""Each example, run as it stands, against a value from outside."""

import ast
import runpy

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS, IVLIML, PanelOLS
from scipy import stats
from sklearn.linear_model import Lasso, QuantileRegressor
from statsmodels.stats.power import TTestIndPower
from statsmodels.tsa.adfvalues import mackinnoncrit

import mcsim
from mcsim.engine.single import draw_replication
from tests.conftest import ROOT, needs_r
from tests.toys import assert_rate

EXAMPLES = ROOT / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def sample(design, replication):
    """As a run with seed 0 draws it."""
    return jax.device_get(draw_replication(design, 0, 0, replication, True).observed)


@pytest.mark.parametrize(
    "file",
    sorted(set(EXAMPLES.glob("*.py")) - {EXAMPLES / "double_ml.py"}),
    ids=lambda file: file.stem,
)
def test_an_example_has_at_most_40_lines_of_code(file):
    source = file.read_text(encoding="utf-8")
    lines = source.splitlines()[ast.parse(source).body[0].end_lineno :]
    assert sum(bool(line.strip()) for line in lines) <= 40


@pytest.mark.monte_carlo
class TestAgainstOutsideValues:
    @pytest.fixture(autouse=True)
    def _figures_go_elsewhere(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

    def test_dickey_fuller_gives_mackinnons_critical_values(self):
        cube = example("dickey_fuller")["cube"].squeeze()
        expected = [mackinnoncrit(regression="c", nobs=periods) for periods in (25, 250)]
        assert (abs(cube["quantile"] - expected) < 3.5 * cube["quantile_mcse"]).all()

    def test_robust_errors_are_statsmodels(self):
        found = example("robust_errors")
        data = sample(found["Heteroskedastic"](slope=0.5), 3)
        for errors, kind in (("classical", "nonrobust"), ("HC1", "HC1"), ("HC3", "HC3")):
            fit = sm.OLS(data["y"], sm.add_constant(data["x"])).fit(cov_type=kind, use_t=True)
            ours = found["draws"].sel(slope=0.5, estimator=errors, replication=3)
            assert ours["p_value"].item() == pytest.approx(fit.pvalues[1], rel=1e-8)
        size = found["cube"]["test_rejection_rate"].sel(slope=0.0).values.ravel()
        assert size[0] > 0.2 > size[1] > size[2] > 0.05

    def test_the_wild_bootstrap_gives_the_p_value_of_all_signs_by_statsmodels(self):
        found = example("wild_cluster_bootstrap")
        data, cluster = sample(found["Clustered"](), 0), found["CLUSTER"]

        def fit(y):
            return sm.OLS(y, data["x"]).fit("pinv", "cluster", {"groups": cluster}, use_t=True)

        y, p_values = data["y"], found["draws"]["p_value"].squeeze()
        signs = 1 - 2 * (np.arange(512)[:, None] >> cluster & 1)
        statistics = np.abs([fit((y - y.mean()) * each).tvalues[1] for each in signs])
        exact = np.mean(statistics >= statistics[0] - 1e-9)
        assert p_values.sel(test="t")[0].item() == pytest.approx(fit(y).pvalues[1], rel=1e-8)
        assert_rate(p_values.sel(test="wild")[0], 399, exact)
        sizes = (p_values <= 0.05).mean("replication")
        assert abs(sizes.sel(test="wild") - 0.05) < 0.02 < sizes.sel(test="t") - 0.05

        full = mcsim.summarize(found["draws"], level=[0.9, 0.95]).sel(test="wild").squeeze()
        quick = mcsim.summarize(found["quick"], level=[0.9, 0.95]).squeeze()
        gap = quick["warp_speed_rejection_rate"] - full["test_rejection_rate"]
        error = np.hypot(quick["warp_speed_rejection_rate_mcse"], full["test_rejection_rate_mcse"])
        assert (abs(gap) < 3 * error).all()

    def test_weak_instruments_gives_linearmodels_estimates(self):
        found = example("weak_instruments")
        data, draws = sample(found["Weak"](), 1), found["draws"].sel(concentration=10).squeeze()
        for name, model in (("2SLS", IV2SLS), ("LIML", IVLIML)):
            fit = model(data["y"], None, data["x"], data["z"]).fit(
                cov_type="unadjusted", debiased=True
            )
            ours = draws.sel(estimator=name, replication=1)
            assert ours["estimate"].item() == pytest.approx(fit.params.item(), rel=1e-8)
            assert ours["std_error"].item() == pytest.approx(fit.std_errors.item(), rel=1e-8)

    def test_the_within_estimator_has_nickells_bias(self):
        cube = mcsim.summarize(example("nickell_bias")["draws"]).squeeze()
        rho, periods = cube["rho"], cube["periods"]
        part = 1 - (1 - rho**periods) / (periods * (1 - rho))
        limit = (
            -(1 + rho) / (periods - 1) * part / (1 - 2 * rho * part / ((1 - rho) * (periods - 1)))
        )
        assert (abs(cube["bias"] - limit) < 3.5 * cube["bias_mcse"]).all()

    def test_the_logit_is_statsmodels(self):
        found = example("logit")
        data, ours = sample(found["Choices"](n=50), 2), found["draws"].sel(n=50, replication=2)
        fit = sm.Logit(1.0 * data["y"], data["x"]).fit(disp=False, tol=1e-13)
        np.testing.assert_allclose(ours["estimate"].squeeze(), fit.params, rtol=1e-8)
        np.testing.assert_allclose(ours["std_error"].squeeze(), fit.bse, rtol=1e-8)

    def test_placebo_laws_gives_linearmodels_test(self):
        found = example("placebo_laws")
        data = draw_replication(found["Placebo"](), 0, 0, 4, True).observed
        data = data.set_index(["firm", "year"])
        model = PanelOLS(
            np.log(data["invest"]), data["law"], entity_effects=True, time_effects=True
        )
        p_values = found["draws"]["p_value"].squeeze()
        assert p_values[0, 4].item() == pytest.approx(model.fit().pvalues.item(), rel=1e-8)
        classical, clustered = (p_values <= 0.05).mean("replication")
        assert stats.binom.sf(1000 * classical, 1000, 0.05) < 1e-9 and clustered < classical / 2

    def test_the_sample_size_is_that_of_the_noncentral_t(self):
        exact = TTestIndPower().solve_power(0.3, alpha=0.05, power=0.8)
        assert example("sample_size")["solution"].value == pytest.approx(exact, rel=0.03)

    def test_the_event_study_is_linearmodels_and_unbiased_by_cohort(self, tmp_path):
        found = example("event_study")
        data, event = sample(found["Staggered"](), 0), found["EVENT"]
        index = pd.MultiIndex.from_arrays([found["UNIT"], found["PERIOD"]])
        x = pd.get_dummies(event, dtype=float).drop(columns=-1).set_axis(index)[data["seen"]]
        y = pd.Series(data["y"], index)[data["seen"]]
        fit = PanelOLS(y, x.rename(columns=str), entity_effects=True, time_effects=True).fit()
        ours = found["draws"]["estimate"].sel(estimator="two-way", replication=0)
        np.testing.assert_allclose(ours, fit.params[[*map(str, ours["event"].values)]], rtol=1e-8)
        cube = mcsim.summarize(found["draws"])
        bias = abs(cube["bias"] / cube["bias_mcse"]).max("parameter")
        assert bias.sel(estimator="by cohort") < 3.5 < 10 < bias.sel(estimator="two-way")
        for coverage in cube["coverage"].sel(estimator="by cohort").values:
            assert_rate(coverage, 1000, 0.95)
        assert (tmp_path / "event_study.pdf").stat().st_size > 1000

    def test_local_projections_are_statsmodels(self):
        found = example("local_projections")
        y = sample(found["Persistent"](rho=0.95), 2)
        ours = found["draws"].sel(rho=0.95, estimator="Newey-West", replication=2)
        fit = sm.OLS(y[7:], sm.add_constant(y[1:-6])).fit("pinv", "HAC", {"maxlags": None})
        ours = ours.sel(parameter="irf[6]")
        assert (ours["horizon"], ours["truth"]) == (6, pytest.approx(0.95**6))
        assert ours["estimate"].item() == pytest.approx(fit.params[1], rel=1e-8)
        assert ours["std_error"].item() == pytest.approx(fit.bse[1], rel=1e-8)

    def test_double_selection_is_scikit_learn_and_then_statsmodels(self):
        found = example("double_selection")
        data, lasso = (
            sample(found["ManyControls"](), 3),
            Lasso(0.35, fit_intercept=False, tol=1e-12),
        )
        chosen = np.any([lasso.fit(data["x"], data[name]).coef_ != 0 for name in "yd"], axis=0)
        fit = sm.OLS(data["y"], np.c_[data["d"], data["x"][:, chosen]]).fit()
        ours = found["draws"]["estimate"].sel(estimator="selection.double", replication=3)
        assert ours.item() == pytest.approx(fit.params[0], rel=1e-8)
        single, double = mcsim.summarize(found["draws"])["coverage"].values.ravel()
        assert single < 0.5 and double > 0.92

    def test_the_discontinuity_is_statsmodels_and_its_robust_interval_covers(self):
        found = example("regression_discontinuity")
        x, y = (sample(found["HeadStart"](), 1)[name] for name in "xy")
        near = abs(x) < 0.2
        regressors = np.c_[x >= 0, x * (x >= 0), x**0, x][near]
        fit = sm.WLS(y[near], regressors, 1 - abs(x[near]) / 0.2).fit(cov_type="HC3")
        draws = found["draws"].sel(bandwidth=0.2)
        ours = draws.sel(estimator="rd.conventional", replication=1)
        assert ours["estimate"].item() == pytest.approx(fit.params[0], rel=1e-8)
        assert ours["std_error"].item() == pytest.approx(fit.bse[0], rel=1e-8)
        conventional, robust = mcsim.summarize(draws)["coverage"].values.ravel()
        assert conventional < 0.5 and robust > 0.93

    @needs_r
    def test_hubers_estimator_in_r_has_its_known_efficiency(self):
        found = example("r_estimator")
        cube = mcsim.summarize(found["draws"].sel(tail=1000.0)).squeeze()
        gaps = cube["relative_rmse"] - np.sqrt([1, np.pi / 2, 1 / 0.95])
        assert (abs(gaps) <= 3.5 * cube["relative_rmse_mcse"]).all()
        data = sample(found["HeavyTails"](tail=5.0), 7)
        fit = sm.RLM(data["y"], sm.add_constant(data["x"])).fit(tol=1e-12)
        ours = found["draws"]["estimate"].sel(tail=5.0, estimator="huber", replication=7)
        assert ours.item() == pytest.approx(fit.params[1], abs=1e-4)  # R rounds the MAD's factor

    def test_the_truth_of_own_data_is_scikit_learns_fit_to_all_of_them(self, tmp_path):
        found = example("own_data")
        rows, truth = np.asarray(found["design"].population), found["draws"]["truth"]
        for at, level in enumerate(truth["quantile"].values):
            fit = QuantileRegressor(quantile=level, alpha=0).fit(rows[:, 1:], rows[:, 0])
            np.testing.assert_allclose(truth.isel(parameter=at).max(), fit.coef_, rtol=1e-7)
        assert (tmp_path / "own_data.pdf").stat().st_size > 1000

    def test_the_fixed_point_solves_its_linear_system(self):
        found = example("fixed_point")
        data, alone = (sample(found["Peers"](peer=each), 0) for each in (0.4, 0.0))
        links = (np.roll(np.eye(300), 1, 0) + np.roll(np.eye(300), -1, 0)) / 2
        expected = np.linalg.solve(np.eye(300) - 0.4 * links, alone["y"])
        np.testing.assert_allclose(data["y"], expected, atol=1e-10)

    def test_the_t_test_of_2sls_is_worst_where_staiger_and_stock_say(self, tmp_path):
        found = example("worst_case")
        worst, size = found["worst"], found["size"]
        assert worst.settings["concentration"] < 2 and worst.settings["endogeneity"] > 0.9

        def in_the_limit(concentration, endogeneity):
            first, other = np.random.default_rng(0).normal(size=(2, 10**6))
            reduced = endogeneity * first + (1 - endogeneity**2) ** 0.5 * other
            error = reduced / (concentration**0.5 + first)
            return np.mean(reduced**2 / (1 - 2 * endogeneity * error + error**2) > 1.96**2)

        assert abs(worst.value - in_the_limit(**worst.settings)) < np.ptp(worst.interval)
        fitted = size.predict(concentration=4, endogeneity=0.8)["test_rejection_rate"]
        assert fitted.item() == pytest.approx(in_the_limit(4, 0.8), abs=0.012)
        assert len((EXAMPLES / "worst_case.py").read_text().splitlines()) <= 30
        assert (tmp_path / "worst_case.pdf").stat().st_size > 1000
