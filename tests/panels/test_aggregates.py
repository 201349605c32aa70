"""Productivity and markups by row and by period, where growth and reallocation are known."""

import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim.estimators import AckerbergCavesFrazer, OlleyPakes, TranslogTiming, Wooldridge
from mcsim.report import plots

ROLES = {"id": "firm", "time": "year", "output": "y", "free": "l", "state": "k"}
FLAGS = [part for name, column in ROLES.items() for part in (f"--{name}", column)]
GROWTH = 0.05 * np.arange(6)


def simulated(firms=2000):
    """Productivity grows by 0.05 a year, and capital moves to the productive firms."""
    rng = np.random.default_rng(0)
    omega, cost, base = rng.normal(size=(3, firms)) * [[0.3], [0.3], [0.5]]
    years = []
    for t, growth in enumerate(GROWTH):
        k = 2 + base + 0.4 * t * omega + 0.2 * rng.normal(size=firms)
        omega = 0.8 * omega + 0.18 * rng.normal(size=firms)
        cost = 0.6 * cost + 0.24 * rng.normal(size=firms)
        level = omega + growth
        l = 0.4 * k + 0.5 * level + cost
        noise, markup = 0.1 * rng.normal(size=firms), 1.2 + 0.04 * t + 0.2 * rng.random(firms)
        columns = {
            "y": 0.6 * l + 0.3 * k + level + noise,
            "l": l,
            "k": k,
            "m": 0.5 * k + 1.2 * level,
        }
        truths = {"omega": level, "true_markup": markup, "share_l": np.log(0.6 / markup) - noise}
        years.append(pd.DataFrame({"firm": range(firms), "year": 2011 + t, **columns, **truths}))
    rows = pd.concat(years, ignore_index=True)
    return rows.assign(sector=np.array(["food", "wood & $", "metal"])[rows["firm"] % 3])


ROWS = simulated()


def true_decomposition(rows, size="y"):
    """By the formula of Olley and Pakes, with its deviations from the means."""

    def parts(year):
        share, omega = np.exp(year[size]) / np.exp(year[size]).sum(), year["omega"]
        return pd.Series(
            {"mean": omega.mean(), "covariance": (share - share.mean()) @ (omega - omega.mean())}
        )

    return rows.groupby("year")[[size, "omega"]].apply(parts)


@pytest.fixture(scope="module")
def result():
    return mcsim.fit(ROWS, "lp", **ROLES, proxy="m", share="share_l", period_dummies=True)


@pytest.mark.parametrize("size", ["y", "l"])
def test_the_decomposition_recovers_growth_and_reallocation(result, size):
    found, true = result.aggregate_productivity(size=size), true_decomposition(ROWS, size)
    assert true["covariance"].diff().sum() > 0.03
    np.testing.assert_allclose(found["covariance"], true["covariance"], atol=0.012)
    np.testing.assert_allclose(found["mean"].diff()[1:], true["mean"].diff()[1:], atol=0.005)
    total = true.sum(axis=1)
    np.testing.assert_allclose(found["growth"], total - total.iloc[0], atol=0.012)


def test_markups_by_period_are_the_true_ones(result):
    found, years = result.aggregate_markups(), ROWS.groupby("year")
    np.testing.assert_allclose(found["mean"], years["true_markup"].mean(), rtol=0.02)
    rows = ROWS.assign(markup=result.fitted["markup"])
    for year, own in rows.groupby("year"):
        weights = {"weighted": own["y"], "cost_weighted": own["y"] + own["share_l"]}
        expected = {
            name: np.average(own["markup"], weights=np.exp(w)) for name, w in weights.items()
        }
        expected["median"] = own["markup"].median()
        assert found.loc[year, list(expected)].to_dict() == pytest.approx(expected)


class Netting(mcsim.PythonEstimator):
    """A user's own, which reports the dummies and may take them out of productivity."""

    nets: bool

    def fit(self, data, rng):
        left = data.output - 0.6 * data.free["l"] - 0.3 * data.state["k"]
        effects = left.mean(axis=0) - left[:, 0].mean()
        values = {f"beta_{name}": x for name, x in zip(data.controls, effects[1:], strict=True)}
        return mcsim.Estimate(values, fitted={"productivity": left - self.nets * effects})


