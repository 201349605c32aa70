"""Workers give the draws of the calling process, and end when it does."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import psutil
import pytest

import mcsim
from mcsim import _runtime
from mcsim.engine.dispatch import runner
from mcsim.engine.dispatch.pool import workers
from tests.conftest import ROOT
from tests.python_toys import Average, Calling, Gaussian
from tests.toys import Jittered, assert_same_draws, estimator_from, run

pytestmark = pytest.mark.processes


@pytest.fixture
def submitted(monkeypatch):
    """Sends even short studies to three workers, and lists the worker of each task."""
    log, submit = [], workers.Worker.submit
    monkeypatch.setattr(_runtime, "allotted_cores", lambda: 3)
    monkeypatch.setattr(runner.background, "device_is_occupied", lambda: True)
    monkeypatch.setattr(
        workers.Worker, "submit", lambda self, *a: log.append(self) or submit(self, *a)
    )
    yield log
    workers.end_idle_workers()


def solving(data):
    matrix = data["x"][:16].reshape(4, 4)
    return mcsim.Estimate({"mu": jax.numpy.linalg.slogdet(matrix)[1]})


@pytest.mark.parametrize("compile", [True, False])
def test_workers_draw_the_same_also_when_one_is_killed(request, monkeypatch, compile):
    study = {
        "estimators": {"a": Jittered(), "lapack": estimator_from(solving)},
        "replications": 2500,
        "compile": compile,
    }
    expected = run(**study, sweep={"mu": [0.0, 1.0]})
    submitted, submit = request.getfixturevalue("submitted"), workers.Worker.submit

    def kill_the_second(self, *arguments):
        if len(submitted) == 1:
            os.kill(self.started.result(), signal.SIGKILL)
        return submit(self, *arguments)

    monkeypatch.setattr(workers.Worker, "submit", kill_the_second)
    assert_same_draws(run(**study, sweep={"mu": [0.0, 1.0]}), expected)
    assert len(set(submitted)) > 1


def test_a_kill_from_outside_costs_no_python_fit(tmp_path):
    def fit(data):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return Average().fit(data, sys.modules["numpy"].random)

    assert_same_draws(run(Gaussian(), {"a": Calling(fit)}), run(Gaussian(), {"a": Average()}))


def test_a_short_study_starts_no_worker(monkeypatch):
    workers.end_idle_workers()
    monkeypatch.setattr(workers.Worker, "__init__", lambda *_: pytest.fail("it started one"))
    assert run(replications=2000).attrs["finished"]


def test_a_python_worker_has_one_thread_and_no_jax(submitted):
    workers.end_idle_workers()

    def inspect(data):
        import threadpoolctl

        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return mcsim.Estimate({"mu": threads, "jax": "jax" in sys.modules, "pid": os.getpid()})

    threads, has_jax, pids = run(Gaussian(), {"it": Calling(inspect)}, 3)["estimate"].squeeze()
    assert (threads == 1).all() and not has_jax.any() and os.getpid() not in pids


def test_workers_are_fewer_where_memory_is_short(submitted, monkeypatch):
    workers.end_idle_workers()  # what they hold would count as free
    monkeypatch.setattr(_runtime, "available_memory", lambda: 400 * 2**20)
    run(Gaussian(), {"a": Average()}, 2000)
    assert len(set(submitted)) == 1


ENDLESS = """
import pathlib, jax, mcsim
from tests.python_toys import *

class Python(Average):
    def fit(self, data, rng):
        if data["x"][0] > 50:
            pathlib.Path("looping").touch()
            MISHAPS["spin_in_c"]()
        return super().fit(data, rng)

class Compiled(mcsim.Estimator):
    def fit(self, data, key):
        jax.debug.callback(lambda x: (x > 50).any() and pathlib.Path("looping").touch(), data["x"])
        return mcsim.Estimate({"mu": jax.lax.while_loop(lambda x: x > 50, abs, data["x"][0])})
