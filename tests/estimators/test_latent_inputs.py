"""Bang, Gao, Postlewaite and Sieg."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linearmodels.iv import IV2SLS

import mcsim
from benchmarks.studies import bgps_cell
from mcsim.designs import CesInputs, GiftGame, LatentInputs, NashInputs
from mcsim.estimators import Duality, InfeasibleTsls, MatchedGmm, MatchedTsls
from tests.toys import assert_rate, assert_unbiased, fit, run, sample_of, summary_of, values


def levels(sample, letter, count=2):
    shape = sample.observed.output.shape
    return np.exp(
        [np.broadcast_to(sample.latent[f"{letter}{j + 1}"], shape).ravel() for j in range(count)]
    )


def cobb_douglas(x, u, alphas=(0.35, 0.25)):
    return jnp.exp(4 + u + jnp.array(alphas) @ jnp.log(x))


@pytest.mark.parametrize(
    ("design", "revenue", "count"),
    [
        (LatentInputs(sigma_e=0), cobb_douglas, 2),
        (
            LatentInputs(sigma_e=0, further_alphas=(0.1,)),
            lambda x, u: cobb_douglas(x, u, (0.35, 0.25, 0.1)),
            3,
        ),
        (
            CesInputs(sigma_e=0, rho=-0.7),
            lambda x, u: jnp.exp(4 + u) * (0.6 * x[0] ** -0.7 + 0.4 * x[1] ** -0.7) ** (0.6 / -0.7),
            2,
        ),
    ],
)
def test_optimising_firms_satisfy_the_first_order_conditions(design, revenue, count):
    sample = sample_of(design)
    x, u = levels(sample, "x", count), sample.latent["productivity"].ravel()
    np.testing.assert_allclose(
        jax.grad(lambda x: revenue(x, u).sum())(x), levels(sample, "z", count), rtol=1e-12
    )
    np.testing.assert_allclose(np.log(revenue(x, u)), sample.observed.output.ravel(), atol=1e-12)
    assert (sum(np.isfinite(each) for each in sample.observed.inputs.values()) == 1).all()


def partner(j, x, u, z):
    return 0.5 * (cobb_douglas(x, u) - (z * x).sum(axis=0)) + z[j] * x[j] - x[j] ** 2 / 2


def household(j, x, u, z):
    return jnp.log(z[j] - x[j]) + (u + 0.8) * jnp.log(x.sum(axis=0))


@pytest.mark.parametrize(
    ("design", "payoff"), [(NashInputs(sigma_u=0.8), partner), (GiftGame(), household)]
)
def test_the_games_are_in_equilibrium_and_inputs_rise_with_productivity(design, payoff):
    sample = sample_of(design)
    x, z, u = jnp.array(levels(sample, "x")), levels(sample, "z"), sample.latent["productivity"]
    assert sample.valid
    for j in (0, 1):
        assert np.abs(jax.grad(lambda x, j=j: payoff(j, x, u.ravel(), z).sum())(x)[j]).max() < 1e-10
        for factor in (0.2, 0.99, 1.01, 2):
            assert (
                payoff(j, x.at[j].multiply(factor), u.ravel(), z) < payoff(j, x, u.ravel(), z)
            ).all()
        assert (
            np.diff(np.take_along_axis(sample.latent[f"x{j + 1}"], np.argsort(u, axis=1), axis=1))
            > 0
        ).all()


def test_an_equilibrium_that_is_not_found_is_a_status():
    draws = run(NashInputs(newton_steps=1, markets=20, firms=2), {"duality": Duality()}, 4)
    assert (draws["status"] == mcsim.Status.INVALID_SAMPLE).all() and draws[
        "estimate"
    ].isnull().all()


@pytest.mark.parametrize("extra", [0, 2])
def test_infeasible_tsls_matches_linearmodels(extra):
    sample = sample_of(LatentInputs(extra_instruments=extra))
    y = sample.observed.output.ravel()
    instruments = [
        *np.log(levels(sample, "z")),
        *(np.repeat(w, 50) for w in sample.observed.instruments.values()),
    ]
    theirs = IV2SLS(
        y, np.ones(len(y)), np.log(levels(sample, "x")).T, np.transpose(instruments)
    ).fit(cov_type="robust")
    ours = fit(InfeasibleTsls(cluster="firm"), sample)
    np.testing.assert_allclose(values(ours), theirs.params, atol=1e-9, rtol=0)
    np.testing.assert_allclose(values(ours, "std_error"), theirs.std_errors, atol=1e-9, rtol=0)


@pytest.mark.parametrize("shape", [(50, 50), (500, 1)])
def test_matched_tsls_matches_numpy(shape):
    assert bgps_cell(*shape).largest_gap(seed=1) < 1e-9


@pytest.mark.parametrize(("scope", "degree"), [("within", 1), ("within", 3), ("pooled", 4)])
def test_without_noise_the_latent_inputs_are_recovered_exactly(scope, degree):
    sample = sample_of(
        LatentInputs(sigma_e=0, further_alphas=(0.1,), extra_instruments=1, firms=60)
    )
    matched = fit(MatchedTsls(scope=scope, degree=degree), sample)
    np.testing.assert_allclose(values(matched), values(fit(InfeasibleTsls(), sample)), atol=1e-7)


def test_observed_and_expected_output_give_the_same_estimate_and_corrected_variance():
    sample = sample_of(LatentInputs(markets=500, firms=1, share=0.3))
    observed, expected = (
        fit(MatchedTsls(outcome=each), sample) for each in ("observed", "expected")
    )
    for variable in ("estimate", "std_error"):
        np.testing.assert_allclose(
            values(observed, variable), values(expected, variable), rtol=1e-9
        )


def test_markets_with_too_few_firms_of_a_type_are_dropped_and_counted():
    sample = sample_of(LatentInputs(markets=200, firms=8))
    first = np.isfinite(sample.observed.inputs["x1"]).sum(axis=1)
    thin = int(((first < 3) | (first > 5)).sum())
    found = fit(MatchedTsls(scope="within"), sample).named("diagnostics")
    assert (found["dropped_markets"], found["observations"]) == (thin, 8 * (200 - thin))


@pytest.mark.parametrize(
    "design", [LatentInputs(markets=2), LatentInputs(var_z2=0, cov_z=0), LatentInputs(sigma_u=0)]
)
def test_a_degenerate_sample_is_a_status_not_a_number(design):
    assert fit(MatchedTsls(), sample_of(design)).status in (
        mcsim.Status.SINGULAR,
        mcsim.Status.TOO_FEW_OBSERVATIONS,
    )


@pytest.mark.monte_carlo
def test_the_corrected_variance_covers_and_the_printed_one_does_not():
    methods = {
        "corrected": MatchedTsls(),
        "printed": MatchedTsls(variance="printed", outcome="expected"),
    }
    summary = summary_of(
        LatentInputs(markets=4000, firms=1, sigma_e=0.5), methods, 1500, sweep={"share": [0.5, 0.2]}
    )
    coverage = summary["coverage"].sel(parameter="alpha_1")
    assert_rate(coverage.sel(estimator="corrected"), 1500, 0.95)
    assert (coverage.sel(estimator="printed") < 0.89).all()


@pytest.mark.monte_carlo
def test_an_estimated_lambda_covers_when_latency_depends_on_productivity():
    design = LatentInputs(markets=4000, firms=1, sigma_e=0.5, latency_u=2.0, latency_z=1.0)
    sample = sample_of(design)
    assert (
        np.corrcoef(
            np.isfinite(sample.observed.inputs["x1"]).ravel(), sample.latent["productivity"].ravel()
        )[0, 1]
        > 0.3
    )
    assert_rate(
        summary_of(design, {"m": MatchedTsls(latency="estimated")}, 1000)["coverage"], 1000, 0.95
    )


@pytest.mark.parametrize("design", [NashInputs, GiftGame])
@pytest.mark.monte_carlo
def test_in_the_games_matched_tsls_converges_at_root_n_and_duality_does_not(design):
    methods = {"matched": MatchedTsls(), "duality": Duality()}
    small, large = (
        summary_of(design(markets=n, firms=1), methods, 400).sel(parameter="alpha_1")
        for n in (4000, 16_000)
    )
    # The log of each RMSE has a standard error of 1 / sqrt(2 x 400).
    assert abs(np.log(small["rmse"] / large["rmse"] / 2).sel(estimator="matched")) < 3.5 / 400**0.5
    assert abs(large["bias"].sel(estimator="duality")) > 0.15


@pytest.mark.monte_carlo
def test_the_test_of_optimal_inputs_has_its_size_and_power():
    studied = {
        "optimal": LatentInputs(markets=2000, firms=1),
        "nash": NashInputs(markets=2000, firms=1),
    }
    summary = summary_of(studied, {"duality": Duality()}, 1000)
    assert_unbiased(summary.sel(design="optimal"))
    assert_rate(summary["test_rejection_rate"].sel(design="optimal"), 1000, 0.05)
    assert (summary["test_rejection_rate"].sel(design="nash") > 0.99).all()


@pytest.mark.monte_carlo
def test_imputed_wages_and_the_kernel_first_stage_leave_the_slopes_centred():
    for design, method in (
        (LatentInputs(markets=4000, firms=1, latent_wages=True), MatchedTsls()),
        (LatentInputs(markets=40, firms=300), MatchedTsls(first_stage="kernel")),
        (LatentInputs(markets=600, firms=1), MatchedTsls(first_stage="kernel")),
    ):
        summary = summary_of(design, {"m": method}, 100).sel(parameter=["alpha_1", "alpha_2"])
        assert_unbiased(summary)
        assert (summary["coverage"] > 0.87).all()


@pytest.mark.monte_carlo
def test_gmm_recovers_a_ces_function():
    summary = summary_of(CesInputs(markets=200), {"gmm": MatchedGmm()}, 200)
    assert_unbiased(summary)
    assert_rate(summary["coverage"], 200, 0.95)


def test_gmm_on_a_users_linear_function_is_matched_tsls():
    def linear(p, x):
        return p["alpha_0"] + p["alpha_1"] * x["x1"] + p["alpha_2"] * x["x2"]

    sample, start = sample_of(LatentInputs()), dict.fromkeys(("alpha_0", "alpha_1", "alpha_2"), 0.0)
    gmm, tsls = (
        fit(MatchedGmm(function=linear, start=start, instrument_degree=1), sample),
        fit(MatchedTsls(), sample),
    )
    for variable in ("estimate", "std_error"):
        np.testing.assert_allclose(values(gmm, variable), values(tsls, variable), atol=1e-8)
