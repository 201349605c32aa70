"""What mcsim does for GPUs, as far as host devices can stand in for them."""

import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcsim
from mcsim.cli.launch.local_tasks import LocalTasks
from mcsim.engine import back_ends, devices
from mcsim.engine.compiled import batches, compiled_work, program
from mcsim.engine.interpreted.routine import Cost
from mcsim.store.rows import RowStore
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from tests.conftest import ROOT
from tests.toys import Fragile, Jittered, Mean, Normal, assert_same_draws, run

GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 30 * 2**30})


@settings(max_examples=300)
@given(st.integers(1, 10**6), st.integers(1, 500), st.integers(1, 4), st.integers(1, 2**18))
def test_a_shape_fits_its_room_and_wastes_at_most_a_tenth(wanted, cells, count, room):
    shape = batches.shape_for(room, wanted, cells, count)
    each = math.ceil(wanted / count)
    calls = math.ceil(each / shape.batch) * math.ceil(cells / shape.cells)
    assert shape.lanes <= room and each * cells >= 0.9 * calls * shape.lanes
    assert 5 * shape.lanes >= min(room, each * cells) or room < 100


def job_of(replications, **options):
    plan = make_plan(base_cells(Normal(), Mean(), None, 0), Options(10**6, **options), {})
    return plan.jobs({key: range(replications) for key in plan.fits}, RowStore())[0]


@pytest.fixture
def shapes_on_a_gpu(monkeypatch):
    """The batches that are compiled, if each replication takes so many bytes."""

    def shapes(job, bytes_each):
        tried = []

        def compile_job(job, batch, *_):
            tried.append(batch)
            return SimpleNamespace(executable=SimpleNamespace(working_memory=batch * bytes_each))

        monkeypatch.setattr(program, "compile_job", compile_job)
        compiled_work.program_for([[job]], [GPU], None)
        return tried

    return shapes


def test_a_gpus_batch_follows_the_memory_of_its_program(shapes_on_a_gpu, monkeypatch):
    monkeypatch.setattr(batches, "first_guess", lambda *_: 5000)
    assert shapes_on_a_gpu(job_of(2500), 2**10) == [2560]
    assert shapes_on_a_gpu(job_of(100_000), 2**22) == [5000]
    for bytes_each in (2**26, 2**19):
        first, second = shapes_on_a_gpu(job_of(100_000), bytes_each)
        assert first == 5000 and 0.5 < second * bytes_each / devices.memory_of([GPU]) <= 1
    with pytest.raises(mcsim.SettingError, match="One replication of Normal does not fit"):
        shapes_on_a_gpu(job_of(100), 2**40)


def test_all_looks_of_until_have_one_shape(shapes_on_a_gpu):
    until = mcsim.Precision("bias", 0.1)
    assert len({shapes_on_a_gpu(job_of(x, until=until), 2**10)[-1] for x in (200, 337, 9000)}) == 1


@pytest.mark.parametrize("fits", [10**6, 16])
def test_small_cells_share_a_call_and_keep_their_draws(monkeypatch, fits):
    calls, original = [], program.Program.rows

    def rows(self, *arguments):
        if self.batch * self.cells > fits:
            raise MemoryError
        calls.append((self.batch, self.cells))
        return original(self, *arguments)

    study = None, {"mean": Mean(), "jittered": Jittered(), "fragile": Fragile()}, 8
    options = {"sweep": {"mu": np.arange(5.0)}, "common_random_numbers": False}
    expected = run(*study, **options)
    monkeypatch.setattr(program.Program, "rows", rows)
    assert_same_draws(run(*study, **options, batch_size=2**14, compile=True), expected)
    assert calls == ([(8, 5)] if fits > 16 else [(8, 1)] * 5)


def test_many_small_cells_share_a_task_on_a_cpu_and_keep_their_draws(monkeypatch, tmp_path):
    sizes, original = [], compiled_work._work_of
    monkeypatch.setattr(
        compiled_work, "_work_of", lambda *x: sizes.append(len(x[1])) or original(*x)
    )
    methods = {"mean": Mean(), "jittered": Jittered()}
    sweep = mcsim.space(mu=(-1, 1), sd=(1, 2), points=400)
    run(None, methods, 1, sweep=sweep, compile=True, out=tmp_path)
    assert sizes == [3] * 133 + [1]
    extended = run(None, methods, 3, sweep=sweep, compile=True, out=tmp_path)
    assert_same_draws(extended, run(None, methods, 3, sweep=sweep, compile=False))


@pytest.mark.processes
def test_several_devices_share_cells_and_the_doctor_compares_them(python):
    script = """
from mcsim.cli import main
from mcsim.cli.commands import doctor
from mcsim.study import computing
from tests.toys import *
expected = run(replications=31, sweep={"mu": [0.0, 1.0, 2.0]})
computing.devices_to_use = doctor.find_devices = lambda _: jax.devices()[1:]
assert_same_draws(run(replications=31, sweep={"mu": [0.0, 1.0, 2.0]}, compile=True), expected)
doctor._REPLICATIONS, doctor._Choices, doctor._Logit, doctor._Clustered = 16, Normal, Mean, Fragile
assert main(["doctor"]) == 0
timed = doctor._timed
doctor._timed = lambda plan, devices: (timed(plan, devices)[0] + 1e-5 * (devices[0].id == 2), 1)
assert main(["doctor"]) == 1
doctor._timed = lambda plan, devices: (timed(plan, devices)[0] + 1e-12 * np.random.random(), 1)
assert main(["doctor"]) == 1
"""
    sound, faulty, varying = python(
        script, XLA_FLAGS="--xla_force_host_platform_device_count=3"
    ).split("System")[1:]
    assert sound.count("agrees") == 3 and "all GPUs" in sound and jax.__version__ in sound
    assert faulty.count("DIFFERS, by at most 1.0e-05") == 1
    assert varying.count("agrees") == 3 and "DOES NOT REPEAT" in varying


