"""Each example, run as it stands, against a value from outside."""

import ast
import runpy

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS, IVLIML, PanelOLS
from scipy import stats
from statsmodels.stats.power import TTestIndPower
from statsmodels.tsa.adfvalues import mackinnoncrit

import mcsim
from mcsim.engine.single import draw_replication
from tests.conftest import ROOT
from tests.toys import assert_rate

EXAMPLES = ROOT / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def sample(design, replication):
    """As a run with seed 0 draws it."""
    return jax.device_get(draw_replication(design, 0, 0, replication, True).observed)


@pytest.mark.parametrize("file", sorted(set(EXAMPLES.glob("*.py")) - {EXAMPLES / "double_ml.py"}))
def test_an_example_has_at_most_30_lines_of_code(file):
    source = file.read_text(encoding="utf-8")
    lines = source.splitlines()[ast.parse(source).body[0].end_lineno :]
    assert sum(bool(line.strip()) for line in lines) <= 30


@pytest.mark.monte_carlo
class TestAgainstOutsideValues:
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
