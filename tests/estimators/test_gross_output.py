"""Gandhi, Navarro and Rivers, the translog form of ACF, and markups."""

import jax
import numpy as np
import pytest
from scipy import optimize

import mcsim
from mcsim.designs import GrossOutput, Textbook
from mcsim.estimators import AckerbergCavesFrazer, GandhiNavarroRivers
from mcsim.estimators._panel import Rows
from mcsim.estimators.one_proxy._polynomial_stage import PolynomialStage
from tests.toys import as_frame, sample_of

ROLES = {"id": "firm", "time": "year", "output": "output", "proxy": "m"}
GROSS = ROLES | {"free": "m", "state": ["l", "k"], "share": "share"}
COLOMBIA = "--id id --time year --output RGO --free RI --state L K --proxy RI --share share"


@pytest.mark.parametrize(
    ("degree", "expected", "squares"),
    [(3, (0.67926, 0.22610, 0.11073), 315.1547), (2, (0.67209, 0.21129, 0.12301), 362.7175)],
)
def test_the_colombian_plants_give_the_reference_values(outside_data, degree, expected, squares):
    roles = {"id": "id", "time": "year", "output": "RGO", "free": "RI", "state": ["L", "K"]}
    frame = mcsim.read_table(outside_data("colombian.csv"))
    result = mcsim.fit(frame, GandhiNavarroRivers(degree=degree), **roles, share="share")
    np.testing.assert_allclose(list(result.estimate.values()), expected, atol=2e-5)
    assert result.diagnostics["share_sum_of_squares"] == pytest.approx(squares, abs=1e-4)


def test_a_proxy_method_on_gross_output_points_to_gnr(outside_data, command):
    code, out, _ = command(
        "fit", outside_data("colombian.csv"), "--estimator", "lp", *COLOMBIA.split()
    )
    assert code == 0 and "--estimator gnr" in out and "outside the range from 0 to 1: RI" in out


def with_gaps(design):
    frame = as_frame(sample_of(design).observed)
    return frame[np.random.default_rng(0).random(len(frame)) < 0.9].reset_index(drop=True)


def lags_of(frame):
    """The rows that have a lag, and the rows of those lags."""
    rows = frame[["firm", "year"]].reset_index()
    pairs = rows.merge(rows.assign(year=rows["year"] + 1), on=["firm", "year"])
    return pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()


def root_of_second_stage(net, terms, instruments, now, before, start):
    def moments(alpha):
        omega = net - terms @ alpha
        law = np.polynomial.Polynomial.fit(omega[before], omega[now], 3)
        return (omega[now] - law(omega[before])) @ instruments / len(now)

    found = optimize.root(moments, start, tol=1e-12)
    assert np.abs(found.fun).max() < 1e-10
    return found.x


def test_gnr_equals_its_steps_in_scipy_on_an_unbalanced_panel():
    frame = with_gaps(GrossOutput(n=400, interaction=0.03, sigma_price=0.1))
    m, l, k, share, y = frame[["m", "l", "k", "share", "output"]].to_numpy().T
    x = np.column_stack([np.ones_like(m), m, l, k])
    first = optimize.least_squares(lambda g: np.log(x @ g) - share, [0.5, 0, 0, 0], gtol=1e-14)
    g = first.x / np.exp(first.fun).mean()
    net, (now, before) = y - first.fun - m * (x @ g - g[1] * m / 2), lags_of(frame)
    alpha = root_of_second_stage(net, x[:, 2:], x[now, 2:], now, before, [0.2, 0.2])
    expected = np.column_stack([x @ g, alpha + np.outer(m, g[2:])])

    result = mcsim.fit(frame, GandhiNavarroRivers(degree=1), **GROSS)
    np.testing.assert_allclose(result.fitted[["f_m", "f_l", "f_k"]], expected, atol=1e-6)
    np.testing.assert_allclose(list(result.estimate.values()), expected.mean(axis=0), atol=1e-6)


def test_the_translog_form_solves_its_moments_and_its_markups_follow_by_row():
    frame = with_gaps(Textbook(n=600, rho_labor=0.8, sigma_capital=0.2, curvature=0.05))
    frame["share"] = np.log(0.5) + 0.1 * np.sin(frame["firm"])
    l, k, m, y = frame[["l", "k", "m", "output"]].to_numpy().T

    def translog(l, k):
        return np.column_stack([l, k, l * l, l * k, k * k])

    basis = np.column_stack([np.ones_like(l), translog(l, k), m, m * m, m * l, m * k])
    phi, (now, before) = basis @ np.linalg.lstsq(basis, y)[0], lags_of(frame)
    a = root_of_second_stage(
        phi, translog(l, k), translog(l[before], k[now]), now, before, [0.6, 0.3, 0, 0, 0]
    )
    f_l = a[0] + 2 * a[2] * l + a[3] * k

    method = AckerbergCavesFrazer(form="translog", first_stage_degree=2, law_degree=3)
    result = mcsim.fit(frame, method, **ROLES, free="l", state="k", share="share", share_of="l")
    products = [result.estimate[f"translog_{name}"] for name in ("l_l", "l_k", "k_k")]
    np.testing.assert_allclose([result.estimate["l"], *products], [f_l.mean(), *a[2:]], atol=1e-7)
    planned = np.exp(frame["share"] + y - phi)
    np.testing.assert_allclose(result.fitted["markup"], f_l / planned, atol=1e-6)
    np.testing.assert_allclose(
        result.fitted["markup_uncorrected"], f_l / np.exp(frame["share"]), atol=1e-6
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_the_second_stages_jacobian_is_that_of_automatic_differentiation(degree):
    rng = np.random.default_rng(degree)
    y, l, alpha = *rng.normal(size=(2, 40, 5)), rng.normal(size=3)
    terms, instruments = rng.normal(size=(3, 5, 40)), rng.normal(size=(4, 4, 40))

    @jax.jit
    def jacobians(y, l, terms, instruments, present):
        rows = Rows(mcsim.Panel(y, free={"l": l}, observed=present))
        stage = PolynomialStage(rows, rows.y, terms, instruments, degree)
        return stage._moments(alpha)[1], jax.jacfwd(lambda at: stage._moments(at)[0])(alpha)

    ours, automatic = jacobians(y, l, terms, instruments, rng.random((40, 5)) < 0.9)
    np.testing.assert_allclose(ours, automatic, atol=1e-10)


def test_markups_recover_a_known_wedge_between_the_elasticity_and_the_share():
    design = Textbook(n=4000, sigma_output=0.01)
    frame = as_frame(sample_of(design).observed)
    markup = 1.1 + 0.2 * (frame["firm"] % 3)
    frame["cost"] = np.log(design.beta_l / markup)
    result = mcsim.fit(frame, "lp", **ROLES, free="l", state="k", share="cost", share_of="l")
    # These shares have none of the noise in output, which the markups take out.
    np.testing.assert_allclose(result.fitted["markup"], markup, rtol=0.06)
    np.testing.assert_allclose(result.fitted["markup_uncorrected"], markup, rtol=0.01)
    assert "net of the noise in output: median 1." in str(result)
