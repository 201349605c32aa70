"""A table hides nothing that is needed to read its numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.report import plots, table
from tests.toys import Mean, estimator_from, run


def column(made, name):
    position = made.columns.index((name,))
    return {
        row: entries[position].text for row, entries in zip(made.rows, made.entries, strict=True)
    }


def test_a_count_is_shown_where_it_is_not_the_captions():
    def half(data):
        root = jnp.sqrt(data["x"][0])
        return mcsim.Estimate({"mu": 0.0}, {"mu": root}, p_value={"t": root / 9})

    draws = run(None, {"all": Mean(), "half": estimator_from(half)}, 200)
    count = str(int(draws["std_error"].sel(estimator="half").count()))
    assert column(table(draws), "n_interval") == {("all", "mu"): "", ("half", "mu"): count}
    tests = table(draws, "test_rejection_rate")
    assert column(tests, "test_rejection_rate_count") == {("half", "t"): count}
    assert table(draws, "bias").columns == [("bias",)]


def test_cells_of_different_sizes_and_missing_truths_show_their_counts():
    draws = xr.Dataset(
        {
            "estimate": (("n", "replication"), [[1.0, 2, 3], [1, 2, np.nan]]),
            "truth": (("n", "replication"), [[0, 0, np.nan], [0, 0, 0]]),
            "status": (("n", "replication"), [[0, 0, 0], [0, 0, -1]]),
        }
    )
    made = table(draws, "bias")
    assert list(column(made, "n_run").values()) == ["3", "2"]
    assert list(column(made, "n_no_truth").values()) == ["1", ""]


def test_an_estimator_whose_names_match_no_truth_stays_in_the_table():
    typo = estimator_from(lambda data: mcsim.Estimate({"Mu": data["x"].mean()}))
    with pytest.warns(UserWarning, match="'typo' reports 'Mu'"):
        draws = run(None, {"good": Mean(), "typo": typo})
    with pytest.warns(UserWarning, match="same name as Mu of typo"):
        made = table(draws)
    assert column(made, "mean")["typo", "Mu"] == column(made, "bias")["good", "mu"] != ""
    assert "Mu of typo" in str(made)


def test_failures_are_explained_by_cause():
    def wrong(data):
        mean = data["x"].mean()
        return mcsim.Estimate({"mu": mean}, interval={"mu": (mean, 0.0)})

    draws = run(None, {"wrong": estimator_from(wrong)})
    reversed_ones = int((run()["estimate"] > 0).sum())
    assert f"Failed fits are left out: reversed interval ({reversed_ones})." in table(draws).notes


def set_on(grid):
    def fit(data):
        def accepts(point):
            return jnp.abs(data["x"].mean() - point[0]) < 0.44

        return mcsim.Estimate(
            {}, confidence_set=mcsim.ConfidenceSet("set", ["mu"], accepts, {"mu": grid})
        )

    return estimator_from(fit)


@pytest.mark.filterwarnings("ignore:The interval of")
def test_own_levels_and_sets_that_their_grid_cuts_off_are_marked():
    grids = {"wide": np.arange(-20, 21) / 10, "narrow": [-0.1, 0.0, 0.1, 0.5], "off": [5.0, 6.0]}
    draws = run(None, {"wald": Mean()} | {name: set_on(grid) for name, grid in grids.items()})
    summary = mcsim.summarize(draws, level=0.8)
    made = table(summary, "coverage", select={"parameter": "mu"})
    assert [row[0].mark for row in made.entries] == ["", "‡", "‡§", "‡§"]
    assert "summary's level of 80%" in " ".join(made.notes) and r"\ddag{}\S{}" in made.to_latex()
    mean = draws["estimate"].sel(estimator="wald", parameter="mu")
    at_an_edge = (abs(mean + 0.1) < 0.44) | (abs(mean - 0.5) < 0.44)
    assert summary["n_cut_off"].sel(estimator="narrow", parameter="mu") == at_an_edge.sum()
    assert "For wide, narrow, off" in plots.measure(summary, "coverage").get_supxlabel()
