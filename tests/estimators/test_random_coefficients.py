"""Li's estimator and its design."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate

import mcsim
from benchmarks.studies import li_cell
from mcsim.designs import PricedInputs, RandomCoefficients, SequentialInputs
from mcsim.estimators import NaiveIv, Ols, Terc
from mcsim.estimators.random_coefficients._series import Basis
from mcsim.estimators.random_coefficients._steps import control_variable
from mcsim.estimators.random_coefficients.terc import _Period
from mcsim.numerics.sorting import Ranking
from mcsim.scorers import LocalResponse
from tests.toys import fit, run, sample_of, summary_of, values


@given(arrays(int, 30, elements=st.integers(-3, 3)), st.integers(0, 1000))
def test_the_sorted_control_variable_equals_the_quadratic_formula_with_ties(x, seed):
    rng = np.random.default_rng(seed)
    q, weight = (
        np.vstack([np.ones(30), rng.normal(size=(3, 30))]),
        (rng.random(30) < 0.9).astype(float),
    )
    projection = np.linalg.solve((q * weight) @ q.T, q)
    expected = [projection[:, i] @ (q @ (weight * (x <= x[i]))) for i in range(30)]
    ours = jax.jit(control_variable)(Ranking.of(jnp.asarray(x, float)), q, weight)[0]
    np.testing.assert_allclose(ours, np.clip(expected, 0, 1), atol=1e-12)


@given(arrays(int, 30, elements=st.integers(-3, 3)), st.integers(0, 1000))
def test_the_control_variable_has_the_derivative_of_the_quadratic_formula(x, seed):
    rng = np.random.default_rng(seed)
    q, weight = np.vstack([np.ones(30), rng.normal(size=(3, 30))]), rng.uniform(0.5, 2, 30)
    # At the largest x the variable is exactly 1, where clipping has no derivative.
    direction = rng.normal(size=30) * (x < x.max())
    np.testing.assert_allclose(*slopes_of_control_variable(x, q, weight, direction), atol=1e-9)


@jax.jit
def slopes_of_control_variable(x, q, weight, direction):
    def plain(weight):
        sums = (q * weight) @ (x[:, None] <= x)
        return jnp.clip((jnp.linalg.solve((q * weight) @ q.T, q) * sums).sum(axis=0), 0, 1)

    def ours(weight):
        return control_variable(Ranking.of(x.astype(float)), q, weight)[0]

    return [jax.vjp(each, weight)[1](direction)[0] for each in (ours, plain)]


@pytest.mark.parametrize("settings", [{"second_moments": True}, {"first_step": "distribution"}])
def test_a_firms_part_of_the_errors_is_the_effect_of_its_weight(settings):
    rng = np.random.default_rng(0)
    z, index, shock = jnp.asarray(rng.normal(size=(3, 1, 300)))
    x = z + shock + index
    y = ((1 + shock / 3) * x)[0] + rng.normal(size=300)
    method = Terc(basis="polynomial", **settings)
    data = _Period(y, x, z, jnp.vstack([x, z, index]), jax.vmap(Ranking.of)(x), 2)
    basis = Basis(2, is_spline=False)
    weight, direction = np.ones(300), rng.normal(size=300)

    def mean(weight):
        # The errors take each control's location and scale as given, which a polynomial absorbs.
        return method._first_two_steps(basis, data, weight)[0] @ weight / weight.sum()

    ends = [jax.jit(mean)(weight + step * direction) for step in (1e-5, -1e-5)]
    slopes = jax.jit(method._with_errors, static_argnums=0)(basis, data, weight)[1]
    np.testing.assert_allclose(slopes @ direction, (ends[0] - ends[1]) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("method", [Terc(), Terc(form="inversion", basis="polynomial", degree=3)])
def test_constant_coefficients_are_recovered(method):
    own = sample_of(RandomCoefficients()).observed
    y = 1 + 0.2 * own.free["l"] + 0.5 * own.state["k"]
    result = fit(
        method, mcsim.Panel(y, free=own.free, state=own.state, instruments=own.instruments)
    )
    np.testing.assert_allclose(values(result), [1, 0.2, 0.5], atol=1e-6)
    np.testing.assert_allclose(result.fitted["lar_beta_k"], 0.5, atol=1e-5)


@pytest.mark.parametrize("first_step", ["residual", "distribution"])
def test_with_nearly_collinear_instruments_the_order_of_firms_does_not_matter(first_step):
    rng = np.random.default_rng(1)
    z, other, shock, noise = rng.normal(size=(4, 700, 3))
    l = z + shock + rng.normal(size=(700, 1))
    y, prices = (0.6 + 0.1 * shock) * l + 0.2 * noise, {"a": z, "b": z + 1e-3 * other}
    panel = mcsim.Panel(y, free={"l": l}, instruments=prices)
    method, order = Terc(degree=3, index="inputs", first_step=first_step), rng.permutation(700)
    first, second = (fit(method, jax.tree.map(lambda x, o=o: x[o], panel)) for o in (order, ...))
    for variable in ("estimate", "std_error"):
        np.testing.assert_allclose(values(first, variable), values(second, variable), atol=1e-4)


def test_with_exact_signals_both_first_order_conditions_hold():
    sample = sample_of(RandomCoefficients(n=50, signal_noise=0))
    columns = sample.observed.columns()
    for name, price in (("k", "r"), ("l", "w")):
        marginal = np.log(sample.latent[f"beta_{name}"]) + columns["output"] - columns[name]
        np.testing.assert_allclose(marginal, columns[price], atol=1e-12)
    intercept = integrate.dblquad(lambda a, e: np.log(1 + a + e / 2), 1, 2, 1, 2)[0]
    truth = {name: float(value) for name, value in sample.truth.items()}
    assert truth == pytest.approx({"beta_k": 0.3, "beta_l": 0.3, "intercept": intercept})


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
            Terc(degree=2),
            "75 columns in each period, and the panel has only 74 firms",
        ),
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


def test_with_a_covariate_and_constant_coefficients_second_moments_are_their_products():
    own = sample_of(SequentialInputs(n=400, periods=2)).observed
    y = 1 + 0.2 * own.free["l"] + 0.5 * own.state["k"] - 0.3 * own.controls["c"]
    method = Terc(degree=1, shocks="sequential", second_moments=True, errors=False)
    result = fit(method, eqx.tree_at(lambda panel: panel.output, own, y))
    b = np.array([1, 0.2, 0.5, -0.3])
    np.testing.assert_allclose(values(result), [*b, *np.outer(b, b)[np.triu_indices(4)]], atol=1e-5)
    assert result.named("estimate")["product_beta_k_beta_c"] == pytest.approx(-0.15, abs=1e-5)


def test_sequential_controls_match_a_plain_version():
    own = jax.device_get(sample_of(SequentialInputs(n=300, periods=2)).observed)
    l, k, c, w, r = (own.columns()[name] for name in "lkcwr")
    index, means = [l.mean(axis=1), k.mean(axis=1)], []

    def projected(target, columns):
        design = np.column_stack([np.ones(300), *columns])
        return design @ np.linalg.lstsq(design, target)[0]

    for t in (0, 1):
        controls = []
        for x in (l[:, t], k[:, t]):
            given = [w[:, t], r[:, t], c[:, t], *index, *controls]
            controls.append(np.clip(np.diag(projected(1.0 * (x[:, None] <= x), given)), 0, 1))
        p = np.array([np.ones(300), *controls, *index])
        design = np.vstack([p, p * l[:, t], p * k[:, t], p * c[:, t]])
        means.append(np.linalg.lstsq(design.T, own.output[:, t])[0].reshape(4, -1) @ p.mean(axis=1))
    settings = {"degree": 1, "basis": "polynomial", "index": "inputs", "errors": False}
    ours = fit(Terc(shocks="sequential", first_step="distribution", **settings), own)
    np.testing.assert_allclose(values(ours), np.mean(means, axis=0), atol=1e-7)


@pytest.mark.parametrize(
    "settings", [{}, {"first_step": "distribution", "form": "inversion"}], ids=str
)
def test_analytic_errors_are_the_spread_of_the_estimates(settings):
    method = Terc(degree=1, basis="polynomial", **settings)
    summary = summary_of(PricedInputs(n=1000), {"terc": method}, 300)
    np.testing.assert_allclose(summary["mean_se"], summary["sd"], rtol=3.5 / 600**0.5)