@pytest.mark.parametrize(
    "method",
    [
        "lp",
        Netting(True),
        Netting(False),
        *(
            pytest.param(each, marks=pytest.mark.built_in)
            for each in (
                *("ols", "fixed_effects", "translog_ols", "dynamic_panel", "acf"),
                AckerbergCavesFrazer(form="translog"),
                Wooldridge(interval="wald"),
            )
        ),
    ],
)
def test_productivity_by_row_has_the_period_effects_which_are_a_column_too(method):
    found = mcsim.fit(ROWS, method, **ROLES, proxy="m", period_dummies=True)
    if "l" in found.estimate and "f_l" not in found.fitted:
        slopes = [found.estimate["l"], found.estimate["k"]]
    else:
        slopes = [0.6, 0.3] if isinstance(method, Netting) else found.fitted[["f_l", "f_k"]].mean()
    residual = (ROWS["y"] - ROWS[["l", "k"]] @ np.array(slopes)).groupby(ROWS["year"]).mean()
    means = found.fitted.groupby(ROWS["year"]).mean()
    assert residual.diff().sum() > 0.15
    np.testing.assert_allclose(means["period_effect"], residual - residual.iloc[0], atol=0.02)
    np.testing.assert_allclose(means["productivity"].diff()[1:], residual.diff()[1:], atol=0.02)


@pytest.mark.parametrize("controls", [["year"], ["later", "last"]])
def test_any_control_that_all_firms_share_is_a_period_effect(controls):
    rows = ROWS.assign(later=ROWS["year"] > 2012, last=ROWS["year"] == 2016)
    found = mcsim.fit(rows, "ols", **ROLES, controls=controls)
    residual = rows["y"] - found.estimate["l"] * rows["l"] - found.estimate["k"] * rows["k"]
    assert np.ptp(found.productivity - residual) < 1e-9 and abs(found.productivity.mean()) < 1
    assert (found.fitted["period_effect"][rows["year"] == 2011] == 0).all()


@pytest.mark.built_in
def test_a_trend_is_a_period_effect():
    found = mcsim.fit(ROWS, TranslogTiming(trend_degree=1), **ROLES).fitted
    means = found.groupby(ROWS["year"]).mean().diff().sum()
    assert means["productivity"] == pytest.approx(means["period_effect"], abs=0.03)
    assert means["productivity"] > 0.15


def test_firms_that_do_not_invest_count_in_the_aggregate_of_olley_and_pakes():
    rows = ROWS.assign(i=ROWS["m"].where(ROWS["m"] > ROWS["m"].quantile(0.2), -np.inf))
    found = mcsim.fit(
        rows, OlleyPakes(interval="wald"), **ROLES, investment="i", period_dummies=True
    )
    table = found.aggregate_productivity()
    assert (table["firms"] == 2000).all()
    assert table["mean"].diff().sum() == pytest.approx(
        true_decomposition(ROWS)["mean"].diff().sum(), abs=0.015
    )


def test_a_sampling_weight_of_two_is_a_firm_twice():
    rows = ROWS[ROWS["firm"] < 60]
    twice = pd.concat([rows, rows[rows["firm"] < 20].assign(firm=lambda f: f["firm"] + 100)])
    weighted = mcsim.fit(
        rows.assign(w=1 + (rows["firm"] < 20)), "ols", **ROLES, weights="w", share="share_l"
    )
    repeated = mcsim.fit(twice, "ols", **ROLES, share="share_l")
    for name in ("aggregate_productivity", "aggregate_markups"):
        first, second = (
            getattr(each, name)().drop(columns="firms") for each in (weighted, repeated)
        )
        pd.testing.assert_frame_equal(first, second)


