import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS, PanelOLS
from scipy import linalg

from mcsim import Status, numerics

pytestmark = pytest.mark.built_in

RNG = np.random.default_rng(0)
UNIT, YEAR = np.repeat(np.arange(30), 8), np.tile(np.arange(2001, 2009), 30)
N = len(UNIT)
Z = RNG.normal(size=(N, 3))
X = Z[:, :2] + RNG.normal(size=(N, 2)) + np.column_stack([np.sin(UNIT), np.cos(YEAR)])
Y = X @ [1, -0.5] + UNIT / 7 + np.sin(YEAR) + RNG.normal(size=N) * np.exp(X[:, 0] / 3)
WEIGHT = RNG.uniform(0.5, 2, N) * (RNG.random(N) < 0.7) * (UNIT != 4)
KEPT, COHORT = WEIGHT > 0, UNIT % 5
EFFECTS = {
    "one": [UNIT],
    "two": [YEAR, UNIT],
    "nested": [UNIT, COHORT],
    "apart": [UNIT, 10 * YEAR + UNIT % 3],
    "three": [UNIT, YEAR, RNG.integers(4, size=N)],
    "age, year and unit": [YEAR - COHORT, YEAR, UNIT],
    "in pairs": [10 * COHORT + UNIT % 6, 10 * YEAR + COHORT, 10 * YEAR + UNIT % 6],
}


def dummies(effects, kept=KEPT):
    """A basis of the dummies' columns, at the rows that are kept."""
    return linalg.orth(np.hstack([pd.get_dummies(each[kept]).to_numpy(float) for each in effects]))


def with_labels(traced, function, effects):
    return jax.jit(function)(effects) if traced else jax.jit(lambda: function(effects))()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("effects", EFFECTS.values(), ids=EFFECTS)
def test_absorbing_equals_a_regression_on_dummies(effects, traced):
    y = np.where(KEPT, Y + 1e5, np.nan)

    def both(labels):
        kinds = "classical", "HC1"
        return [numerics.ols(y, X, absorb=labels, weight=WEIGHT, errors=each) for each in kinds]

    model = sm.WLS(Y[KEPT], np.hstack([X[KEPT], dummies(effects)]), WEIGHT[KEPT])
    for fit, kind in zip(with_labels(traced, both, effects), ("nonrobust", "HC1"), strict=True):
        other = model.fit(cov_type=kind)
        assert (fit.status, fit.df) == (Status.OK, other.df_resid)
        np.testing.assert_allclose(fit.coefficients, other.params[:2], rtol=1e-8)
        np.testing.assert_allclose(fit.std_error, other.bse[:2], rtol=1e-8)
        np.testing.assert_allclose(fit.residual[KEPT], other.resid, atol=1e-8)


@pytest.mark.parametrize("traced", [False, True])
def test_effects_within_clusters_cost_no_degrees_of_freedom(traced):
    def fits(labels):
        return [
            numerics.ols(Y, X, absorb=effects, cluster=cluster, weight=KEPT)
            for effects, cluster in ((labels[:1], UNIT), (labels, COHORT), (labels[:1], YEAR))
        ]

    by_unit, by_cohort, by_year = with_labels(traced, fits, [UNIT, YEAR])
    frame = pd.DataFrame(np.column_stack([Y, X]), pd.MultiIndex.from_arrays([UNIT, YEAR]))[KEPT]
    frame = frame.set_axis(["y", "a", "b"], axis=1)
    for fit, cluster in ((by_unit, "cluster_entity"), (by_year, "cluster_time")):
        model = PanelOLS.from_formula("y ~ 1 + a + b + EntityEffects", frame)
        counted = {"auto_df": False, "count_effects": fit is by_year}
        other = model.fit(cov_type="clustered", group_debias=True, **counted, **{cluster: True})
        np.testing.assert_allclose(fit.std_error, other.std_errors[1:], rtol=1e-8)
    other = sm.OLS(Y[KEPT], np.hstack([X[KEPT], dummies([UNIT, YEAR])]))
    other = other.fit(cov_type="cluster", cov_kwds={"groups": COHORT[KEPT]})
    factor = other.df_resid / (KEPT.sum() - 2 - 8)
    np.testing.assert_allclose(by_cohort.std_error, other.bse[:2] * np.sqrt(factor), rtol=1e-8)


