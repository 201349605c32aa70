"""`mcsim.fit` on frames, with the failures that users of other packages meet."""

import json
import re

import jax
import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim.designs import LaborTiming, LatentInputs, Nonseparable, RandomCoefficients
from mcsim.estimators import (
    AckerbergCavesFrazer,
    ImperfectProxy,
    ImperfectProxyForest,
    LevinsohnPetrin,
    MatchedQuantileIv,
    MatchedTsls,
    OlleyPakes,
    Ols,
    Terc,
    Wooldridge,
)
from tests.toys import as_frame, assert_rate, assert_unbiased, fit, sample_of, summary_of, values

pytestmark = pytest.mark.built_in
ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k"}
MARKET_ROLES = {"output": "output", "free": ["x1", "x2"], "wages": ["z1", "z2"], "market": "market"}
FLAGS = ["--id", "firm", "--time", "year", "--output", "output", "--free", "l", "--state", "k"]


@pytest.fixture(scope="module")
def frame():
    """Firms that leave at random, with gaps, and with log investment."""
    design = LaborTiming(n=300, kept_periods=5, sigma_wage=0, timing=0, sigma_labor=0.37)
    rows, rng = as_frame(sample_of(design).observed), np.random.default_rng(0)
    rows = rows[
        (rows["year"] <= rng.integers(2002, 2009, 300)[rows["firm"]])
        & (rng.random(len(rows)) < 0.93)
    ]
    return rows.assign(investment=np.log(rows["investment"])).reset_index(drop=True)


def op(frame, estimator="op", **options):
    return mcsim.fit(frame, estimator, **ROLES | {"investment": "investment"} | options)


@pytest.fixture(scope="module")
def clean(frame):
    return op(frame)


def test_row_order_and_text_ids_change_nothing_even_with_exits_and_a_bootstrap(frame):
    method = OlleyPakes(exit_correction=True, bootstrap=5)
    shuffled = frame.sample(frac=1, random_state=1).assign(
        firm=lambda f: "é" + (999 - f["firm"]).astype(str)
    )
    first, second = op(frame, method), op(shuffled, method)
    assert first.status == mcsim.Status.OK
    assert (second.estimate, second.std_error) == (first.estimate, first.std_error)
    pd.testing.assert_series_equal(second.productivity.sort_index(), first.productivity)


def test_exit_flags_are_used_whatever_their_first_entry(frame, clean):
    flags = (frame["year"] == frame.groupby("firm")["year"].transform("max")) & (
        frame["year"] < 2004
    )
    assert not flags.iloc[0]
    method = OlleyPakes(exit_correction=True)
    flagged = op(frame.assign(leaves=flags.astype(int)), method, exit="leaves")
    assert flagged.estimate == op(frame, method).estimate != clean.estimate
    assert (
        op(frame.assign(leaves=0), method, exit="leaves").status
        == mcsim.Status.TOO_FEW_OBSERVATIONS
    )


def test_years_two_apart_and_dates_are_consecutive_periods(frame, clean):
    biennial = op(frame.assign(year=2 * frame["year"]))
    assert biennial.estimate == clean.estimate and "2 apart" in biennial.warnings[0]
    assert (
        op(frame.assign(year=pd.to_datetime(frame["year"].astype(str)))).estimate == clean.estimate
    )


def test_a_lag_never_jumps_a_gap(frame):
    rows = frame[frame["year"] != 2002]
    expected = len(rows.merge(rows.assign(year=rows["year"] + 1), on=["firm", "year"]))
    assert mcsim.fit(rows, Wooldridge(form="single"), **ROLES, proxy="m").observations == expected


def test_zero_investment_is_counted_and_its_rows_have_no_productivity(frame):
    result = op(frame.assign(investment=frame["investment"].mask(frame.index < 7, -np.inf)))
    assert result.dropped == {"no investment": 7} and result.observations == len(frame) - 7
    assert result.productivity.isna().tolist() == list(frame.index < 7)


