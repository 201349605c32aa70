"""Folders that earlier releases wrote open whole, and go on where their settings still exist.

Commit aa2b4bd wrote the fixture of format 1, and 053d4b9 those of format 2. None is ever rewritten.
"""

import shutil

import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim import designs, estimators
from mcsim.model.hashes import digest
from mcsim.model.settings.description import describe, record_of
from mcsim.store.manifest import FORMAT_VERSION
from mcsim.store.migrations import MIGRATIONS, from_record, settings_key
from tests.conftest import ROOT
from tests.python_toys import Average, Unlucky
from tests.toys import Normal, assert_same_draws, run

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format_*")))
def test_it_loads_from_its_cube_or_its_checkpoints_and_is_reported(name, copy_of, command):
    folder = copy_of(name)
    stored = xr.load_dataset(folder / "draws.nc")
    xr.testing.assert_identical(mcsim.load(folder), stored)
    summary, stored_summary = mcsim.summarize(stored), xr.load_dataset(folder / "summary.nc")
    # A share of 0 or 1 was stored with no error.
    measures = [each for each in stored_summary if not each.endswith("_mcse")]
    compared = [*measures, "bias_mcse", "rmse_mcse"]
    xr.testing.assert_allclose(summary[compared], stored_summary[compared])
    code, printed, _ = command("report", folder)
    assert code == 0 and all(each in printed for each in stored["estimator"].values[1:])
    (folder / "draws.nc").unlink()
    xr.testing.assert_identical(mcsim.load(folder), stored)


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format_*")))
def test_it_becomes_the_first_revision_of_any_study(name, copy_of, command):
    folder = copy_of(name)
    stored, report = mcsim.load(folder), command("report", folder)[1]
    run(out=folder, seed=99)
    xr.testing.assert_identical(mcsim.load(folder, revision=1), stored)
    assert command("report", folder, "--revision", 1)[1] == report
    assert "an earlier release" in command("history", folder)[1]


@pytest.mark.processes
def test_a_python_study_is_extended(copy_of, computed):
    folder = copy_of("format_2_python")
    stored, methods = mcsim.load(folder), {"average": Average(0.1), "unlucky": Unlucky(limit=0.0)}
    draws = run(Normal(), methods, 30, seed=3, out=folder)
    assert_same_draws(draws.isel(replication=slice(6)), stored)
    assert all(len(rows) == 1 or rows.start >= 6 for _, _, rows in computed)


@pytest.mark.built_in
def test_a_joint_sweep_without_common_random_numbers_keeps_its_samples(copy_of):
    folder = copy_of("format_2_joint_sweep")
    study = designs.LatentInputs(), {"infeasible": estimators.InfeasibleTsls()}, 8
    options = {"sweep": {"markets,firms": [[30, 4], [60, 2]]}, "common_random_numbers": False}
    stored, draws = mcsim.load(folder), run(*study, seed=3, out=folder, **options)
    diagonal = stored.stack(point=["markets", "firms"]).isel(point=[0, 3])
    # The estimator's diagnostics have changed, so it is fitted again, with other rounding.
    again = draws["estimate"].isel(replication=slice(6))
    np.testing.assert_allclose(again, diagonal["estimate"].transpose("point", ...), rtol=1e-12)
    xr.testing.assert_identical(mcsim.load(folder, revision=1), stored)
    assert_same_draws(draws, run(*study, seed=3, **options))


@pytest.mark.built_in
@pytest.mark.parametrize("name", ["lp", "wooldridge"])
def test_a_built_in_estimator_replays_its_stored_draws(name):
    folder = FIXTURES / "format_2_panels"
    with pytest.warns(UserWarning, match="has changed since the run"):
        replayed = mcsim.replay(folder, 2, estimator=name).fits[name].named("estimate")
    stored = mcsim.load(folder)["estimate"].sel(estimator=name, parameter=list(replayed))
    np.testing.assert_allclose(list(replayed.values()), stored.sel(replication=2), rtol=1e-6)


@pytest.mark.parametrize(("name", "value"), [("halves", "halves"), ("lowest", "lowest_criterion")])
def test_a_setting_that_is_gone_is_named_when_a_replay_needs_it(name, value):
    with pytest.raises(mcsim.SettingError, match=value):
        mcsim.replay(FIXTURES / "format_2_panels", 0, estimator=name)


def test_todays_defaults_have_the_keys_that_they_were_stored_under():
    text = (FIXTURES / "format_2_panels" / "study.json").read_text()
    methods = estimators.Ols(), estimators.LevinsohnPetrin(), estimators.Wooldridge(form="single")
    assert all(f'"{settings_key(each)}"' in text for each in methods)


def test_a_record_without_a_later_setting_means_the_behaviour_that_it_had():
    class Mine(estimators.InfeasibleTsls):
        pass

    record = {"_target_": "mcsim.estimators.InfeasibleTsls"}
    assert from_record(record, 2) == estimators.InfeasibleTsls(cluster="firm")
    assert settings_key(from_record(record, 2)) == digest(record)
    assert settings_key(Mine(cluster="firm")) == digest({"_target_": describe(Mine())["_target_"]})


@pytest.mark.parametrize("name", estimators.__all__)
def test_a_built_in_estimator_is_rebuilt_from_todays_record(name):
    record = record_of(getattr(estimators, name)())
    assert record_of(from_record(record, FORMAT_VERSION)) == record


def test_each_migration_names_settings_that_exist_or_are_gone():
    for migration in MIGRATIONS:
        for name in migration.classes.split():
            settings = describe(
                (getattr(designs, name, None) or getattr(estimators, name))()
            ).keys()
            assert {*migration.added, *migration.opened} - settings == set(migration.removed), name
