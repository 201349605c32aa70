import errno
import json
import os
import random
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.engine.dispatch.runner import Runner
from tests.conftest import ROOT
from tests.toys import Fragile, Jittered, Mean, assert_same_draws, run

SLOW_SWEEP = """
import sys
from mcsim.study import computing
from tests.toys import *
computing._SECONDS_BETWEEN_CHECKPOINTS = float(sys.argv[1])
run(None, {"mean": Slow()}, 1500, sweep={"mu": [0.0, 1.0, 2.0]}, out="run", batch_size=4)
"""


def test_plain_xarray_reads_a_run_with_its_provenance(tmp_path):
    draws = run(None, {"ols": Mean(), "ols_robust é": Mean()}, seed=3, out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "draws.nc"), draws)
    xr.testing.assert_identical(mcsim.load(tmp_path), draws)
    summary = xr.load_dataset(tmp_path / "summary.nc")
    xr.testing.assert_identical(summary, mcsim.summarize(draws))
    assert {
        key: summary.attrs[key] for key in ("format_version", "seed", "precision", "jax_version")
    } == {
        "format_version": 3,
        "seed": 3,
        "precision": "float64",
        "jax_version": jax.__version__,
    }
    assert json.loads(summary.attrs["config"])["design"]["n"] == 20


def test_growing_a_study_computes_only_what_is_missing_and_equals_a_fresh_run(tmp_path, computed):
    run(out=tmp_path, sweep={"n": [20]})
    computed.clear()
    study = {
        "estimators": {"mean": Mean(), "jittered": Jittered()},
        "replications": 80,
        "sweep": {"n": [20, 10]},
    }
    run(**study, out=tmp_path)
    assert set(computed) == {
        ("mean", 20, range(50, 80)),
        ("jittered", 20, range(80)),
        ("mean", 10, range(80)),
        ("jittered", 10, range(80)),
    }
    computed.clear()
    run(**study, out=tmp_path)
    assert computed == []
    assert_same_draws(mcsim.load(tmp_path), run(**study))


def test_a_change_in_a_helper_function_counts_as_changed_code(tmp_path):
    helpers = {"center": jax.numpy.mean}

    class Center(mcsim.Estimator):
        def fit(self, data, key):
            return mcsim.Estimate({"mu": helpers["center"](data["x"])})

    run(None, {"center": Center()}, out=tmp_path)
    helpers["center"] = jax.numpy.median
    assert_same_draws(run(None, Center(), out=tmp_path), run(None, Center()))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:400] + bytes([b[400] ^ 1]) + b[401:]],
    ids=["truncated", "empty", "one_bit"],
)
def test_a_damaged_checkpoint_is_recomputed(tmp_path, computed, damage):
    run(out=tmp_path)
    expected = run(replications=80, out=tmp_path)
    (chunk,) = tmp_path.glob("checkpoints/*/0-50.npz")
    chunk.write_bytes(damage(chunk.read_bytes()))
    computed.clear()
    assert_same_draws(run(replications=80, out=tmp_path), expected)
    assert computed == [("mean", 20, range(50))]


def test_a_damaged_cube_is_rebuilt_from_the_checkpoints(tmp_path):
    expected = run(out=tmp_path)
    (tmp_path / "draws.nc").write_bytes(b"")
    xr.testing.assert_identical(mcsim.load(tmp_path), expected)


@pytest.mark.parametrize(("owner", "writer"), [(np, "savez"), (xr.Dataset, "to_netcdf")])
def test_a_full_disk_is_named_and_leaves_earlier_results_whole(
    tmp_path, monkeypatch, owner, writer
):
    earlier = run(out=tmp_path)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(mcsim.FolderError, match="the disk is full"):
        patch.setattr(owner, writer, full)
        run(replications=80, out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "draws.nc"), earlier)
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_draws(run(replications=80, out=tmp_path), run(replications=80))


