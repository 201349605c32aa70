"""Sections 3.2 and 5 of Bang, Gao, Postlewaite and Sieg: other outcomes, surveys and tests."""

import jax
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import optimize, special, stats

import mcsim
from mcsim.designs import BiasedInputs, CesInputs, CurvedInputs, LatentInputs
from mcsim.estimators import (
    Duality,
    InfeasibleTsls,
    MatchedGmm,
    MatchedQuantileIv,
    MatchedSieveIv,
    MatchedTsls,
    TwoGroupTest,
)
from tests.toys import assert_rate, assert_unbiased, fit, sample_of, summary_of, values

ROLES = {"output": "output", "free": ["x1", "x2"], "wages": ["z1", "z2"], "market": "market"}


def frame_of(design):
    """The observed columns, and the true inputs as true_x1 and true_x2."""
    sample = jax.device_get(sample_of(design))
    shape = sample.observed.output.shape
    columns = sample.observed.columns() | {"market": np.indices(shape)[0]}
    columns |= {f"true_{name}": sample.latent[name] for name in ("x1", "x2")}
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})


def quadratic(first, second):
    return np.column_stack([first, second, first**2, first * second, second**2])


def test_without_noise_the_sieve_is_2sls_on_the_true_inputs_and_the_imputations_are_true():
    frame = frame_of(BiasedInputs(markets=60, firms=10, sigma_e=0)).sample(frac=1, random_state=0)
    method = MatchedSieveIv(degree=2, function_degree=2, instrument_degree=2)
    ours = mcsim.fit(frame, method, **ROLES)
    x1, x2 = frame["true_x1"], frame["true_x2"]
    b = IV2SLS(frame["output"], np.ones(600), quadratic(x1, x2), quadratic(frame.z1, frame.z2))
    b = b.fit().params.values
    np.testing.assert_allclose(ours.fitted["imputed_x2"], x2, atol=1e-8)
    np.testing.assert_allclose(ours.fitted["f_x1"], b[1] + 2 * b[3] * x1 + b[4] * x2, atol=1e-7)
    assert ours.estimate["x1"] == pytest.approx(ours.fitted["f_x1"].mean())


def test_without_noise_quantile_iv_solves_its_smoothed_moments_on_the_true_inputs():
    frame = frame_of(BiasedInputs(markets=60, firms=10, sigma_e=0))
    ours = mcsim.fit(frame, MatchedQuantileIv(quantiles=(0.3,)), **ROLES)
    x, z = (np.c_[np.ones(600), frame[names]] for names in (["true_x1", "true_x2"], ["z1", "z2"]))
    start = np.linalg.solve(z.T @ x, z.T @ frame["output"])
    width = 2 * np.std(frame["output"] - x @ start) / 600 ** (1 / 3)
    root = optimize.fsolve(
        lambda b: z.T @ (special.ndtr((x @ b - frame["output"]) / width) - 0.3), start
    )
    np.testing.assert_allclose(list(ours.estimate.values()), root[1:], atol=1e-6)


@pytest.mark.parametrize(
    ("design", "method"),
    [(CurvedInputs(), MatchedSieveIv()), (BiasedInputs(), MatchedQuantileIv(quantiles=(0.25,)))],
)
def test_each_recovers_its_design_with_intervals_that_cover(design, method):
    summary = summary_of(design, {"method": method}, 200)
    assert_unbiased(summary, 0.002)
    assert_rate(summary["coverage"], 200, 0.95)


def test_weights_and_controls_are_those_of_weighted_2sls():
    design = LatentInputs(markets=80, firms=10, control_effect=0.3, survey_tilt=1.0)
    ours = fit(InfeasibleTsls(cluster="firm"), sample_of(design))
    frame = frame_of(design).dropna(subset="output").assign(one=1.0)
    columns = frame["output"], frame[["one", "c"]], frame[["true_x1", "true_x2"]]
    theirs = IV2SLS(*columns, frame[["z1", "z2"]], weights=frame["weights"]).fit(cov_type="robust")
    order = ["one", "true_x1", "true_x2", "c"]
    np.testing.assert_allclose(values(ours), theirs.params[order], atol=1e-9)
    np.testing.assert_allclose(values(ours, "std_error"), theirs.std_errors[order], atol=1e-9)


@pytest.mark.parametrize("method", [MatchedTsls(scope="within"), Duality()])
def test_a_weight_of_two_gives_the_estimates_of_a_row_twice(method):
    frame = frame_of(LatentInputs(markets=25, firms=40))
    frame["w"] = np.random.default_rng(0).integers(0, 3, len(frame))
    weighted = mcsim.fit(frame, method, weights="w", **ROLES)
    repeated = mcsim.fit(frame.loc[frame.index.repeat(frame["w"])], method, **ROLES)
    assert weighted.estimate == pytest.approx(repeated.estimate)
    assert weighted.dropped == {"w is zero": (frame["w"] == 0).sum()}
    with pytest.raises(mcsim.DataError, match="'w' is negative"):
        mcsim.fit(frame.assign(w=frame["w"] - 1), method, weights="w", **ROLES)


def test_a_survey_with_a_control_leaves_no_bias():
    design = CesInputs(markets=200, firms=30, control_effect=0.3, survey_tilt=1.0)
    summary = summary_of(design, {"gmm": MatchedGmm()}, 200).sel(parameter=["alpha_0", "beta_c"])
    assert_unbiased(summary, 0.01)
    assert_rate(summary["coverage"], 200, 0.95)


def test_the_overidentification_test_has_its_size_and_power():
    method = {"tsls": MatchedTsls(overidentification=True)}
    summary = summary_of(
        LatentInputs(both_share=0.2), method, 1000, sweep={"input_error": [0, 0.5]}
    )
    size, power = summary["test_rejection_rate"].values.ravel()
    assert_rate(size, 1000, 0.05)
    assert power > 0.8


def test_two_groups_differ_by_their_own_fits_and_the_printed_test_is_f():
    frame = frame_of(LatentInputs(markets=100, firms=20, control_effect=0.2))
    ours = mcsim.fit(frame, TwoGroupTest(), controls="c", **ROLES)
    method = MatchedTsls(scope="pooled", outcome="expected")
    each = [mcsim.fit(part, method, **ROLES) for _, part in frame.groupby("c")]
    gaps = [each[1].estimate[name] - each[0].estimate[name] for name in each[0].estimate]
    np.testing.assert_allclose(list(ours.estimate.values())[:3], gaps, atol=1e-8)
    first, second = (part.fitted["productivity"] for part in each)
    expected = stats.f.sf(first.var(ddof=0) / second.var(ddof=0), len(first) - 1, len(second) - 1)
    assert ours.p_value["variance_printed"] == pytest.approx(expected)
