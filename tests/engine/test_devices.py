"""What mcsim does for GPUs, as far as host devices can stand in for them."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.cli.launch.local_tasks import LocalTasks
from mcsim.engine import devices
from mcsim.engine.compiled import program
from tests.toys import Fragile, Jittered, Mean, assert_same_draws, run

GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 30 * 2**30})


@given(st.integers(1, 10**6), st.integers(1, 500), st.integers(1, 4), st.integers(1, 10**7))
def test_a_batch_is_within_what_is_wanted_and_a_call_within_the_room(wanted, cells, count, largest):
    room = devices.choose_batch(largest, [GPU])
    batch, sharing = devices.fill_call(room, wanted, cells, [GPU] * count)
    assert 1 <= batch <= -(-wanted // count) and 1 <= sharing <= cells and batch * sharing <= room
    assert sharing == cells or 4 * batch * sharing > room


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
    assert calls == ([(8, 5)] if fits > 16 else [(8, 2)] * 3)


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
doctor._REPLICATIONS, doctor.NaiveIv, doctor.PricedInputs = 16, Mean, Normal
assert main(["doctor"]) == 0
timed = doctor._timed
doctor._timed = lambda plan, devices: (timed(plan, devices)[0] + 1e-6 * (devices[0].id == 2), 1)
assert main(["doctor"]) == 1
"""
    sound, faulty = python(script, XLA_FLAGS="--xla_force_host_platform_device_count=3").split(
        "System"
    )[1:]
    assert sound.count("agrees") == 3 and "all GPUs" in sound and jax.__version__ in sound
    assert faulty.count("DIFFERS, by at most 1.0e-06") == 1


@pytest.mark.processes
def test_device_cpu_starts_no_other_platform_and_leaves_them_to_the_caller(python):
    script = """
import jax.extend.backend
from mcsim.engine import devices
from tests.toys import *
started = []
jax.extend.backend.register_backend_factory("stand_in", lambda: started.append(1), priority=-1)
devices.has_gpu_plugin = lambda: True
first = run(device="cpu", compile=True)
assert_same_draws(run(device="cpu", compile=True), first)
assert not started
assert_same_draws(run(), first)
assert started
assert_same_draws(run(device="cpu", compile=True), first)
"""
    python(script, JAX_PLATFORMS="")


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
            [os.environ.get(x) for x in ("CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION")]
        )
    assert taken == [["3", "0.375"], ["5", None], ["3", "0.375"]]


@pytest.mark.processes
def test_no_import_starts_a_device_before_a_worker_has_chosen_its_own(python):
    python("""
import mcsim.cli.launch.launching, mcsim.designs, mcsim.estimators, mcsim.scorers
from mcsim.engine.jax_internals import backends_have_started
[getattr(each, name) for each in (mcsim.designs, mcsim.estimators) for name in each.__all__]
assert not backends_have_started()
""")
