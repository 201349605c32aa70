"""The estimators of Ackerberg, Hahn and Pan."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mcsim
from benchmarks.studies import ahp_cell
from mcsim.designs import Nonseparable
from mcsim.estimators import SieveMle, TranslogOls, TranslogTiming
from mcsim.estimators.nonseparable._inverse_likelihood import InverseLikelihood
from mcsim.estimators.nonseparable._technology import technology
from mcsim.scorers import Accuracy
from tests.toys import assert_rate, assert_unbiased, run, sample_of, summary_of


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


def test_the_likelihoods_derivatives_match_automatic_differentiation():
    rng = np.random.default_rng(0)
    y, basis, slopes = (
        jnp.array(rng.normal(size=shape)) for shape in ((3, 9), (4, 3, 9), (4, 3, 9))
    )
    likelihood = InverseLikelihood(
        y, basis, slopes, jnp.array(rng.random((2, 9)) < 0.8, float), law_degree=3
    )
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
