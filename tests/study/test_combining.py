"""Runs that are joined give the one run that has them all, or are refused."""

import numpy as np
import pytest
import xarray as xr

import mcsim
from tests.conftest import ROOT
from tests.python_toys import Unlucky
from tests.study.test_revisions import Capped, WithScale
from tests.toys import Fragile, Jittered, Mean, Normal, run

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")

A, B = {"mean": Mean()}, {"fragile": Fragile(), "jittered": Jittered()}


@pytest.mark.parametrize(
    "sweep", [None, {"n": [5, 9]}, {"mu,n": [(0, 5), (1, 9)]}, {"v": {"a": {"mu": 1}, "b": {}}}]
)
def test_along_estimators(sweep):
    parts = [run(None, each, sweep=sweep) for each in (A, B)]
    xr.testing.assert_allclose(mcsim.combine(parts), run(None, A | B, sweep=sweep))


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ([{"sweep": {"n": [5, 9]}}, {"sweep": {"n": [9, 12]}}], {"sweep": {"n": [5, 9, 12]}}),
        ([{"sweep": {"n": [5, 9]}}, {}], {"sweep": {"n": [5, 9, 20]}}),
        ([{"design": Normal(sd=2)}, {}], {"sweep": {"sd": [2, 1]}}),
        ([{"design": Normal(mu=1, n=5)}, {}], {"sweep": {"mu,n": [(1, 5), (0, 20)]}}),
        ([{}, {"design": Capped()}], {"design": {"Normal": Normal(), "Capped": Capped()}}),
    ],
)
def test_along_cells(parts, whole):
    xr.testing.assert_allclose(mcsim.combine(run(**each) for each in parts), run(**whole))


def test_along_seeds_each_draw_counts_once():
    first, longer, second = run(), run(replications=70), run(seed=1)
    expected = np.concatenate([longer["estimate"], second["estimate"]], axis=-1)
    pooled = mcsim.combine([first, second, longer, first.isel(replication=slice(10, 30))])
    np.testing.assert_array_equal(pooled["estimate"], expected)
    again = mcsim.combine([pooled, second, pooled.isel(replication=slice(60, 80))])
    xr.testing.assert_equal(again, pooled)
    assert mcsim.summarize(again)["n_valid"].item() == 120 and "seed" not in again.attrs


def test_estimators_on_different_seeds_are_not_paired():
    summary = mcsim.summarize(
        mcsim.combine([run(None, A), run(None, {"other": Mean(0.5)}, seed=1)])
    )
    assert (summary["n_valid"] == 50).all()
    assert summary["n_paired"].sel(estimator="other") == 0
    assert summary["mse_difference"].sel(estimator="other").isnull()


def test_parts_of_a_run_make_it_again():
    whole = run(None, A | B, sweep={"mu,n": [(0, 5), (1, 9)], "sd": [1, 2]})
    by_estimator = [whole.sel(estimator=name) for name in A | B]
    by_cell = [whole.sel(mu=0.0, parameter="mu"), whole.sel(mu=1.0, n=9)]
    for parts in (by_estimator, by_cell):
        xr.testing.assert_equal(mcsim.combine(parts), whole)


class Corrected(Normal):
    def truth(self):
        return {"mu": self.mu + 1}


def test_an_edited_design_is_paired_only_where_its_samples_are_the_same():
    def labelled(design, methods, **options):
        return run({"it": design}, methods, **options)

    both = mcsim.combine([labelled(Normal(), A), labelled(WithScale(), B)])
    assert (mcsim.summarize(both)["n_paired"] > 30).all()
    with pytest.raises(mcsim.DataError, match="one seed has given different samples"):
        mcsim.combine([labelled(Normal(), A), labelled(Capped(), B)])
    with pytest.raises(mcsim.DataError, match="different true values of 'mu'"):
        mcsim.combine([labelled(Normal(), A), labelled(Corrected(), B)])
    with pytest.raises(mcsim.DataError, match="cannot be shown to be the same"):
        mcsim.combine([labelled(Normal(), A), labelled(Capped(), A, seed=1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [run(), run(None, {"mean": Mean(0.5)})], "stands for different estimators"),
        (lambda: [run(), run(None, {"mean": Mean(0.5)}, seed=1)], "different estimators"),
        (lambda: [run(), run(sweep={"v": {"a": {}}})], "Run 1 has no v"),
        (lambda: [run(), mcsim.summarize(run())], "not a summary"),
        (lambda: [run().assign_coords(estimator=["new"])], "To rename one"),
        (lambda: [run(sweep={"n": [5]}).sel(n=5, drop=True)], "lost its labels of n"),
        (lambda: [xr.concat([run(), run(seed=1)], "replication")], "before any concat"),
        (run, "a list of draws"),
        (lambda: [1], "not a int"),
    ],
)
def test_what_cannot_be_joined_rightly_is_refused(make, message):
    with pytest.raises(mcsim.DataError, match=message):
        mcsim.combine(make())


def test_the_command_reports_several_folders_as_one(command, tmp_path):
    for name, methods in {"a": A, "b": B, "both": A | B}.items():
        run(None, methods, sweep={"n": [5, 9]}, out=tmp_path / name)
    assert command("report", "a", "b")[:2] == command("report", "both")[:2]


def test_a_folder_of_an_earlier_format_is_joined_with_itself_once():
    folder = ROOT / "tests" / "fixtures" / "format_2"
    stored = mcsim.load(folder)
    xr.testing.assert_equal(mcsim.combine([folder, folder])[list(stored)], stored)
    with pytest.raises(mcsim.DataError, match="give its folder"):
        mcsim.combine([stored])


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore")
def test_messages_and_warnings_keep_their_fits():
    methods = {"raises": Unlucky(mishap="raise"), "warns": Unlucky(mishap="warn"), **A}
    whole = run(None, methods)
    joined = mcsim.combine(run(None, {name: each}) for name, each in methods.items())
    assert mcsim.failures(joined).equals(mcsim.failures(whole)) and len(mcsim.failures(whole))
    xr.testing.assert_allclose(joined.drop_vars("seconds"), whole.drop_vars("seconds"))
    assert joined.attrs["warnings"] == whole.attrs["warnings"]