@pytest.mark.processes
def test_only_compiled_work_starts_another_platform(python):
    script = """
import jax.extend.backend
from mcsim.engine import devices
from tests.python_toys import Average
from tests.toys import *
started = []
jax.extend.backend.register_backend_factory("stand_in", lambda: started.append(1), priority=-1)
devices.has_gpu_plugin = lambda: True
first = run(device="cpu", compile=True, out="run")
assert_same_draws(run(device="cpu", compile=True), first)
assert_same_draws(run(), first)
assert run(None, Average(), compile=True).attrs["device"] == "1 x cpu"
mcsim.replay("run", 0)
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["y", "l"])
frame["firm"], frame["year"] = divmod(np.arange(40), 4)
mcsim.fit(frame, "ols", id="firm", time="year", output="y", free="l", compile=True)
assert not started

class Held(Normal):
    def simulate(self, key):
        return {"x": super().simulate(key)["x"] * jax.device_put(np.ones(self.n))}

first_ones, until = run(Held(n=2000)), mcsim.Precision("bias", 1e-4)  # early looks are interpreted
draws = run(Held(n=2000), None, 10**5, until=until)
assert_same_draws(draws.isel(replication=slice(50)), first_ones)
assert started == [1]
assert_same_draws(run(device="cpu", compile=True), first)
"""
    python(script, JAX_PLATFORMS="")


@pytest.mark.parametrize(("seconds", "expected"), [(1.0, "cpu"), (1e4, "auto")])
def test_a_single_call_takes_a_gpu_only_if_it_is_long(monkeypatch, tmp_path, seconds, expected):
    run(out=tmp_path)
    asked, routine_of = set(), back_ends.routine_of
    monkeypatch.setattr(back_ends, "find_devices", lambda x: asked.add(x) or jax.devices("cpu"))
    monkeypatch.setattr(
        back_ends, "routine_of", lambda x: replace(routine_of(x), cost=Cost(0.0, seconds))
    )
    mcsim.replay(tmp_path, 0)
    assert asked == {expected}
    asked.clear()
    mcsim.replay(tmp_path, 0, device="gpu")
    assert asked == {"gpu"}


def test_a_failure_of_cuda_is_shown_as_it_is(monkeypatch):
    def local_devices(backend):
        failure = "Backend 'cuda' failed to initialize: CUDA_ERROR_SYSTEM_DRIVER_MISMATCH"
        raise RuntimeError(failure if backend == "cuda" else "Unknown backend: 'gpu' requested")

    monkeypatch.setattr(devices, "has_gpu_plugin", lambda: True)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.raises(mcsim.SettingError, match="DRIVER_MISMATCH"):
        run(device="gpu")


def test_more_workers_than_gpus_divide_their_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "3, 5"})
    assert not LocalTasks.of(3, "cpu", tmp_path, tmp_path).gpus
    tasks, taken = LocalTasks.of(3, "auto", tmp_path, tmp_path), []
    for _ in range(3):
        os.environ.clear()
        tasks._take_a_gpu()
        taken.append(
            [os.environ.get(x) for x in ("CUDA_VISIBLE_DEVICES", "XLA_CLIENT_MEM_FRACTION")]
        )
    assert taken == [["3", "0.375"], ["5", None], ["3", "0.375"]]
    os.environ.clear()
    os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"] = "0.2"
    LocalTasks(0, 1, tmp_path, ("3", "3"), tmp_path)._take_a_gpu()
    assert "XLA_CLIENT_MEM_FRACTION" not in os.environ


@pytest.mark.processes
def test_no_import_starts_a_device_before_a_worker_has_chosen_its_own(python):
    python("""
import mcsim.cli.launch.launching, mcsim.designs, mcsim.estimators, mcsim.scorers
from mcsim.engine.jax_internals import backends_have_started
[getattr(each, name) for each in (mcsim.designs, mcsim.estimators) for name in each.__all__]
assert not backends_have_started()
""")


@pytest.mark.processes
def test_the_benchmark_for_gpus_runs_on_host_devices(tmp_path):
    def benchmark(*words):
        words = *words, "--host-devices", "--replications", "40", "--output", tmp_path / "gpu.json"
        done = subprocess.run([sys.executable, "-m", "benchmarks.gpu", *words], cwd=ROOT)
        return done.returncode, json.loads((tmp_path / "gpu.json").read_text())["studies"]

    code, studies = benchmark("logit", "bgps/table2")
    assert code == 0 and len(studies) == 2
    for each in studies.values():
        assert (each["device"], each["resumed_on"]) == ("2 x cpu", "1 x cpu, 2 x cpu")
        assert each["agrees_with_the_cpu"] == each["resumed_agrees"] == 1
    code, studies = benchmark("logit", "--minutes", "0")
    assert code == 1 and "no time left" in studies["logit"]["error"]