def start_slow_sweep(folder, seconds_between_checkpoints):
    command = [sys.executable, "-c", SLOW_SWEEP, str(seconds_between_checkpoints)]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MCSIM_CORES": "1"}
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.processes
def test_a_sweep_that_is_killed_at_random_moments_resumes_to_the_same_draws(tmp_path):
    def chunks():
        return set(tmp_path.glob("run/checkpoints/*/*.npz"))

    moments = random.Random(0)
    for _ in range(3):
        before, process = chunks(), start_slow_sweep(tmp_path, 0)
        wait_for(lambda: chunks() - before, process)  # noqa: B023
        time.sleep(moments.uniform(0, 1))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    with pytest.warns(UserWarning, match="unfinished"):
        partial = mcsim.summarize(mcsim.load(tmp_path / "run"))
    assert partial.attrs["finished"] == 0 and 0 < partial["n_valid"].sum() < 4500
    assert "unfinished" in str(mcsim.report.table(partial))
    assert start_slow_sweep(tmp_path, 2).wait(120) == 0
    undisturbed = run(replications=1500, sweep={"mu": [0.0, 1.0, 2.0]})
    np.testing.assert_allclose(
        mcsim.load(tmp_path / "run")["estimate"], undisturbed["estimate"], atol=1e-13
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_and_keeps_what_is_done(tmp_path, monkeypatch, number):
    original, handler = Runner.run, signal.getsignal(number)

    def interrupted(self, jobs):
        for block in original(self, jobs):
            yield block
            signal.raise_signal(number)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "run", interrupted)
        run(replications=5000, out=tmp_path)
    assert signal.getsignal(number) == handler
    with pytest.warns(UserWarning, match="unfinished"):
        kept = mcsim.load(tmp_path)
    assert 1 < kept.sizes["replication"] < 5000
    assert_same_draws(kept, run(replications=kept.sizes["replication"]))


@pytest.mark.processes
def test_a_second_process_cannot_take_a_folder_in_use(tmp_path):
    process = start_slow_sweep(tmp_path, 2)
    try:
        wait_for((tmp_path / "run" / "study.json").exists, process)
        with pytest.raises(mcsim.FolderError, match="Another process"):
            run(out=tmp_path / "run", overwrite=True)
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("jit", [True, False])
def test_a_replay_gives_the_stored_fit_and_shows_a_failed_one(tmp_path, jit):
    draws = run(
        None,
        {"jittered": Jittered(), "fragile": Fragile()},
        sweep={"mu": [0.0, 1.0]},
        seed=5,
        out=tmp_path,
    )
    failure = mcsim.failures(draws).iloc[-1]
    replay = mcsim.replay(tmp_path, failure["replication"], cell={"mu": failure["mu"]}, jit=jit)
    stored = draws["estimate"].sel(
        mu=failure["mu"], replication=failure["replication"], estimator="jittered"
    )
    assert replay.fits["jittered"].named("estimate")["mu"] == pytest.approx(
        stored.item(), abs=1e-13
    )
    assert replay.fits["fragile"].status == mcsim.Status.NOT_CONVERGED
    assert replay.fits["fragile"].named("estimate")["mu"] == pytest.approx(
        replay.sample_frame()["x"].mean()
    )
    with pytest.raises(mcsim.SettingError, match=r"Choose one, as in mu=0\.0"):
        mcsim.replay(tmp_path, 0)


def test_todays_engine_draws_what_format_1_stored(version_1):
    today = run(
        None,
        {"mean": Mean(), "fragile": Fragile(), "jittered": Jittered()},
        12,
        seed=7,
        sweep={"n": [5, 20]},
    )
    assert_same_draws(today, mcsim.load(version_1))


def test_a_later_format_is_refused(version_1):
    manifest = version_1 / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(mcsim.FolderError, match="Upgrade mcsim"):
        mcsim.load(version_1)


def test_overwriting_spares_a_users_own_checkpoints(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints" / "model.pt").write_text("mine")
    for seed in (0, 1):
        run(out=tmp_path, seed=seed, overwrite=True)
    assert (tmp_path / "checkpoints" / "model.pt").exists()


def test_a_finished_folder_is_written_again_only_if_its_summary_would_differ(tmp_path):
    def files(**options):
        run(out=tmp_path, **options)
        return [(tmp_path / name).stat().st_ino for name in ("draws.nc", "summary.nc")]

    first = files()
    assert files() == first
    assert files(summary={"level": 0.5})[1] != first[1]
    assert xr.load_dataset(tmp_path / "summary.nc")["coverage"].item() < 0.7
