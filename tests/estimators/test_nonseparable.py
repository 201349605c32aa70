"""The estimators of Ackerberg, Hahn and Pan."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import mcsim
from benchmarks.studies import ahp_cell
from mcsim.designs import Nonseparable
from mcsim.estimators import SieveControlFunction, SieveMle, TranslogOls, TranslogTiming
from mcsim.estimators._panel import Rows
from mcsim.estimators.nonseparable._counterfactuals import counterfactuals
from mcsim.estimators.nonseparable._inverse_likelihood import InverseLikelihood
from mcsim.estimators.nonseparable._longer_memory import LongerMemory
from mcsim.estimators.nonseparable._technology import technology
from mcsim.scorers import Accuracy
from tests.toys import assert_rate, assert_unbiased, fit, run, sample_of, summary_of, values


def test_the_true_inverse_gives_the_designs_true_objects():
    sample = sample_of(Nonseparable(n=20))

    def inverse(point):
        l, k, y = point
        return (y - 0.36 * k - 0.64 * l - 0.01 * (k**2 + l**2) + 0.12 * k * l) / (
            1 + 0.02 * k - 0.09 * l
        )

    at = [jnp.array(sample.observed.columns()[name]) for name in ("l", "k", "output")]
    objects = technology(inverse, ["l", "k"], at) | {"productivity": inverse(at)}
    for name, true in sample.latent.items():
        np.testing.assert_allclose(objects[name], true, atol=1e-11)
    assert float(objects["technical_bias"].mean()) == pytest.approx(sample.truth["technical_bias"])


@pytest.mark.parametrize("floor", [0.2, 1.0])  # the second is above the slope of many rows
def test_the_likelihoods_derivatives_match_automatic_differentiation(floor):
    rng = np.random.default_rng(0)
    y, basis, slopes = (
        jnp.array(rng.normal(size=shape)) for shape in ((3, 9), (4, 3, 9), (4, 3, 9))
    )
    weight = jnp.array(rng.random((2, 9)) < 0.8, float)
    likelihood = InverseLikelihood(y, basis, slopes, weight, law_degree=3, floor=floor)
    point = jnp.array(0.01 * rng.normal(size=14)).at[5].set(1.0)

    def loss(point):
        return likelihood.local(point)[0]

    _, gradient, hessian = jax.jit(likelihood.local)(point)
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(loss))(point), atol=1e-11)
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(loss))(point), atol=1e-10)
    np.testing.assert_allclose(jax.jit(likelihood.scores)(point).sum(axis=1), gradient, atol=1e-11)


def test_the_sieve_mle_matches_numpy():
    assert ahp_cell().largest_gap(seed=1) < 1e-5


@pytest.mark.monte_carlo
def test_table_3_reproduces_and_the_solver_leaves_its_start(command, tmp_path):
    assert command("reproduce", "ahp/table3", "out=run")[0] == 0
    assert pd.read_csv(tmp_path / "run" / "comparison.csv")["within_tolerance"].mean() >= 0.92
    summary = mcsim.summarize(mcsim.load(tmp_path / "run")).squeeze()
    assert (summary["n_valid"] == 100).all()
    # At the start f_u is 1 everywhere, which has an RMSE of 0.063.
    assert summary["mean_score"].sel(quantity="f_u", score="rmse") < 0.035
    assert_rate(
        summary["coverage"].sel(parameter=["beta_k", "beta_l", "rts", "technical_bias"]), 100, 0.95
    )


@pytest.mark.monte_carlo
def test_timing_removes_the_bias_of_an_ols_translog():
    methods = {"ols": TranslogOls(), "timing": TranslogTiming(trend_degree=2)}
    summary = summary_of(Nonseparable(g_k=0, g_l=0), methods, 200).sel(
        parameter=["beta_l", "beta_k", "rts"]
    )
    assert_unbiased(summary.sel(estimator="timing"))
    assert_rate(summary["coverage"].sel(estimator="timing"), 200, 0.95)
    assert (summary["bias"].sel(estimator="ols") > 0.015).all()
    assert (
        abs(summary["model_se_error"].sel(estimator="ols"))
        < 3.5 * summary["model_se_error_mcse"].sel(estimator="ols")
    ).all()


def test_scores_after_trimming_match_numpy():
    rng = np.random.default_rng(0)
    true, mask = rng.normal(size=300), rng.random(300) < 0.8
    fitted = true + rng.standard_t(2, 300)
    estimate = mcsim.Estimate({}, fitted={"f": jnp.array(fitted)}, fitted_mask=jnp.array(mask))
    scores = Accuracy(trim=0.05, levels=(0.25,)).score(
        estimate, mcsim.Sample(None, {"f": jnp.array(true)}), None
    )["f"]
    low, high = np.quantile(fitted[mask], [0.05, 0.95])
    fitted, true = (x[mask & (low <= fitted) & (fitted <= high)] for x in (fitted, true))
    expected = {
        "corr": np.corrcoef(fitted, true)[0, 1],
        "rmse": np.sqrt(np.mean((fitted - true) ** 2)),
        "sd_est": fitted.std(ddof=1),
        "p25_true": np.quantile(true, 0.25),
        "median_est": np.median(fitted),
        "rows": len(true),
    }
    assert {name: float(scores[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("design", "message"),
    [(Nonseparable(periods=1), "at least 2 periods"), (Nonseparable(n=2), "22 coefficients")],
)
def test_too_few_periods_or_firms_are_refused_with_the_reason(design, message):
    with pytest.raises(mcsim.DataError, match=message):
        run(design, {"method": SieveMle()})


def test_the_general_likelihood_is_the_first_order_one_with_one_lag():
    rng = np.random.default_rng(0)
    y, basis, slopes = rng.normal(size=(4, 30)), *rng.normal(size=(2, 3, 4, 30))
    arguments = *map(jnp.asarray, (y, basis, slopes, 1.0 * (rng.random((3, 30)) < 0.9))), 2, 0.95
    point = jnp.array([0.05, -0.03, 0.02, 0.1, 1.0, -0.5, 0.02, 0.01, -0.02])
    for method in ("local", "scores"):
        one, other = (
            jax.jit(getattr(kind(*arguments), method))(point)
            for kind in (InverseLikelihood, LongerMemory)
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), one, other)


def test_only_the_second_order_law_recovers_an_ar2():
    design = Nonseparable(n=1500, rho_u=0.3, rho_u2=0.5, lambda_k=1, lambda_l=1)
    sample = sample_of(design)
    assert sample.latent["productivity"].std() == pytest.approx(0.3, abs=0.01)
    results = [fit(SieveMle(markov_order=order), sample) for order in (1, 2)]
    first, second = (
        abs(values(r)[:2] - [0.64, 0.36]) / values(r, "std_error")[:2] for r in results
    )
    assert (second < 3.5).all() and (first > 7).all()


def test_counterfactuals_have_their_closed_forms():
    rng = np.random.default_rng(0)
    l, k, u = rng.normal([[[1]], [[2]], [[0]]], 0.4, (3, 2, 300))
    drift = np.array([[-0.5], [0.5]]) * np.ones(300)
    y = 0.6 * l + 0.3 * k + (u + drift) * (1 - 0.1 * l)

    def phi(tilt, point):
        return (point[2] - 0.6 * point[0] - 0.3 * point[1]) / (1 - tilt[0] * point[0])

    rows = Rows(mcsim.Panel(jnp.array(y.T), free={"l": l.T}, state={"k": k.T}))
    known = jnp.array([0.1]), jnp.zeros((1, 300))
    found, unattained = counterfactuals(phi, known, rows, jnp.array(drift))
    mrts = 0.3 / (0.6 - 0.1 * np.quantile(u, [0.1, 0.9])) * np.exp(np.median(l) - np.median(k))
    expected = {
        "mean_l_at_mean": 0.6 - 0.1 * u.mean(),
        "sd_l_at_median": 0.1 * u.std(),
        "cv_k_at_actual": 0,
        "capital_intensity": 0.3 / (0.6 - 0.1 * u.mean()),
        "mrts_p10": mrts[0],
        "mrts_rise_p90": mrts[1] - mrts[0],
    }
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected, abs=1e-9)
    assert unattained == 0


def test_a_linear_control_function_is_least_squares_on_the_inputs_and_the_lags():
    panel = jax.device_get(sample_of(Nonseparable(n=200, periods=4)).observed)
    y, l, k = (panel.columns()[name] for name in ("output", "l", "k"))
    x = np.stack([l[:, 1:], k[:, 1:], y[:, :-1], l[:, :-1], k[:, :-1]], axis=-1).reshape(-1, 5)
    clusters = {"groups": np.repeat(np.arange(200), 3), "use_correction": False}
    theirs = sm.OLS(y[:, 1:].ravel(), sm.add_constant(x)).fit(cov_type="cluster", cov_kwds=clusters)
    ours = fit(SieveControlFunction(degree=1), panel)
    np.testing.assert_allclose(values(ours)[:2], theirs.params[1:3], atol=1e-7)
    np.testing.assert_allclose(values(ours, "std_error")[:2], theirs.bse[1:3], atol=1e-7)


def test_the_control_function_ranks_productivity():
    sample = sample_of(Nonseparable(n=2000))
    ranks = fit(SieveControlFunction(), sample).fitted["productivity_rank"]
    true = special.ndtr(sample.latent["productivity"] / 0.3)
    assert np.isnan(ranks[:, 0]).all() and np.abs(ranks - true)[:, 1:].mean() < 0.02