def test_missing_and_impossible_values_are_dropped_with_their_reasons(frame):
    levels = frame.assign(
        **{name: np.exp(frame[name]) for name in ("output", "l", "k", "investment")}
    )
    levels.loc[[3, 4], "investment"], levels.loc[9, "l"], levels.loc[11, "firm"] = np.nan, 0, np.nan
    result = op(levels, log=True)
    assert result.dropped == {
        "firm is missing": 1,
        "l is not positive, so it has no log": 1,
        "investment is missing": 2,
    }
    assert result.estimate == pytest.approx(op(frame.drop([3, 4, 9, 11])).estimate, abs=1e-6)
    assert any("--log" in warning for warning in mcsim.fit(levels, "ols", **ROLES).warnings)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda f: pd.concat([f, f.iloc[[5]]], ignore_index=True),
            {},
            r"'firm' and 'year' may occur once.*row 5 \('1, 2000'\)",
        ),
        (
            lambda f: f.assign(l=f["l"].astype(object).mask(f.index == 8, "1.2x")),
            {},
            r"column 'l' must hold numbers.*row 8 \('1.2x'\)",
        ),
        (lambda f: f, {"output": "outptu"}, "Unknown column 'outptu'. Did you mean output"),
        (lambda f: f, {"state": "l"}, "'l' is named twice"),
        (lambda f: f, {"id": None}, "--id and --time"),
        (lambda f: f.iloc[:0], {}, "no rows"),
        (lambda f: f.assign(k=np.nan), {}, "No row can be used .k is missing"),
        (lambda f: f.assign(year=f["year"].replace(2004, 2004.5)), {}, "from 2003 to 2004.5"),
        (lambda f: f.assign(investment=1e5), {}, "use --log"),
        (lambda f: f, {"investment": None}, "role 'investment'"),
        (lambda f: f, {"estimator": "infeasible_tsls"}, "oracle"),
    ],
)
def test_bad_data_get_a_message_that_names_the_column_and_the_rows(frame, change, options, message):
    with pytest.raises(mcsim.DataError, match=message):
        op(change(frame), **options)


def test_acf_takes_controls_and_period_dummies_and_warns_of_its_second_root(frame):
    sector = frame["firm"] % 2
    shifted = frame.assign(
        sector=sector, output=frame["output"] + 0.5 * sector + 0.1 * frame["year"]
    )
    method = AckerbergCavesFrazer(first_stage_degree=1, law_degree=1)
    result = mcsim.fit(shifted, method, **ROLES, proxy="m", controls="sector", period_dummies=True)
    for name, truth in {"l": 0.6, "k": 0.4, "sector": 0.5, "year=2003": 0.3}.items():
        assert abs(result.estimate[name] - truth) < 3.5 * result.std_error[name] < 0.2
    assert "2 solutions, 2 of them exact. The runner-up is l = " in result.warnings[-1]


def test_one_step_productivity_is_aligned_with_all_input_rows(frame):
    result = mcsim.fit(frame.set_index(["firm", "year"]), "wooldridge", **ROLES, proxy="m")
    assert result.observations < len(frame) == result.observations + sum(result.dropped.values())
    expected = (
        frame["output"] - result.estimate["l"] * frame["l"] - result.estimate["k"] * frame["k"]
    )
    np.testing.assert_allclose(result.productivity, expected, atol=1e-12)


def test_only_a_proxy_that_is_named_as_an_input_gets_an_elasticity(frame, clean):
    assert list(clean.estimate) == ["l", "k"]
    noisy = frame.assign(m=frame["m"] + np.random.default_rng(0).normal(0, 0.1, len(frame)))
    gross = mcsim.fit(
        noisy, LevinsohnPetrin(law_degree=1), **ROLES | {"free": ["l", "m"]}, proxy="m"
    )
    assert list(gross.estimate) == ["l", "m", "k"]


def test_a_cross_section_with_latent_inputs_is_fitted_as_in_a_simulation(markets):
    data = sample_of(LatentInputs()).observed
    result = mcsim.fit(markets.sample(frac=1, random_state=0), "matched_tsls", **MARKET_ROLES)
    assert list(result.estimate) == ["alpha_0", "x1", "x2"]
    np.testing.assert_allclose(
        list(result.estimate.values()), values(fit(MatchedTsls(), data)), atol=1e-9
    )


