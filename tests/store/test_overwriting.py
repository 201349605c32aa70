"""No run destroys what it was not meant to, or computes what it cannot store."""

import errno

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.engine.dispatch.runner import Runner
from tests.toys import Mean, contents, run


@pytest.mark.parametrize("name", ["study.json", "summary.nc", "draws.nc"])
@pytest.mark.parametrize("text", ['{"mine": 1}', "notes"])
def test_somebody_elses_file_is_never_replaced(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(mcsim.FolderError, match=f"{name} is not part of a run"):
        run(out=tmp_path, overwrite=True)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_users_files_in_a_run_folder_are_left_alone(tmp_path, command):
    run(out=tmp_path)
    (series,) = tmp_path.glob("checkpoints/*")
    own = [tmp_path / "comparison.csv", tmp_path / ".thesis.partial", series / "notes.txt"]
    for path in own:
        path.write_text("a,b\n")
    run(out=tmp_path, seed=1, overwrite=True)
    assert command("report", tmp_path)[0] == 0
    assert (
        "comparison.csv is not part"
        in command("reproduce", "bgps/table9", "out=.", "markets=9", "firms=1")[2]
    )
    assert [path.read_text() for path in own] == ["a,b\n"] * 3
    xr.Dataset({"mine": 1}).to_netcdf(tmp_path / "summary.nc")
    with pytest.raises(mcsim.FolderError, match=r"summary\.nc is not part"):
        run(out=tmp_path, overwrite=True)


def test_a_damaged_run_of_ours_can_be_overwritten(tmp_path):
    run(out=tmp_path)
    for name in ("study.json", "draws.nc"):
        (tmp_path / name).write_bytes(b"")
    assert run(out=tmp_path, overwrite=True).attrs["finished"]


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "again to compute"),
        ({"overwrite": True}, "again, but without overwrite,"),
        ({"recompute": ["mean"]}, "again, but without recompute,"),
    ],
)
def test_the_advice_to_run_again_keeps_what_is_saved(tmp_path, monkeypatch, options, advice):
    def fail_with(error):
        def fail(*_, **__):
            raise error

        return fail

    monkeypatch.setattr(np, "savez", fail_with(OSError(errno.ENOSPC, "No space")))
    with pytest.raises(mcsim.FolderError, match=advice):
        run(out=tmp_path, **options)
    monkeypatch.setattr(Runner, "run", fail_with(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt, match=advice):
        run(out=tmp_path, **options)


def with_grid_over(name):
    class Gridded(mcsim.Estimator):
        def fit(self, data, key):
            region = mcsim.ConfidenceSet(
                "set", [name], lambda point: jnp.abs(point[0]) < data["x"][0], {name: [0.0, 0.1]}
            )
            return mcsim.Estimate({"mu": 0.0}, confidence_set=region)

    return {"set": Gridded()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": with_grid_over("K/L")}, "'K/L' cannot name a dimension"),
        ({"estimators": with_grid_over("b ")}, "'b ' cannot name a dimension"),
        ({"estimators": {"a\0x": Mean(), "a\0y": Mean()}}, r"The label 'a\\x00x' of estimator"),
        ({"estimators": {"\udce9": Mean()}}, "of estimator cannot be stored"),
        ({"sweep": {"case": {2**70: {}, 1: {"mu": 1}}}}, "fits in 64 bits"),
    ],
)
def test_a_label_that_cannot_be_stored_is_refused_before_any_computing(
    tmp_path, computed, options, message
):
    with pytest.raises(mcsim.SettingError, match=message):
        run(out=tmp_path / "run", **options)
    assert computed == [] and not (tmp_path / "run").exists()


@pytest.mark.parametrize("labels", [("", "NA"), (True, False), (1, "a"), ("K/L", "β ")])
def test_odd_labels_that_can_be_stored_come_back(tmp_path, labels):
    draws = run(sweep={"case": dict(zip(labels, [{}, {"mu": 1}], strict=True))}, out=tmp_path)
    xr.testing.assert_identical(mcsim.load(tmp_path), draws)
