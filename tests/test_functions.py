"""Estimators of functions: Ackerberg, Hahn and Pan, and Li."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate

import mcsim
from benchmarks.studies import ahp_cell, li_cell
from mcsim.designs import Nonseparable, RandomCoefficients
from mcsim.estimators import NaiveIv, Ols, SieveMle, Terc, TranslogOls, TranslogTiming
from mcsim.estimators._inverse_likelihood import InverseLikelihood
from mcsim.estimators._technology import technology
from mcsim.estimators.terc import control_variable
from mcsim.numerics.sorting import Ranking
from mcsim.scorers import Accuracy, LocalResponse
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


@given(arrays(int, 30, elements=st.integers(-3, 3)), st.integers(0, 1000))
def test_the_sorted_control_variable_equals_the_quadratic_formula_with_ties(x, seed):
    rng = np.random.default_rng(seed)
    q, weight = (
        np.vstack([np.ones(30), rng.normal(size=(3, 30))]),
        (rng.random(30) < 0.9).astype(float),
    )
    projection = np.linalg.solve((q * weight) @ q.T, q)
    expected = [projection[:, i] @ (q @ (weight * (x <= x[i]))) for i in range(30)]
    ours = jax.jit(control_variable)(Ranking.of(jnp.asarray(x, float)), q, projection, weight)
    np.testing.assert_allclose(ours, np.clip(expected, 0, 1), atol=1e-12)


@pytest.mark.parametrize("method", [Terc(), Terc(form="inversion", basis="polynomial", degree=3)])
def test_constant_coefficients_are_recovered(method):
    own = sample_of(RandomCoefficients()).observed
    y = 1 + 0.2 * own.free["l"] + 0.5 * own.state["k"]
    result = fit(
        method, mcsim.Panel(y, free=own.free, state=own.state, instruments=own.instruments)
    )
    np.testing.assert_allclose(values(result), [1, 0.2, 0.5], atol=1e-6)
    np.testing.assert_allclose(result.fitted["lar_beta_k"], 0.5, atol=1e-5)


def test_with_exact_signals_both_first_order_conditions_hold():
    sample = sample_of(RandomCoefficients(n=50, signal_noise=0))
    columns = sample.observed.columns()
    for name, price in (("k", "r"), ("l", "w")):
        marginal = np.log(sample.latent[f"beta_{name}"]) + columns["output"] - columns[name]
        np.testing.assert_allclose(marginal, columns[price], atol=1e-12)
    intercept = integrate.dblquad(lambda a, e: np.log(1 + a + e / 2), 1, 2, 1, 2)[0]
    assert list(map(float, sample.truth.values())) == pytest.approx([0.3, 0.3, intercept])


def test_terc_matches_numpy_and_its_local_responses_average_to_its_average_effect():
    assert li_cell().largest_gap(seed=1) < 1e-6
    result = fit(Terc(), sample_of(RandomCoefficients()))
    assert {
        name: result.fitted[f"lar_{name}"].mean() for name in result.named("estimate")
    } == pytest.approx(result.named("estimate"))


def test_in_the_strong_design_the_bias_is_under_a_quarter_of_that_of_ols():
    methods = {"terc": Terc(index="inputs_and_instruments"), "ols": Ols(), "iv": NaiveIv()}
    bias = abs(summary_of(RandomCoefficients(variant="strong"), methods, 100)["bias"])
    assert (bias.sel(estimator="terc") < bias.sel(estimator="ols") / 4).all()


def test_the_true_local_response_is_the_projection_of_the_true_coefficients():
    class TrueCoefficients(mcsim.Estimator):
        oracle = True

        def fit(self, data, key):
            x = jnp.stack([data.observed.free["l"].ravel(), data.observed.state["k"].ravel()])
            basis = mcsim.numerics.bases.spline(x - jnp.median(x, axis=1, keepdims=True), 2).T
            fitted = {
                f"lar_{n}": basis @ jnp.linalg.lstsq(basis, b.ravel())[0]
                for n, b in data.latent.items()
            }
            return mcsim.Estimate(
                {name: 1.1 * b.mean() for name, b in data.latent.items()}, fitted=fitted
            )

    scores = summary_of(
        RandomCoefficients(n=50_000), {"oracle": TrueCoefficients()}, 2, scorer=LocalResponse()
    )["mean_score"]
    relative = scores.sel(score="relative_squared_error").squeeze() ** 0.5
    assert relative.sel(quantity="lar") < 0.002
    assert float(relative.sel(quantity="ape")) == pytest.approx(0.1, abs=0.002)


@pytest.mark.monte_carlo
def test_subsampling_errors_are_of_the_size_of_the_sampling_spread():
    summary = summary_of(RandomCoefficients(n=1500), {"terc": Terc(degree=1, subsamples=30)}, 60)
    assert (abs(summary["model_se_error"]) < 3.5 * summary["model_se_error_mcse"]).all()
    assert (summary["mean_lower"] < summary["mean"]).all() and (
        summary["mean"] < summary["mean_upper"]
    ).all()


@pytest.mark.parametrize(
    ("design", "method", "message"),
    [
        (RandomCoefficients(periods=1), Terc(), "with one, W equals the inputs"),
        (
            RandomCoefficients(n=74),
            Terc(),
            "75 columns in each period, and the panel has only 74 firms",
        ),
        (Nonseparable(periods=1), SieveMle(), "at least 2 periods"),
        (Nonseparable(n=2), SieveMle(), "22 coefficients"),
    ],
)
def test_too_few_periods_or_firms_are_refused_with_the_reason(design, method, message):
    with pytest.raises(mcsim.DataError, match=message):
        run(design, {"method": method})


def test_instruments_that_do_not_vary_within_a_period_are_singular():
    own = sample_of(RandomCoefficients()).observed
    national = {
        name: np.broadcast_to(z.mean(axis=0), z.shape) for name, z in own.instruments.items()
    }
    panel = mcsim.Panel(own.output, free=own.free, state=own.state, instruments=national)
    assert fit(Terc(), panel).status == mcsim.Status.SINGULAR


def test_the_inversion_form_is_stable_and_removes_part_of_the_bias_of_ols():
    methods = {"terc": Terc(form="inversion", index="inputs_and_instruments"), "ols": Ols()}
    summary = summary_of(RandomCoefficients(variant="strong"), methods, 40).sel(parameter="beta_k")
    assert summary["rmse"].sel(estimator="terc") < summary["rmse"].sel(estimator="ols")