def test_groups_are_aggregated_apart_within_a_fit_and_across_fits(result):
    within = result.aggregate_productivity(by="sector").loc["metal"]
    true = true_decomposition(ROWS[ROWS["sector"] == "metal"])
    np.testing.assert_allclose(within["covariance"], true["covariance"], atol=0.012)
    quarters = ROWS.assign(year=ROWS["year"].map(lambda y: f"Q{1 + y % 4} {1500 + y // 4}"))
    fits = mcsim.fit(quarters[::-1], "ols", **ROLES, by="sector", where="firm > 8")
    alone = mcsim.fit(quarters, "ols", **ROLES, where="firm > 8 and sector == metal")
    together = fits.aggregate_productivity().loc["metal"]
    np.testing.assert_allclose(together, alone.aggregate_productivity(), atol=1e-12)
    assert list(together.index[:2]) == ["Q4 2002", "Q1 2003"]
    panel = plots.productivity(fits).axes[1]
    assert panel.get_title() == "metal"
    np.testing.assert_allclose(panel.lines[0].get_ydata(), together["growth"])


def test_tables_fold_the_dummies_and_give_every_coefficient_its_interval(result):
    assert "year dummies" in str(result) and "year=2012" not in str(result)
    half = 1.959964 * result.std_error["l"]
    assert result.interval["l"] == pytest.approx(result.estimate["l"] + np.array([-half, half]))
    fits = mcsim.Fits({"lp": result})
    rows = fits.table().rows
    assert {("l", "lower limit"), ("k", "upper limit"), ("year dummies", "")} <= set(rows)
    assert ("year=2012", "estimate") in set(fits.table(dummies=True).rows) - set(rows)


def test_the_command_writes_tables_figures_and_the_groups_of_each_row(command, tmp_path):
    ROWS[ROWS["firm"] < 90].to_csv("firms.csv", index=False)
    options = "--by sector --share share_l --fitted rows.csv"
    options += " --markups m.tex m.png --aggregate a.csv a.pdf"
    assert command("fit", "firms.csv", "--estimator", "ols", *FLAGS, *options.split())[0] == 0
    assert list(pd.read_csv("rows.csv"))[:3] == ["firm", "year", "sector"]
    assert pd.read_csv("a.csv").groupby("fit")["firms"].sum().tolist() == [180] * 3
    assert r"wood \& \$" in (tmp_path / "m.tex").read_text()
    assert (tmp_path / "m.png").read_bytes()[1:4] == b"PNG"
    assert (tmp_path / "a.pdf").read_bytes()[1:4] == b"PDF"
    code, _, error = command(
        "fit", "firms.csv", "--estimator", "ols", *FLAGS, "--aggregate", "a.xls"
    )
    assert code and "ends in one of" in error


def test_a_negative_elasticity_or_markup_is_not_usable_and_is_counted():
    class Signed(mcsim.PythonEstimator):
        def fit(self, data, rng):
            return mcsim.Estimate({}, fitted={"f_l": data.free["l"], "f_k": 3 - data.state["k"]})

    found = mcsim.fit(ROWS, Signed(), **ROLES, share="share_l")
    usable = (ROWS["l"] >= 0) & (ROWS["k"] <= 3)
    assert found.fitted["usable"].equals(usable)
    assert f"In {(~usable).sum():,} rows" in found.warnings[0]
    assert found.aggregate_markups()["firms"].sum() == usable.sum()


def test_periods_that_differ_for_the_proxy_are_named(result):
    nominal = ROWS.assign(m=ROWS["m"] + 0.4 * (ROWS["year"] % 2))
    assert not mcsim.fit(ROWS, "lp", **ROLES, proxy="m").warnings
    assert "The periods differ" in mcsim.fit(nominal, "lp", **ROLES, proxy="m").warnings[0]
    repaired = mcsim.fit(nominal, "lp", **ROLES, proxy="m", period_dummies=True)
    assert repaired.estimate["l"] == pytest.approx(0.6, abs=0.02) and not repaired.warnings


def test_an_exit_correction_without_exits_says_so():
    rows = ROWS[ROWS["firm"] < 90].assign(last=lambda f: f["year"] == 2016)
    method = OlleyPakes(exit_correction=True, interval="wald")
    found = mcsim.fit(rows, method, **ROLES, investment="m", exit="last")
    assert "No firm leaves before the last period" in str(found) and "too few" not in str(found)