def test_the_command_prints_json_and_exports_productivity(command, frame, clean, tmp_path):
    frame.assign(firm="=" + frame["firm"].astype(str)).to_csv(tmp_path / "firms.csv", index=False)
    arguments = ["--estimator", "op", *FLAGS, "--proxy", "investment", "--set", "law_degree=3"]
    code, out, _ = command(
        "fit", "firms.csv", *arguments, "--format", "json", "--productivity", "omega.csv"
    )
    printed, exported = json.loads(out), pd.read_csv(tmp_path / "omega.csv")
    assert (code, printed["status"], printed["observations"]) == (0, "ok", len(frame))
    assert (printed["estimate"], printed["std_error"]) == (clean.estimate, clean.std_error)
    np.testing.assert_allclose(exported["productivity"], clean.productivity)
    assert exported["firm"][0] == "'=0"
    assert (
        "is the input file"
        in command("fit", "firms.csv", *arguments, "--productivity", "firms.csv")[2]
    )


def test_a_singular_fit_prints_no_numbers_and_exits_with_an_error(command, frame, tmp_path):
    frame.assign(k=2 * frame["l"]).to_csv(tmp_path / "firms.csv", index=False)
    code, out, err = command("fit", "firms.csv", "--estimator", "ols", *FLAGS, "--format", "json")
    assert (code, json.loads(out)["status"], json.loads(out)["estimate"]) == (1, "singular", {})
    assert "collinear" in err


def test_a_singular_fit_names_what_varies_only_by_period(frame):
    trending = frame.assign(trend=0.1 * frame["year"])
    result = mcsim.fit(trending, "ols", **ROLES, controls="trend", period_dummies=True)
    assert result.warnings[-1].endswith("Within a period, all firms have the same trend.")


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (ImperfectProxy(cutoffs=(1e9,)), "on one side of a cutoff"),
        (ImperfectProxyForest(leaf_size=10**6), "leaf_size is too large"),
    ],
)
def test_bounds_that_fail_on_enough_lags_do_not_blame_the_periods(frame, method, cause):
    assert cause in op(frame, method).warnings[-1]


def test_a_calibrated_design_keeps_the_pattern_and_takes_the_fit_as_its_truth(frame):
    result = mcsim.fit(frame, "lp", **ROLES, proxy="m")
    design = mcsim.calibrate(result)
    assert sorted(map(tuple, sample_of(design).observed.mask)) == sorted(
        map(tuple, np.asarray(result.data.mask))
    )
    assert [design.truth()[f"beta_{name}"] for name in "lk"] == list(result.estimate.values())
    assert (design.rho, design.sigma_xi, design.sigma_noise) == pytest.approx(
        (0.7, 0.3 * 0.51**0.5, 0.1), rel=0.12
    )
    summary = summary_of(design, {"lp": LevinsohnPetrin(), "ols": Ols()}, 100).sel(
        parameter=["beta_l", "beta_k"]
    )
    assert_unbiased(summary.sel(estimator="lp"))
    assert summary["bias"].sel(estimator="ols", parameter="beta_l") > 0.2
    np.testing.assert_allclose(
        summary["sd"].sel(estimator="lp"), list(result.std_error.values()), rtol=0.3
    )


def test_one_more_command_simulates_around_a_fit_whatever_the_column_names(
    command, frame, tmp_path
):
    frame.rename(columns={"k": "${oc.env:HOME}", "m": "1e3"}).to_csv(
        tmp_path / "firms.csv", index=False
    )
    arguments = [
        "--estimator",
        "lp",
        *FLAGS[:-1],
        "${oc.env:HOME}",
        "--proxy",
        "1e3",
        "--calibrate",
        "like mine.yaml",
    ]
    assert command("fit", "firms.csv", *arguments)[0] == 0
    dropped = [f"~estimators.{name}" for name in ("lp", "acf", "wooldridge", "fixed_effects")]
    code, out, _ = command("run", "experiment=like mine.yaml", "replications=5", *dropped)
    assert code == 0 and "beta_${oc.env:HOME}" in out and "coverage" in out


