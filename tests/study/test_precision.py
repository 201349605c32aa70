"""A Monte Carlo error is never smaller than the draws can show."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.proportion import proportion_confint

import mcsim
from mcsim import Precision
from tests.toys import Jittered, Mean, Normal, estimator_from, run


@pytest.mark.parametrize("measure", ["mean", "sd", "rmse"])
def test_an_event_that_has_not_happened_yet_is_not_taken_for_impossible(measure):
    rare = estimator_from(lambda data: mcsim.Estimate({"mu": 0.1 + (data["x"][0] > 3.5)}))
    draws = run(None, {"it": rare}, 200_000, until=Precision(measure, 0.01, minimum=20))
    assert draws["estimate"].isel(replication=slice(20)).max() == 0.1
    assert draws["estimate"].max() == 1.1 and draws.sizes["replication"] < 200_000


def test_draws_that_never_vary_run_to_the_cap_and_say_why(caplog):
    constant = estimator_from(lambda data: mcsim.Estimate({"mu": 0.1}))
    draws = run(None, {"it": constant}, 700, until=Precision("bias", 0.1))
    assert draws.sizes["replication"] == 700 and "the draws do not vary" in caplog.text


@pytest.mark.parametrize(
    ("measure", "need"),
    [
        ("relative_bias", "truth is not zero"),
        ("coverage", "standard errors"),
        ("precision_gain", "second estimator"),
    ],
)
def test_an_undefined_measure_is_refused(measure, need):
    with pytest.raises(mcsim.SettingError, match=f"{measure} is undefined, .*{need}"):
        run(None, {"it": Jittered()}, 1000, until=Precision(measure, 0.001))


@pytest.mark.parametrize("measure", ["coverage", "bias_difference"])
def test_an_estimator_for_which_the_measure_means_nothing_does_not_hold_a_cell_up(measure):
    draws = run(None, {"a": Mean(), "b": Jittered()}, 1000, until=Precision(measure, 0.2))
    assert draws.sizes["replication"] == 200


@pytest.mark.parametrize("replications", [10, 1000])
def test_a_share_of_0_or_1_has_the_error_of_agresti_and_coull(replications):
    def fit(data):
        flags = {"weak_instruments": False}
        return mcsim.Estimate({"mu": 0.0}, {"mu": 1.0}, p_value={"t": 1.0}, diagnostics=flags)

    summary = mcsim.summarize(run(None, {"it": estimator_from(fit)}, replications))
    upper = proportion_confint(0, replications, alpha=0.0455003, method="agresti_coull")[1]
    expected = (upper - 2 / (replications + 4)) / 2
    for name in ("coverage", "rejection_rate", "test_rejection_rate", "weak_instruments_rate"):
        assert summary[f"{name}_mcse"].item() == pytest.approx(expected, rel=1e-5)


def test_a_size_adjusted_power_of_1_has_an_error():
    power = mcsim.size_adjusted_power(run(sweep={"mu": [0, 9]}), null={"mu": 0}).sel(mu=9)
    assert power["size_adjusted_power"] == 1 and power["size_adjusted_power_mcse"] > 1 / 50


def joined(*parts):
    return xr.concat(parts, "replication", data_vars="all", join="outer")


SIGN = estimator_from(lambda data: mcsim.Estimate({"mu": jnp.sign(data["x"][0])}))
REPEATS = {
    "twice": lambda d: joined(d, d),
    "relabelled": lambda d: joined(d, d).assign_coords(replication=np.arange(1000)),
    "overlapping": lambda d: joined(
        d.isel(replication=slice(400)), d.isel(replication=slice(100, 500))
    ),
    "among_others": lambda d: joined(d, d.isel(replication=slice(None, None, -1)), d),
}


@pytest.mark.parametrize("estimator", [Mean(), SIGN], ids=["continuous", "binary"])
@pytest.mark.parametrize("how", REPEATS)
def test_draws_that_repeat_one_another_are_not_pooled(estimator, how):
    with pytest.raises(mcsim.DataError, match="in these draws twice"):
        mcsim.summarize(REPEATS[how](run(None, {"it": estimator}, 500)))


def test_repeats_are_found_in_a_short_run_and_in_one_cell_of_several():
    short = run(replications=6)
    cells = [run(sweep={"mu": each}) for each in ([0, 1], [1, 2])]
    for draws in (joined(short, short).sortby("replication"), joined(*cells)):
        with pytest.raises(mcsim.DataError, match="in these draws twice"):
            mcsim.summarize(draws)


def test_runs_with_different_seeds_are_pooled():
    runs = [run(Normal(), {"mean": Mean(), "sign": SIGN}, seed=seed) for seed in range(3)]
    assert (mcsim.summarize(joined(*runs))["n_valid"] == 150).all()


@given(
    st.integers(0, 999), st.sampled_from([0.003, 0.5, 30, 1e5]), st.integers(1, 3000), st.booleans()
)
def test_independent_counts_are_never_taken_for_repeats(seed, rate, size, is_sorted):
    values = np.random.default_rng(seed).poisson(rate, 2 * size) / 3
    estimate = ("replication", np.sort(values) if is_sorted else values)
    draws = xr.Dataset({"estimate": estimate, "truth": 0.0}, {"replication": [*range(size)] * 2})
    assert mcsim.summarize(draws)["n_valid"] == 2 * size
