"""The classical estimators, and the design of Ackerberg, Caves and Frazer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.panel import PanelOLS
from scipy import optimize

import mcsim
from benchmarks.studies import acf_cell
from mcsim.designs import LaborTiming
from mcsim.estimators import AckerbergCavesFrazer, LevinsohnPetrin, OlleyPakes, Wooldridge
from tests.toys import as_frame, assert_rate, assert_unbiased, fit, sample_of, summary_of

CHILE = {"id": "idvar", "time": "timevar", "output": "Y", "free": ["fX1", "fX2"], "state": "sX"}
ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k"}
SECOND_DESIGN = {"sigma_wage": 0.0, "timing": 0.0, "sigma_labor": 0.37}
AS_PRODEST = {"exit_correction": True, "exit_timing": "prodest"}


# The references are those of the R package prodest 1.0.1, and of a NumPy version of it.
@pytest.mark.parametrize(
    ("estimator", "proxy", "expected", "tolerances", "errors"),
    [
        (
            "ols",
            (),
            (0.457861748, 0.365248427, 0.320566475),
            (1e-8, 1e-8),
            (0.037850034, 0.030960250, 0.028960731),
        ),
        ("op", "inv", (0.314346258, 0.255581795, 0.1675420), (1e-8, 1e-4), None),
        (
            OlleyPakes(**AS_PRODEST),
            "inv",
            (0.314346258, 0.255581795, 0.2023000),
            (1e-8, 2e-4),
            None,
        ),
        ("lp", "pX", (0.198524199, 0.169371011, 0.1165424), (1e-8, 1e-4), None),
        (
            LevinsohnPetrin(**AS_PRODEST),
            "pX",
            (0.198524199, 0.169371011, 0.1202399),
            (1e-8, 2e-4),
            None,
        ),
        ("acf", "pX", (0.6456739, 0.6440302, 0.2508076), (1e-6, 1e-6), None),
        (
            Wooldridge(form="single"),
            "pX",
            (0.254801330, 0.218014068, 0.160103369),
            (1e-8, 1e-8),
            (0.037289616, 0.032714822, 0.038607315),
        ),
    ],
)
def test_the_chilean_panel_gives_the_reference_values_in_any_order(
    outside_data, estimator, proxy, expected, tolerances, errors
):
    frame = pd.read_csv(outside_data("chilean.csv")).sample(frac=1, random_state=0)
    result = mcsim.fit(
        frame.assign(idvar="plant " + frame["idvar"].astype(str)), estimator, **CHILE, proxy=proxy
    )
    for name, value, tolerance in zip(
        ("fX1", "fX2", "sX"), expected, (tolerances[0], *tolerances), strict=True
    ):
        assert result.estimate[name] == pytest.approx(value, abs=tolerance)
    if errors:
        assert [result.std_error[name] for name in ("fX1", "fX2", "sX")] == pytest.approx(
            errors, abs=1e-8
        )


@pytest.fixture(scope="module")
def frame():
    """An unbalanced panel with gaps."""
    return as_frame(sample_of(LaborTiming(n=300, kept_periods=5, **SECOND_DESIGN)).observed).sample(
        frac=0.85, random_state=0
    )


def test_ols_and_fixed_effects_match_statsmodels_and_linearmodels(frame):
    ours = mcsim.fit(frame, "ols", **ROLES)
    clustered = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": frame["firm"], "use_correction": False},
    }
    theirs = sm.OLS(frame["output"], sm.add_constant(frame[["l", "k"]])).fit(**clustered)
    np.testing.assert_allclose(
        [list(ours.estimate.values()), list(ours.std_error.values())],
        [theirs.params, theirs.bse],
        atol=1e-9,
    )

    ours, indexed = (
        mcsim.fit(frame, "fixed_effects", **ROLES, period_dummies=True),
        frame.set_index(["firm", "year"]),
    )
    model = PanelOLS(indexed["output"], indexed[["l", "k"]], entity_effects=True, time_effects=True)
    theirs = model.fit(
        cov_type="clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    for name in ("l", "k"):
        assert (ours.estimate[name], ours.std_error[name]) == pytest.approx(
            (theirs.params[name], theirs.std_errors[name])
        )


def test_lp_matches_a_row_by_row_version_whose_lags_respect_gaps(frame):
    k, m = frame["k"], frame["m"]
    first = sm.OLS(
        frame["output"], np.column_stack([frame["l"], k * 0 + 1, k, m, k * k, k * m, m * m])
    ).fit()
    rows = frame.assign(
        phi=first.fittedvalues - first.params.iloc[0] * frame["l"], noise=first.resid
    )
    pairs = rows.merge(
        rows.assign(year=rows["year"] + 1), on=["firm", "year"], suffixes=("", "_lag")
    )

    def criterion(beta):
        omega, lagged = pairs["phi"] - beta * pairs["k"], pairs["phi_lag"] - beta * pairs["k_lag"]
        return (
            (omega + pairs["noise"] - np.polynomial.Polynomial.fit(lagged, omega, 3)(lagged)) ** 2
        ).sum()

    ours = mcsim.fit(frame, "lp", **ROLES, proxy="m")
    assert ours.diagnostics["pairs"] == len(pairs)
    assert ours.estimate["l"] == pytest.approx(first.params.iloc[0], abs=1e-9)
    assert ours.estimate["k"] == pytest.approx(
        optimize.minimize_scalar(criterion, (0.3, 0.5), tol=1e-10).x, abs=1e-6
    )
    np.testing.assert_allclose(ours.productivity, rows["phi"] - ours.estimate["k"] * k, atol=1e-8)


def test_acf_matches_numpy():
    assert acf_cell().largest_gap(seed=1) < 1e-7


@pytest.mark.monte_carlo
def test_acf_is_centred_in_its_three_designs_and_reports_the_spurious_root():
    sweep = {"dgp": {1: {}, 2: SECOND_DESIGN, 3: {"sigma_labor": 0.37}}}
    summary = summary_of(
        LaborTiming(),
        {"acf": AckerbergCavesFrazer(law_degree=1, first_stage_degree=1)},
        150,
        sweep=sweep,
    )
    assert (abs(summary["bias"]) < 0.01).all() and (summary["n_failed"] == 0).all()
    assert_rate(summary["coverage"].sel(dgp=[1, 2]), 150, 0.95)
    assert (summary["mean_diagnostic"].sel(diagnostic="roots") == 2).all()
    np.testing.assert_allclose(
        summary["mean_diagnostic"].sel(diagnostic="alternative_beta_l"), 1, atol=0.03
    )


@pytest.mark.monte_carlo
def test_where_their_assumptions_hold_the_proxy_estimators_are_centred_and_cover():
    methods = {
        "lp": LevinsohnPetrin(),
        "system": Wooldridge(form="system", law_degree=1, first_stage_degree=1),
    }
    summary = summary_of(LaborTiming(kept_periods=4, **SECOND_DESIGN), methods, 300)
    assert_unbiased(summary)
    assert_rate(summary["coverage"], 300, 0.95)
    assert_rate(summary["test_rejection_rate"].sel(estimator="system"), 300, 0.05)


@pytest.mark.monte_carlo
def test_the_firm_bootstrap_agrees_with_the_sandwich_of_two_stages():
    panel = sample_of(LaborTiming(n=2000, kept_periods=4, **SECOND_DESIGN))
    linear = {"first_stage_degree": 1, "law_degree": 1}
    analytic, resampled = (
        fit(LevinsohnPetrin(bootstrap=draws, **linear), panel) for draws in (0, 400)
    )
    assert resampled.named("std_error") == pytest.approx(
        analytic.named("std_error"), rel=3.5 / 800**0.5
    )
    assert resampled.named("diagnostics")["failed_resamples"] == 0


def test_gross_output_lp_solves_its_moments_row_by_row(outside_data):
    rows = pd.read_csv(outside_data("colombian.csv"))
    roles = {"id": "id", "time": "year", "output": "RGO", "free": ["L", "RI"], "state": "K"}
    result = mcsim.fit(rows, "lp", **roles, proxy="RI")
    k, m, beta = rows["K"], rows["RI"], result.estimate
    first = sm.OLS(
        rows["RGO"], np.column_stack([rows["L"], k * 0 + 1, k, m, k * k, k * m, m * m])
    ).fit()
    assert beta["L"] == pytest.approx(first.params.iloc[0], abs=1e-8)
    omega = first.fittedvalues - beta["L"] * rows["L"] - beta["K"] * k - beta["RI"] * m
    rows = rows.assign(omega=omega, noise=first.resid)
    pairs = rows.merge(rows.assign(year=rows["year"] + 1), on=["id", "year"], suffixes=("", "_lag"))
    law = np.polynomial.Polynomial.fit(pairs["omega_lag"], pairs["omega"], 3)
    residual = pairs["omega"] + pairs["noise"] - law(pairs["omega_lag"])
    for instrument in ("K", "RI_lag"):
        assert residual.corr(pairs[instrument]) == pytest.approx(0, abs=1e-7)


def test_the_investment_rule_matches_its_sum_term_by_term():
    design, h = LaborTiming(sigma_labor=0.37), np.arange(1, 101)[:, None]
    omega, wage = np.linspace(-1.2, 1.2, 9), np.linspace(0.4, -0.4, 9)
    exponent = 2.5 * 0.7**h * omega - 1.5 * 0.3**h * wage + 2.5 * 0.3 * 0.09 / 2
    exponent += (
        6.25 * 0.7 * 0.09 * (1 - 0.7 ** (2 * h - 1.0)) + 2.25 * 0.01 * (1 - 0.3 ** (2.0 * h))
    ) / 2
    margin = 0.6**1.5 * np.exp(0.36 * 0.37**2 / 2) - 0.6**2.5 * np.exp(0.37**2 / 2)
    expected = 0.95 * margin * (0.76 ** (h - 1) * np.exp(exponent)).sum(axis=0)
    np.testing.assert_allclose(design.investment(omega, wage), expected, rtol=1e-8)


def test_capital_follows_its_law_of_motion():
    panel = sample_of(LaborTiming(n=50)).observed
    capital = np.exp(panel.state["k"])
    np.testing.assert_allclose(
        capital[:, 1:], 0.8 * capital[:, :-1] + panel.investment[:, :-1], rtol=1e-12
    )
