"""Difference and system GMM."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import mcsim
from mcsim.designs import FirmEffects
from mcsim.estimators import DynamicPanel
from tests.toys import as_frame, assert_rate, assert_unbiased, sample_of, summary_of

ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k"}
FREELY = {"first_lag": 2, "steps": 1, "restricted": False}


# The differences are those of the R package plm 2.6.
@pytest.mark.parametrize(
    ("settings", "expected", "error"),
    [
        ({"system": False}, (0.51287, 0.13183, 0.07261, -0.20663, 0.32642), 0.08924),
        ({"system": False, "steps": 2}, (0.45217, 0.15532, 0.09554, -0.18660, 0.24783), 0.07991),
        ({"system": False, "collapse": True}, (0.64828, 0.05558), 0.16511),
        ({"system": False, "collapse": True, "steps": 2}, (0.50268, 0.09226), 0.21576),
        ({"demean": False}, (0.62397, 0.36670, -0.09251, -0.33047, 0.46503), 0.10780),
        ({}, (0.64679, 0.30434, -0.10010, -0.27702, 0.45734), 0.10396),
    ],
)
def test_the_panel_of_blundell_and_bond_gives_the_reference_values(
    outside_data, settings, expected, error
):
    roles = {"id": "id", "time": "year", "output": "sales", "free": "labor", "state": "capital"}
    frame = mcsim.read_table(outside_data("blundell_bond.dta"))
    result = mcsim.fit(frame, DynamicPanel(**FREELY | settings), **roles, log=True)
    assert list(result.estimate) == ["labor", "capital", "lag_labor", "lag_capital", "lag_output"]
    np.testing.assert_allclose(list(result.estimate.values())[: len(expected)], expected, atol=2e-5)
    assert result.std_error["labor"] == pytest.approx(error, abs=2e-5)
    if settings == {"system": False}:
        tests = [result.diagnostics[f"ar{order}_statistic"] for order in (1, 2)]
        np.testing.assert_allclose(tests, (-6.21, -1.36), atol=0.006)


def test_the_unbalanced_panel_of_arellano_and_bond_gives_the_numbers_of_dpd(outside_data):
    roles = {"id": "firm", "time": "year", "output": "emp", "free": "wage", "state": "capital"}
    frame = mcsim.read_table(outside_data("EmplUK.rda"))
    result = mcsim.fit(frame, DynamicPanel(system=False, **FREELY), **roles, log=True)
    assert result.estimate["lag_output"] == pytest.approx(0.707470, abs=2e-6)
    assert result.estimate["wage"] == pytest.approx(-0.708797, abs=2e-6)


@pytest.fixture(scope="module")
def frame():
    return as_frame(sample_of(FirmEffects(n=400, periods=6, missing=0.1)).observed)


def dense_equations(frame, system):
    """y, X and Z by firm and equation, with zeros where an equation or an instrument is missing."""
    wide = [frame.pivot(index="firm", columns="year", values=name) for name in ("l", "k", "output")]
    l, k, y = levels = [(each - each.mean() * system).to_numpy() for each in wide]
    firms, periods = y.shape
    dummies = np.broadcast_to(np.eye(periods - 1), (firms, periods - 1, periods - 1))
    data = np.dstack([y[:, 1:], l[:, 1:], k[:, 1:], l[:, :-1], k[:, :-1], y[:, :-1], dummies])
    data = np.hstack([np.diff(data, axis=1), *[data] * system])
    unit, z = np.eye(data.shape[1]), []
    for x in levels:
        for t in range(2, periods):
            z += [np.outer(x[:, s], unit[t - 2]) for s in range(t - 1)]
            if system:
                z.append(np.outer(x[:, t - 1] - x[:, t - 2], unit[periods + t - 3]))
    z += [np.outer(np.ones(firms), row) for row in unit[(periods - 2) * system :]]
    there = np.isfinite(data).all(axis=2, keepdims=True)
    data = np.nan_to_num(data) * there
    return data[..., 0], data[..., 1:], np.nan_to_num(np.dstack(z)) * there


@pytest.mark.parametrize("system", [False, True])
def test_an_unbalanced_panel_gives_the_gmm_of_the_dense_matrices(frame, system):
    y, x, z = dense_equations(frame, system)
    zx, zy = np.einsum("nea,neb->ab", z, x), np.einsum("nea,ne->a", z, y)

    def gmm(gram):
        weighted = zx.T @ np.linalg.inv(gram)
        return np.linalg.pinv(weighted @ zx, 1e-12) @ weighted

    def scores(point):
        return np.einsum("nea,ne->na", z, y - x @ point)

    def second_step(first):
        return gmm(scores(first).T @ scores(first))

    h = np.eye(y.shape[1]) if system else linalg.toeplitz([2, -1, 0, 0])
    bread = gmm(np.einsum("nea,ef,nfb->ab", z, h, z, optimize=True))
    first = bread @ zy
    second, influence = second_step(first) @ zy, bread @ scores(first).T
    # Windmeijer's correction, with the derivative of the second step taken by differences.
    through = [
        (second_step(first + step) - second_step(first - step)) @ zy / 2e-6
        for step in 1e-6 * np.eye(len(first))
    ]
    corrected = second_step(first) @ scores(first).T + np.transpose(through) @ influence
    for steps, point, parts in ((1, first, influence), (2, second, corrected)):
        method = DynamicPanel(**FREELY | {"system": system, "steps": steps})
        result = mcsim.fit(frame, method, **ROLES)
        np.testing.assert_allclose(list(result.estimate.values()), point[:5], atol=1e-8)
        np.testing.assert_allclose(result.covariance, (parts @ parts.T)[:5, :5], atol=1e-7)
    moments = scores(second).sum(axis=0)
    hansen = moments @ np.linalg.solve(scores(first).T @ scores(first), moments)
    spare = z.shape[2] - np.linalg.matrix_rank(zx)
    assert result.p_value["j"] == pytest.approx(stats.chi2.sf(hansen, spare))


def test_the_common_factor_is_the_minimum_distance_from_the_free_coefficients(frame):
    free = mcsim.fit(frame, DynamicPanel(restricted=False), **ROLES)
    root = np.linalg.cholesky(np.linalg.inv(free.covariance)).T

    def distance(point):
        implied = [*point[:2], *(-point[2] * point[:2]), point[2]]
        return root @ (implied - np.array([*free.estimate.values()]))

    found = optimize.least_squares(distance, [0.5, 0.5, 0.5], xtol=1e-14, ftol=1e-14)
    result = mcsim.fit(frame, "dynamic_panel", **ROLES)
    assert result.estimate == pytest.approx(
        dict(zip(("l", "k", "rho"), found.x, strict=True)), 1e-5
    )
    np.testing.assert_allclose(result.covariance, np.linalg.inv(found.jac.T @ found.jac), 1e-4)
    assert result.p_value["common_factor"] == pytest.approx(stats.chi2.sf(2 * found.cost, 2))


def test_collapsed_exogenous_and_outside_instruments_are_those_of_a_long_frame(frame):
    rng = np.random.default_rng(0)
    rows = frame.assign(z=frame["l"] + rng.normal(size=len(frame)), c=9 * rng.random(len(frame)))
    wide = {
        name: rows.pivot(index="firm", columns="year", values=name) for name in rows.columns[2:]
    }

    def change(name, back=0):
        return wide[name].diff(axis=1).shift(back, axis=1).to_numpy()

    regressors = [("l", 0), ("k", 0), ("l", 1), ("k", 1), ("output", 1), ("c", 0), ("c", 1)]
    y = change("output")
    years = [np.broadcast_to(each, y.shape) for each in np.eye(6)[2:]]
    x = np.dstack([*(change(*each) for each in regressors), *years])
    lagged = [wide[name].shift(back, axis=1) for name in ("l", "output") for back in (2, 3)]
    own = [change(name, back) for name in ("k", "c") for back in (0, 1)]
    there = np.isfinite(x).all(axis=2, keepdims=True) & np.isfinite(y)[..., None]
    z = np.nan_to_num(np.dstack([*lagged, *own, change("z"), *years])) * there
    zx, zy = (np.einsum("nta,nt...->a...", z, np.nan_to_num(each)) for each in (x, y))
    weight = np.linalg.inv(np.einsum("nta,ts,nsb->ab", z, linalg.toeplitz([2, -1, 0, 0, 0, 0]), z))
    expected = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)

    method = DynamicPanel(system=False, last_lag=3, collapse=True, exogenous="k", **FREELY)
    result = mcsim.fit(rows, method, **ROLES, instruments="z", controls="c")
    assert list(result.estimate)[-2:] == ["c", "lag_c"]
    np.testing.assert_allclose(list(result.estimate.values()), expected[:7], atol=1e-8)
    assert "13 instruments" in str(result) and "with 2 degrees of freedom" in str(result)


def test_the_system_takes_them_too_and_leaves_out_a_control_that_never_changes():
    class WithPrice(FirmEffects):
        def simulate(self, key):
            panel, shock = (
                super().simulate(key).observed,
                jax.random.normal(jax.random.fold_in(key, 99), (self.n, self.periods)),
            )
            free = {**panel.free, "e": shock}
            return mcsim.Panel(panel.output + 0.2 * shock, free=free, state=panel.state)

    rows = as_frame(sample_of(WithPrice(n=4000)).observed)
    method = DynamicPanel(collapse=True, exogenous="e")
    result = mcsim.fit(
        rows.assign(odd=rows["firm"] % 2), method, **ROLES | {"free": ["l", "e"]}, controls="odd"
    )
    assert abs(result.estimate["e"] - 0.2) < 3.5 * result.std_error["e"] < 0.03
    assert "odd" not in result.estimate and "odd are not identified" in " ".join(result.warnings)


def test_firms_without_an_equation_are_not_counted(frame):
    rows = frame[(frame["firm"] < 30) | ~frame["year"].isin([2002, 2005])]
    result = mcsim.fit(rows, DynamicPanel(system=False, first_lag=2), **ROLES)
    runs = rows.pivot(index="year", columns="firm", values="l").notna().rolling(3).sum()
    assert result.firms == (runs == 3).any().sum() <= 30
    assert any(f"34 for {result.firms} firms" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("firms", "settings", "message"),
    [
        (18, {"last_lag": 4}, "569 instruments for 18 firms.*steps=1, collapse=true"),
        (100, {}, "5,189 instruments for 100 firms.*as in OLS.*collapse=true"),
        (500, {}, "5,189 instruments for 500 firms.*singular"),
    ],
)
def test_instruments_that_cannot_fit_are_refused_with_their_count(firms, settings, message):
    y, l, k = np.random.default_rng(0).normal(size=(3, firms, 60))
    rows = as_frame(mcsim.Panel(y, free={"l": l}, state={"k": k}))
    with pytest.raises(mcsim.DataError, match=message):
        mcsim.fit(rows, DynamicPanel(**settings), **ROLES)


def test_too_few_periods_are_refused(frame):
    with pytest.raises(mcsim.DataError, match="4"):
        mcsim.fit(frame[frame["year"] < 2003], "dynamic_panel", **ROLES)


@pytest.mark.monte_carlo
def test_it_is_consistent_with_missing_rows_and_its_tests_have_their_size():
    # With fewer firms the test of the common factor rejects too often, as the docs say.
    summary = summary_of(FirmEffects(n=8000, missing=0.1), {"gmm": DynamicPanel()}, 200)
    assert_unbiased(summary, slack=0.01)
    assert_rate(summary["coverage"], 200, 0.95)
    assert_rate(summary["test_rejection_rate"].sel(test=["j", "common_factor", "ar3"]), 200, 0.05)
    assert summary["test_rejection_rate"].sel(test="ar1") == 1
