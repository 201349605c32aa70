"""Limits on memory count, and what does not fit is refused early or taken in parts."""

import itertools
import resource
import shutil
import subprocess
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray as xr

import mcsim
from mcsim import _memory, _runtime
from mcsim.report.runs import Run
from mcsim.store import cube
from mcsim.store.folder import RunFolder
from tests.python_toys import Gaussian
from tests.toys import Fragile, Mean, Normal, estimator_from, run

MIB = 2**20


@pytest.fixture
def free(monkeypatch):
    return lambda count: monkeypatch.setattr(_memory, "room", lambda: (count, "here"))


@pytest.mark.parametrize(
    ("group", "mount", "files", "cached"),
    [
        ("0::/job/step", "/ {} rw - cgroup2 none rw", "max current", "inactive_file"),
        ("0::/pod/job/step", "/pod {} rw - cgroup2 none rw", "max current", "active_file"),
        (
            "4:memory:/job/step",
            "/ {} rw - cgroup none rw,memory",
            "limit_in_bytes usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_the_limit_of_a_cgroup_above_counts(tmp_path, monkeypatch, group, mount, files, cached):
    (tmp_path / "cgroup").write_text(group)
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {mount.format(tmp_path)}")
    limit, use = (f"memory.{name}" for name in files.split())
    for folder, most in (("job", 100 * MIB), ("job/step", "max")):
        (tmp_path / folder).mkdir()
        for name, text in {limit: most, use: 70 * MIB, "memory.stat": f"{cached} {MIB}"}.items():
            (tmp_path / folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(_memory, "_PROC", tmp_path)
    assert _runtime.available_memory() == 31 * MIB


def test_the_limits_of_slurm_and_ulimit_count(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "50")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert _memory.room() == (0, "of what SLURM has granted")
    monkeypatch.delenv("SLURM_MEM_PER_CPU")
    caps = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 250 * MIB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [caps.get(kind, resource.RLIM_INFINITY)]
    )
    with pytest.raises(mcsim.SettingError, match="are free under ulimit"):
        run(replications=6_000_000)


def many_tests(data):
    mean = data["x"].mean()
    p_values = {f"test_{at}": jnp.where(mean > 2, 7.0, 0.5) for at in range(8)}
    return mcsim.Estimate({"mu": mean}, {"mu": 1.0}, interval={"mu": (-1, 1)}, p_value=p_values)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [Mean(), estimator_from(many_tests)])
@pytest.mark.parametrize("cells", [1, 4])
def test_the_estimate_covers_the_arrays_at_their_peak(tmp_path, estimator, cells):
    def study(count):
        sweep = {"mu": np.arange(cells) / 10}
        run(Normal(n=2), {"it": estimator}, count, sweep=sweep, out=tmp_path, overwrite=True)

    study(100)
    tracemalloc.start()
    study(count := 200_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    estimate = count * cube.peak_bytes(cube.sizes(RunFolder(tmp_path).manifest()))
    assert peak < estimate < 3 * peak


@pytest.mark.processes
def test_a_wide_python_estimator_is_refused_after_its_first_fits(free, computed):
    class Wide(mcsim.PythonEstimator):
        def fit(self, data, rng):
            return mcsim.Estimate({"mu": 0.0, "b": rng.normal(size=500)})

    free(400 * MIB)
    with pytest.raises(mcsim.SettingError, match="With 100,000 replications the draws need"):
        run(Gaussian(), {"wide": Wide()}, 100_000)
    assert max(replications.stop for *_, replications in computed) <= 20


def test_a_run_to_a_precision_stops_with_its_draws_before_memory_ends(free):
    free(4 * MIB)
    with pytest.warns(UserWarning, match="more would not fit in memory"):
        draws = run(replications=10**9, until=mcsim.Precision("bias", 1e-9))
    assert 1000 < draws.sizes["replication"] < 10_000 and "would not fit" in draws.attrs["warnings"]


@pytest.mark.parametrize("lost", [(), ("draws.nc",), ("study.json",)])
def test_draws_that_do_not_fit_are_summarised_cell_by_cell(tmp_path, free, lost):
    sweep = [{"mu": [0.0, 1.0], "n": [5, 2]}, {"mu": [2.0], "n": [5]}]
    draws = run(None, {"mean": Mean(), "fragile": Fragile()}, 500, sweep=sweep, out=tmp_path)
    for name in lost:
        (tmp_path / name).unlink()
    free(250_000)
    with pytest.raises(mcsim.FolderError, match="cell by cell"):
        mcsim.load(tmp_path)
    xr.testing.assert_equal(mcsim.load(tmp_path, cell={"mu": 1, "n": 2}), draws.sel(mu=[1], n=[2]))
    found = Run.load(tmp_path, settings={"level": 0.9})
    assert found.draws is None
    xr.testing.assert_allclose(found.summary, mcsim.summarize(draws, level=0.9))
    free(450_000)
    paired = {"reference": {"n": 5}}
    xr.testing.assert_allclose(
        Run.load(tmp_path, settings=paired).summary, mcsim.summarize(draws, **paired)
    )


def test_the_stored_summary_serves_where_not_even_a_cell_fits(mine, command, tmp_path, free):
    printed = mine("out=run")[1]
    free(100)
    assert command("report", "run")[:2] == (0, printed[:-1])
    shutil.move("run/summary.nc", tmp_path)
    assert "Even one cell" in command("report", "run")[2]


@pytest.mark.parametrize(
    "sweep",
    [
        {"mu": range(10**12)},
        {"mu": itertools.count()},
        dict.fromkeys(("mu", "sd", "n"), range(1, 500)),
    ],
)
def test_a_huge_sweep_is_refused_before_it_is_expanded(sweep):
    with pytest.raises(mcsim.SettingError, match="the limit is 100,000"):
        run(sweep=sweep)


@pytest.mark.parametrize(
    "swept", [["mu=range(0,1000000000)"], ["mu=range(0,400)", "n=range(1,400)"]]
)
def test_so_is_a_huge_multirun(mine, swept):
    assert "the limit is 100,000" in mine("-m", *swept)[2]


def under_ulimit(mebibytes, *arguments):
    command = ["sh", "-c", f'ulimit -v {mebibytes * 1024} && exec "$@"', "sh", sys.executable]
    return subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=120)


@pytest.mark.processes
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_under_ulimit_threads_reserve_little_and_too_low_a_limit_is_named():
    threads = """
import mcsim, psutil, threading
def work(): _ = bytearray(10_000); together.wait(); together.wait()
together, before = threading.Barrier(5), psutil.Process().memory_info().vms
threading.stack_size(2**20)
for _ in range(4): threading.Thread(target=work).start()
together.wait(); print(psutil.Process().memory_info().vms - before); together.wait()
"""
    assert int(under_ulimit(4096, "-c", threads).stdout) < 64 * MIB
    refused = under_ulimit(40, "-m", "mcsim", "run", "experiment=hhs/baseline")
    assert refused.returncode == 1 and "Traceback" not in refused.stderr
    assert "they may crash" in refused.stderr and "ulimit -v allows" in refused.stderr