@pytest.mark.parametrize(
    "method",
    [
        LevinsohnPetrin(first_stage_degree=1, law_degree=1),
        AckerbergCavesFrazer(first_stage_degree=1, law_degree=1, overidentify=True),
        Wooldridge(first_stage_degree=1, law_degree=1),
    ],
    ids=["lp", "acf", "wooldridge"],
)
@pytest.mark.monte_carlo
def test_controls_and_trends_that_the_inputs_respond_to_leave_no_bias(method):
    class WithShifters(LaborTiming):
        def simulate(self, key):
            own = super().simulate(key).observed
            seen = jax.random.normal(jax.random.fold_in(key, 99), own.output.shape)
            period = np.broadcast_to(np.arange(4), seen.shape)
            shift = (0.3 * seen + 0.1 * period) / 0.4
            return mcsim.Panel(
                own.output + shift,
                free={"l": own.free["l"] + shift},
                state=own.state,
                proxy={"m": own.proxy["m"] + shift},
                controls={"c": seen, **{f"t{t}": period == t for t in (1, 2, 3)}},
            )

        def truth(self):
            return super().truth() | {"beta_c": 0.3, "beta_t1": 0.1, "beta_t2": 0.2, "beta_t3": 0.3}

    design = WithShifters(periods=30, kept_periods=4, sigma_wage=0, timing=0, sigma_labor=0.37)
    summary = summary_of(design, {"method": method}, 200)
    assert_unbiased(summary, slack=0.002)
    assert_rate(summary["coverage"], 200, 0.95)


def test_all_that_is_fitted_by_row_is_written_in_the_order_of_the_file(command, tmp_path):
    sample = sample_of(Nonseparable(n=300, periods=5))
    rows = as_frame(sample.observed).assign(true=sample.latent["f_l"].ravel())
    rows = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    rows.loc[3, "k"] = np.nan
    rows.to_csv(tmp_path / "in.csv", index=False)
    flags = "--id firm --time year --output output --free l --state k --estimator sieve_mle"
    settings = "--set degree=2 --set counterfactuals=true --fitted out.csv --plot bias.png"
    code, out, _ = command("fit", "in.csv", *flags.split(), *settings.split())
    assert code == 0 and "need a bootstrap" in out and (tmp_path / "bias.png").exists()
    written = pd.read_csv(tmp_path / "out.csv")
    assert written[["firm", "year"]].equals(rows[["firm", "year"]])
    assert written["f_l"].corr(rows["true"]) > 0.95
    assert written["f_l"].isna().tolist() == (rows.index == 3).tolist() and not written["usable"][3]
    code, _, error = command("fit", "in.csv", *flags.split(), "--fitted=a", "--productivity=./a")
    assert code != 0 and "two outputs" in error


def test_a_python_estimator_on_the_whole_frame_gets_its_rows_back():
    class Centered(mcsim.PythonEstimator):
        def fit(self, data, rng):
            x = data["x"]
            return mcsim.Estimate({"mean": x.mean()}, fitted={"gap": x - x.mean(), "grid": [1, 2]})

    result = mcsim.fit(pd.DataFrame({"x": [1.0, 2.0, 6.0]}, list("cab")), Centered())
    assert result.fitted.to_dict() == {"gap": {"c": -2, "a": -1, "b": 3}}
    assert "left out: grid" in result.warnings[0]


@pytest.fixture(scope="module")
def markets():
    columns = {"market": np.arange(50)[:, None]} | sample_of(LatentInputs()).observed.columns()
    return pd.DataFrame({name: np.broadcast_to(x, (50, 50)).ravel() for name, x in columns.items()})


def test_latent_inputs_that_are_coded_as_zero_are_named_as_the_cause(markets):
    result = mcsim.fit(markets.fillna(0), "matched_tsls", **MARKET_ROLES)
    assert result.status == mcsim.Status.TOO_FEW_OBSERVATIONS
    assert "Every firm reports every input" in result.warnings[-1]


def test_a_period_with_too_few_firms_for_terc_is_named():
    panel = sample_of(RandomCoefficients(n=200, periods=3)).observed
    rows, prices = as_frame(panel), list(panel.instruments)
    rows = rows[(rows["year"] != 2001) | (rows["firm"] < 9)]
    result = mcsim.fit(rows, Terc(degree=1, basis="polynomial"), **ROLES, instruments=prices)
    # A constant and two inputs, times a constant, two controls and the two mean inputs.
    assert "needs 15 firms" in result.warnings[-1] and "period 2 of 3 has 9" in result.warnings[-1]


def test_each_quantile_is_checked_for_its_range_and_markets_are_counted_as_markets(markets):
    method = MatchedQuantileIv(quantiles=(0.5,), degree=1)
    fits = mcsim.fit(markets.assign(output=5 * markets["output"]), [method], **MARKET_ROLES)
    assert "outside the range from 0 to 1: x1_q50" in " ".join(fits["MatchedQuantileIv"].warnings)
    assert re.search(r"markets +50\n", str(fits))