"""
SCRIPT = """
import signal
from endless import *
from tests.toys import Normal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
options = dict(replications=5, sweep={{"mu": [0, 99]}}, out="run", batch_size=1, compile=True)
mcsim.run({}(), {}(), **options)
"""
JOBLIB = (
    "-m mcsim run -m experiment=mine.yaml mu=0,99 out=run hydra/launcher=joblib "
    "hydra.launcher.n_jobs=2"
)
COMMANDS = {
    "python": ["-c", SCRIPT.format("Gaussian", "Python")],
    "compiled": ["-c", SCRIPT.format("Normal", "Compiled")],
    "joblib": JOBLIB.split(),
}


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a loop in C outlives SIGKILL")
@pytest.mark.parametrize(
    ("kind", "number"),
    [
        ("python", signal.SIGINT),
        ("python", signal.SIGKILL),
        ("compiled", signal.SIGTERM),
        ("joblib", signal.SIGTERM),
        ("joblib", signal.SIGKILL),
    ],
)
def test_a_signal_ends_a_loop_that_never_would_and_leaves_no_worker(tmp_path, kind, number):
    (tmp_path / "endless.py").write_text(ENDLESS)
    (tmp_path / "mine.yaml").write_text(
        "{design: tests.python_toys.Gaussian, estimators: {it: endless.Python}, replications: 5}"
    )
    process = psutil.Popen(
        [sys.executable, *COMMANDS[kind]],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.DEVNULL,
    )
    family = [process]
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "looping").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        family += process.children(recursive=True)
        process.send_signal(number)
        assert process.wait(30) != 0
        while any(map(is_alive, family)):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        for each in filter(is_alive, family):
            each.kill()
    with pytest.warns(UserWarning, match="unfinished"):
        assert mcsim.summarize(mcsim.load(tmp_path / "run"))["n_valid"].sel(mu=0) > 0


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


LOGGING_STUDY = """
import mcsim
from tests.python_toys import Gaussian

LOG = open({path!r}, "w")

class Logging(mcsim.PythonEstimator):
    def fit(self, data, rng):
        LOG.write("fit\\n")
        return mcsim.Estimate({{"mu": 0.0}})

mcsim.run(Gaussian(), Logging(), replications=20, progress=False)
"""


def test_a_file_that_a_study_leaves_open_is_written_at_exit(tmp_path):
    script = LOGGING_STUDY.format(path=str(tmp_path / "log"))
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)
    assert len((tmp_path / "log").read_text().split()) >= 20


@pytest.mark.parametrize(
    ("cores", "compiling", "start"), [(2, 0, True), (2, 1, False), (4, 2, True), (1, 0, False)]
)
def test_workers_start_only_if_the_compilers_leave_a_core(monkeypatch, cores, compiling, start):
    monkeypatch.setattr(runner._runtime, "allotted_cores", lambda: cores)
    monkeypatch.setattr(runner, "idle_workers_have_jax", lambda: False)
    monkeypatch.setattr(runner.Backlog, "seconds_left", lambda _: 60.0)
    assert runner._Dispatcher([], lambda: None)._workers_would_pay(compiling) == start


def test_workers_do_not_start_for_work_that_only_just_seems_long(monkeypatch):
    now, left = [100.0], [1.0]
    monkeypatch.setattr(runner._runtime, "allotted_cores", lambda: 2)
    monkeypatch.setattr(runner, "idle_workers_have_jax", lambda: False)
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(runner.Backlog, "seconds_left", lambda _: left[0])
    monkeypatch.setattr(runner, "_calls_here", [])
    dispatcher, answers = runner._Dispatcher([], lambda: None), []
    for now[0], left[0] in [(100.0, 1.0), (100.1, 60.0), (101.0, 60.0)]:
        answers.append(dispatcher._workers_would_pay(0))
    assert answers == [False, False, True]


@pytest.mark.parametrize(("seconds_later", "start"), [(1.0, True), (100.0, False)])
def test_workers_start_for_a_series_of_short_runs(monkeypatch, seconds_later, start):
    now, calls = [100.0], []
    monkeypatch.setattr(runner, "_calls_here", calls)
    monkeypatch.setattr(runner, "idle_workers_have_jax", lambda: False)
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(runner._runtime, "allotted_cores", lambda: 1)
    run(replications=10)
    assert {ended for ended, _ in calls} == {now[0]}
    calls[:] = [(now[0], 3.0)]

    now[0] += seconds_later
    monkeypatch.setattr(runner._runtime, "allotted_cores", lambda: 2)
    monkeypatch.setattr(runner.Backlog, "seconds_left", lambda _: 2.0)
    assert runner._Dispatcher([], lambda: None)._workers_would_pay(0) == start


def test_a_process_of_another_pool_ends_without_waiting_for_its_idle_workers(python):
    program = """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import mcsim
from mcsim.engine.dispatch.pool import workers
from tests.python_toys import Average, Gaussian

def study():
    workers._SECONDS_KEPT_IDLE = 10**6
    mcsim.run(Gaussian(), Average(), replications=20, progress=False)
    return len(workers._idle)

if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(study).result())
"""
    assert int(python(program)) > 0
