"""Which stored draws a study may keep: after an edit, after an upgrade, and with `recompute`."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mcsim
from tests.toys import (
    Fragile,
    Jittered,
    Mean,
    as_if_written_by_another_jax,
    assert_same_draws,
    contents,
    on_host,
    run,
)


def hosted_mean(function):
    class Hosted(mcsim.Estimator):
        def fit(self, data, key):
            return mcsim.Estimate({"mu": on_host(function, data["x"])})

    return {"hosted": Hosted(), "mean": Mean()}


def test_a_value_that_a_callback_closes_over_is_part_of_the_study(tmp_path, computed):
    limit = 100
    estimators = hosted_mean(lambda x: min(np.mean(x), limit))
    run(None, estimators, out=tmp_path)
    limit = 101  # changes no stored draw, but may change a later one
    computed.clear()
    run(None, estimators, out=tmp_path)
    assert computed == [("hosted", 20, range(50))]


@pytest.mark.parametrize("limit", [-9, 0.3], ids=["always", "rarely"])
def test_a_change_that_no_hash_can_see_is_found_by_computing_again(tmp_path, limit):
    file, folder = tmp_path / "limit", tmp_path / "run"
    estimators = hosted_mean(lambda x: np.minimum(np.mean(x), float(file.read_text())))
    file.write_text("9")
    run(None, estimators, out=folder)
    assert_same_draws(run(None, estimators, 80, out=folder), run(None, estimators, 80))
    file.write_text(str(limit))
    before = mcsim.load(folder)
    assert_same_draws(run(None, estimators, 80, out=folder), run(None, estimators, 80))
    assert not mcsim.load(folder)["estimate"].equals(before["estimate"])
    xr.testing.assert_identical(mcsim.load(folder, revision=2), before)


def test_after_recompute_no_older_draw_of_that_estimator_comes_back(tmp_path, computed):
    run(sweep={"n": [5, 6]}, out=tmp_path)
    run(sweep={"n": [5]}, out=tmp_path, recompute="mean")
    computed.clear()
    run(None, {"renamed": Mean()}, sweep={"n": [5, 6]}, out=tmp_path)
    assert computed == [("renamed", 6, range(50))]


def test_recompute_keeps_the_other_estimators_draws(tmp_path, computed):
    run(None, {"a": Mean(), "b": Mean()}, out=tmp_path)
    for b in (Mean(), Mean(0.5), Jittered()):
        computed.clear()
        run(None, {"a": Mean(), "b": b}, out=tmp_path, recompute=["b"])
        assert computed == [("b", 20, range(50))]
        assert_same_draws(mcsim.load(tmp_path), run(None, {"a": Mean(), "b": b}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recompute": ["maen"]}, "Did you mean mean"),
        ({"recompute": "mean", "overwrite": True}, "only one of them"),
    ],
)
def test_a_mistake_in_recompute_changes_nothing(tmp_path, options, message):
    run(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(mcsim.McsimError, match=message):
        run(out=tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_study_outlives_an_upgrade_and_records_both_versions(tmp_path, computed):
    run(out=tmp_path)
    as_if_written_by_another_jax(tmp_path)
    computed.clear()
    run(replications=80, out=tmp_path)
    assert [fit for fit in computed if len(fit[2]) > 1] == [("mean", 20, range(50, 80))]
    computed.clear()
    draws = run(replications=90, out=tmp_path)
    assert computed == [("mean", 20, range(80, 90))]
    assert "jax 0.0.1" in draws.attrs["earlier_versions"] and draws.attrs["jax_version"] != "0.0.1"
    assert_same_draws(draws, run(replications=90))


def test_an_edit_is_not_mistaken_for_the_upgrade_that_came_with_it(tmp_path, computed):
    limit = 100

    class Capped(mcsim.Estimator):
        def fit(self, data, key):
            return mcsim.Estimate({"mu": jnp.minimum(data["x"].mean(), limit)})

    run(None, {"capped": Capped()}, out=tmp_path)
    as_if_written_by_another_jax(tmp_path)
    limit = 101
    computed.clear()
    run(None, {"capped": Capped()}, out=tmp_path)
    assert computed == [("capped", 20, range(50))]


FORMAT_1 = {
    "estimators": {"mean": Mean(), "fragile": Fragile(), "jittered": Jittered()},
    "seed": 7,
    "sweep": {"n": [5, 20]},
}


def test_a_folder_of_format_1_is_topped_up(version_1, computed):
    stored = mcsim.load(version_1)
    draws = run(replications=30, out=version_1, **FORMAT_1)
    assert {fit[2] for fit in computed if len(fit[2]) > 1} == {range(12, 30)}
    xr.testing.assert_equal(draws.isel(replication=slice(12))[list(stored)], stored)
    xr.testing.assert_identical(mcsim.load(version_1, revision=1), stored)
    xr.testing.assert_allclose(draws, run(replications=30, **FORMAT_1))
    assert_same_draws(mcsim.load(version_1), run(replications=30, **FORMAT_1))
    assert draws.attrs["earlier_versions"].startswith("mcsim 0.1.0, jax 0.10.2")


def test_old_draws_that_do_not_come_out_again_are_computed_again(version_1, monkeypatch, computed):
    monkeypatch.setattr(Jittered, "fit", lambda _, data, key: mcsim.Estimate({"mu": data["x"][0]}))
    draws = run(replications=30, out=version_1, **FORMAT_1)
    assert {name for name, _, part in computed if len(part) > 1 and 0 in part} == {"jittered"}
    assert_same_draws(draws, run(replications=30, **FORMAT_1))


def test_old_draws_without_their_checkpoints_stay_as_a_first_revision(version_1):
    stored = mcsim.load(version_1)
    shutil.rmtree(version_1 / "checkpoints")
    run(replications=30, out=version_1, **FORMAT_1)
    xr.testing.assert_identical(mcsim.load(version_1, revision=1), stored)
