"""Filters, groups, categories, weights and clusters, and several fits in one table."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mcsim
from mcsim.panels.prepare.filters import rows_where

ROLES = {"id": "firm", "time": "year", "output": "y", "free": "l", "state": "k"}
FLAGS = [part for role, name in ROLES.items() for part in (f"--{role}", name)]


@pytest.fixture(scope="module")
def frame():
    rng, (firm, year) = np.random.default_rng(0), np.indices((120, 4)).reshape(2, -1)
    l, k, noise = rng.normal(size=(3, 480))
    return pd.DataFrame(
        {
            "firm": firm,
            "year": 2000 + year,
            "y": 0.6 * l + 0.3 * k + 0.2 * (firm % 3) + 0.3 * noise,
            "l": l,
            "k": k,
            "sector": np.array(["food", "R&D_1", "=wood"])[firm % 3],
            "code": 10 * (firm % 3),
            "region": firm % 40,
            "weight": rng.uniform(0.5, 3, 480),
        }
    )


def reference(frame, formula="y ~ l + k", cluster="firm", weights=1.0):
    options = {"groups": frame[cluster], "use_correction": False}
    return smf.wls(formula, frame, weights=weights).fit(
        cov_type="cluster", cov_kwds=options, use_t=True
    )


TABLE = pd.DataFrame(
    {
        "year": [2009, 2010, 2011, 2012],
        "sector": ["food", "wood", None, "a'b"],
        "firm size": [1.5, np.nan, 30, 4],
        "cap": [2, 2, 2, 5],
        "date": ["2009-12-31", "2010-06-30", "2011-01-01", "2012-12-31"],
    }
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("year >= 2011", [2, 3]),
        ("YEAR=2010 | year==2012", [1, 3]),
        ("sector != food", [1, 3]),
        ("not sector == 'food'", [1, 3]),
        ("""sector in ('wood', "a'b") and year < 2012""", [1]),
        ("year not in (2009, 2012)", [1, 2]),
        ("`firm size` is missing or sector is missing", [1, 2]),
        ("`firm size` > cap", [2]),
        ("year == 2009 or year == 2010 and cap > 2", [0]),
        ("date >= 2011-01-01", [2, 3]),
    ],
)
def test_a_filter_picks_the_rows_that_it_says(condition, rows):
    assert np.flatnonzero(rows_where(TABLE, condition)[0]).tolist() == rows


@pytest.mark.parametrize(
    "condition",
    ["open('ran', 'w')", "year.to_csv('ran') > 1", "@year > 1", "year > 1 1", "sector > 'a", ""],
)
def test_a_filter_is_never_run_as_code(condition, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((mcsim.SettingError, mcsim.DataError)):
        rows_where(TABLE, condition)
    assert not list(tmp_path.iterdir())


def test_text_labels_and_named_codes_get_dummies(frame, tmp_path):
    expected = reference(frame, "y ~ l + k + C(code)").params[["l", "k"]].to_dict()
    labels = {"code": {0: "food", 10: "metal", 20: "wood"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels)
    for rows, options, dummy in (
        (frame, {"controls": "sector"}, "sector=food"),
        (frame, {"categorical": "code"}, "code=20"),
        (mcsim.read_table(tmp_path / "a.dta"), {"controls": "code"}, "code=wood"),
    ):
        estimate = mcsim.fit(rows, "ols", **ROLES, **options).estimate
        assert {name: estimate[name] for name in "lk"} == pytest.approx(expected)
        assert dummy in estimate and len(estimate) == 5


def test_weights_clusters_the_covariance_and_returns_to_scale_are_those_of_statsmodels(frame):
    result = mcsim.fit(frame, "ols", **ROLES, weights="weight", cluster="region")
    expected = reference(frame, cluster="region", weights=frame["weight"])
    np.testing.assert_allclose(list(result.estimate.values()), expected.params)
    np.testing.assert_allclose(result.covariance, expected.cov_params())
    test = expected.t_test("l + k = 1")
    assert result.returns_to_scale == pytest.approx(
        (test.effect.item(), test.sd.item(), test.pvalue.item())
    )
    assert "clustered by region; use t(39)" in str(result)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("ols", {"cluster": "year"}, "must hold whole firms"),
        ("ols", {"weights": "l"}, "'l' is negative in row"),
        ("translog_ols", {"weights": "weight"}, "cannot honour"),
        ("terc", {"cluster": "region", "instruments": "weight"}, "cannot honour"),
        (mcsim.estimators.Ols(bootstrap=9), {"cluster": "region"}, "firms, not clusters"),
        ("ols", {"where": "year > 2100"}, "No row meets the filter"),
    ],
)
def test_what_cannot_be_honoured_is_refused(frame, estimator, options, message):
    with pytest.raises(mcsim.DataError, match=message):
        mcsim.fit(frame, estimator, **ROLES, **options)


def test_a_users_estimator_is_told_apart_by_what_it_reads(frame):
    class Slope(mcsim.Estimator):
        def fit(self, data, key):
            l = data.free["l"]
            return mcsim.Estimate({"beta_l": 4 * (l * data.output).sum() / (l * l).sum()})

    warnings = " ".join(mcsim.fit(frame, Slope(), **ROLES, seed=3).warnings)
    for part in ("--state k has no effect", "--seed has no effect", "from 0 to 1: l (2."):
        assert part in warnings
    with pytest.raises(mcsim.DataError, match="cannot honour --weights"):
        mcsim.fit(frame, Slope(), **ROLES, weights="weight")


def test_each_group_is_the_fit_of_its_own_rows(frame):
    fits = mcsim.fit(frame, "ols", **ROLES, by="sector", where="year > 2000")
    assert list(fits) == ["=wood", "R&D_1", "food"]
    for name, rows in frame.query("year > 2000").groupby("sector"):
        np.testing.assert_allclose(list(fits[name].estimate.values()), reference(rows).params)
        assert fits[name].dropped == {"the filter leaves it out": 40}
    assert fits.fitted["productivity"].notna().equals(frame["year"] > 2000)


def test_the_command_puts_estimators_and_groups_side_by_side(command, frame, tmp_path):
    frame.to_csv(tmp_path / "in.csv", index=False)
    arguments = "fit", "in.csv", *FLAGS, "--estimator", "ols", "fe=fixed_effects", "--by", "sector"
    slope = reference(frame.query("sector == 'food'"), "y ~ l + k + C(firm)").params["l"]
    code, out, _ = command(*arguments, "--format", "json", "--covariance", "v.csv")
    found = {tuple(each["label"]): each for each in json.loads(out)}
    assert code == 0 and found["fe", "food"]["estimate"]["l"] == pytest.approx(slope)
    written = pd.read_csv(tmp_path / "v.csv", index_col=[0, 1])
    assert written.loc[("fe food", "l"), "l"] == pytest.approx(
        found["fe", "food"]["std_error"]["l"] ** 2
    )
    for form, text in {"text": "R&D_1", "latex": r"R\&D\_1", "markdown": r"R\&D_1"}.items():
        out = command(*arguments, "--format", form)[1]
        assert text in out and f"{slope:.4f}" in out and "usable lags" in out
    cells = pd.read_csv(io.StringIO(command(*arguments, "--format", "csv")[1]), header=None)
    assert not cells.stack().astype(str).str.startswith("=").any()
    assert np.isclose(pd.to_numeric(cells.stack(), errors="coerce"), slope).any()


def test_a_fit_that_is_refused_does_not_cost_the_others(frame):
    fits = mcsim.fit(frame, ["ols", "lp"], **ROLES)
    assert [each.status for each in fits.values()] == [mcsim.Status.OK, mcsim.Status.NOT_APPLICABLE]
    assert "proxy" in str(fits)


@pytest.mark.parametrize("codes", [["10.1", "10.10", "10.2"], ["011", "11", "12"]])
def test_codes_that_are_one_number_stay_apart_with_a_warning(frame, codes):
    frame = frame.assign(code=np.array(codes)[frame["firm"] % 3])
    fits = mcsim.fit(frame, "ols", **ROLES, by="code")
    assert sorted(fits) == codes and [each.firms for each in fits.values()] == [40] * 3
    with_dummies = mcsim.fit(frame, "ols", **ROLES, categorical="code")
    assert len(with_dummies.estimate) == 5 and "are kept apart" in str(with_dummies)
    assert rows_where(frame, f"code == '{codes[1]}'")[0].sum() == 160
    met, notes = rows_where(frame, f"code == {codes[1]}")
    assert met.sum() == 320 and "in quotes" in notes[0]


@pytest.mark.parametrize(
    "written",
    ["{}1231", "3112{}", "{}4", "{}12", "{}Q4", "Q4 {}", "{}m12", "31/12/{}", "{}-12-31", "FY{}"],
)
def test_a_filter_compares_times_as_times(frame, written):
    year = frame["year"]
    table = frame.assign(year=year.map(written.format))
    for each in (
        table,
        table.astype({"year": int}) if table["year"].str.isdigit().all() else table,
    ):
        for condition, expected in {
            "year > 2001": year > 2001,
            "year <= 2001": year <= 2001,
            "year != 2002": year != 2002,
            f"year >= '{written.format(2002)}'": year >= 2002,
            "year < 2002-01-01": year < 2002,
        }.items():
            np.testing.assert_array_equal(rows_where(each, condition, "year")[0], expected)


def test_a_filter_that_is_idle_or_in_doubt_says_so(frame):
    assert "leaves out no row" in str(mcsim.fit(frame, "ols", **ROLES, where="year > 14"))
    with pytest.raises(mcsim.DataError, match="day or the month first"):
        rows_where(frame.assign(day=frame["year"].map("01/06/{}".format)), "day < 2001-03-01")
    with pytest.raises(mcsim.SettingError, match="where takes a condition as text, not a Series"):
        mcsim.fit(frame, "ols", **ROLES, where=frame["year"] > 2001)


def test_rows_of_zeros_pad_a_panel_unless_they_are_the_base_of_an_index(frame):
    padded, gone = frame.copy(), (frame["firm"] < 30) & (frame["year"] > 2001)
    padded.loc[gone, ["y", "l", "k"]] = 0
    result = mcsim.fit(padded, "ols", **ROLES)
    assert list(result.dropped.values()) == [60]
    np.testing.assert_allclose(result.estimate["l"], reference(frame[~gone]).params["l"])
    padded.loc[padded["year"] == 2000, ["y", "l", "k"]] = 0
    assert list(mcsim.fit(padded, "ols", **ROLES).dropped.values()) == [60]


def test_years_that_end_in_months_of_the_firms_own_give_lags(frame):
    result = mcsim.fit(
        frame.assign(year=100 * frame["year"] + 1 + frame["firm"] % 12), "ols", **ROLES
    )
    assert (result.periods, result.lags) == (4, 360)