@pytest.mark.parametrize("traced", [False, True])
def test_instruments_with_effects_equal_linearmodels(traced):
    def fit(labels):
        return numerics.tsls(Y, X[:, 1], X[:, 0], Z[:, ::2], absorb=labels, weight=WEIGHT)

    ours, own = with_labels(traced, fit, [UNIT, YEAR]), dummies([UNIT, YEAR])
    exogenous = np.hstack([own, X[KEPT, 1:]])
    other = IV2SLS(Y[KEPT], exogenous, X[KEPT, 0], Z[KEPT, ::2], weights=WEIGHT[KEPT])
    other = other.fit(cov_type="unadjusted", debiased=True)
    np.testing.assert_allclose(ours.coefficients, other.params[-2:], rtol=1e-8)
    np.testing.assert_allclose(ours.std_error, other.std_errors[-2:], rtol=1e-8)
    first = sm.WLS(X[KEPT, 0], np.hstack([exogenous, Z[KEPT, ::2]]), WEIGHT[KEPT]).fit()
    f = first.f_test(np.eye(len(first.params))[-2:]).fvalue
    assert ours.diagnostics["first_stage_f"] == pytest.approx(f, rel=1e-8)


@pytest.mark.parametrize("traced", [False, True])
def test_a_regressor_that_the_effects_explain_is_singular(traced):
    def statuses(labels):
        explained = np.ones(N), np.sin(UNIT) * 1e6, YEAR - UNIT / 3, X[:, 0] + np.cos(YEAR)
        return jax.vmap(
            lambda x: (
                numerics.ols(Y, jax.numpy.column_stack([X, x]), absorb=labels, weight=WEIGHT).status
            )
        )(np.array([*explained, 1e6 + Z[:, 2]]))

    assert with_labels(traced, statuses, [UNIT, YEAR]).tolist() == [*[Status.SINGULAR] * 4, 0]


@jax.jit
def on_any_labels(labels, kept):
    return numerics.ols(Y, X, absorb=labels, weight=kept)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 90), st.floats(0.5, 1))
def test_the_rank_is_right_for_any_labels(seed, levels, share):
    rng = np.random.default_rng(seed)
    # Neighbours share labels, which makes long chains and several groups.
    steps = [np.cumsum(rng.random(N) < levels / N) for _ in range(2)]
    effects, kept = [*steps, (steps[0] + steps[1]) % rng.integers(1, 9)], rng.random(N) < share
    fit, basis = on_any_labels(np.column_stack(effects), kept), dummies(effects, kept)
    assert fit.df == kept.sum() - 2 - basis.shape[1]
    if fit.df > 5:
        expected = np.linalg.lstsq(np.hstack([X[kept], basis]), Y[kept])[0][:2]
        np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-7)


def test_labels_may_be_text_or_one_array():
    names = pd.Series([f"firm {each}" for each in UNIT])
    forms = [UNIT], names, [names], names.to_frame(), list(UNIT)
    first, *others = jax.jit(lambda: [numerics.ols(Y, X, absorb=x).coefficients for x in forms])()
    np.testing.assert_allclose(others, [first] * 4)
    with pytest.raises(ValueError, match="absorb needs a label for each of the 240 rows"):
        numerics.ols(Y, X, absorb=[UNIT[1:]])
    with pytest.raises(ValueError, match="HC3 needs each row's leverage"):
        numerics.ols(Y, X, absorb=UNIT, errors="HC3")
