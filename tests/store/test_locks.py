"""One writer for a folder, on any file system and from any machine."""

import contextlib
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import mcsim
from mcsim.engine.dispatch.runner import Runner
from mcsim.store import lock
from tests.toys import assert_same_draws, run

KILLED = """
import os, pathlib, socket
socket.gethostname = lambda: os.environ["NODE"]
from mcsim.store import lock
lock._SECONDS_OF_SILENCE = float(os.environ["SECONDS"])
with lock.hold(pathlib.Path()):
    os._exit(0)
"""


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(lock, "_SECONDS_OF_SILENCE", 1.0)
    monkeypatch.setattr(lock, "_SECONDS_BETWEEN_TOUCHES", 0.05)


@pytest.mark.processes
def test_a_holder_that_died_on_this_machine_is_not_waited_for(python, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_SECONDS_OF_SILENCE", 1e6)
    python(KILLED, NODE=socket.gethostname(), SECONDS="1e6")
    assert (tmp_path / ".lock").exists()
    run(out=tmp_path)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.processes
def test_a_holder_that_died_on_another_is_taken_over_without_flock(python, tmp_path, monkeypatch):
    python(KILLED, NODE="node1", SECONDS="1")
    monkeypatch.delattr(pytest.importorskip("fcntl"), "flock")
    assert_same_draws(run(out=tmp_path), run())


def test_a_holder_that_lives_on_another_is_named_even_if_its_clock_is_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "node1")
    with lock.hold(tmp_path) as check:
        monkeypatch.setattr(socket, "gethostname", lambda: "node2")
        os.utime(tmp_path / ".lock", (0, 0))
        with pytest.raises(mcsim.FolderError, match=rf"process {os.getpid()} on node1"):
            run(out=tmp_path)
        check()


def test_an_empty_marker_is_taken_over(tmp_path):
    (tmp_path / ".lock").touch()
    with lock.hold(tmp_path) as check:
        check()


def test_of_many_that_take_over_at_once_one_wins(tmp_path):
    (tmp_path / ".lock").write_text("{")
    together = threading.Barrier(8)
    with contextlib.ExitStack() as held, ThreadPoolExecutor(8) as threads:

        def take(_):
            together.wait()
            with contextlib.suppress(mcsim.FolderError):
                return held.enter_context(lock.hold(tmp_path))

        (check,) = filter(None, list(threads.map(take, range(8))))
        check()
    assert not list(tmp_path.iterdir())


def test_a_run_that_has_been_taken_over_writes_no_more(tmp_path, monkeypatch):
    original = Runner.run
    with contextlib.ExitStack() as held:

        def taken_over(self, jobs):
            (tmp_path / ".lock").unlink()
            held.enter_context(lock.hold(tmp_path))
            return original(self, jobs)

        monkeypatch.setattr(Runner, "run", taken_over)
        with pytest.raises(mcsim.FolderError, match="taken it over"):
            run(out=tmp_path)
        assert not list(tmp_path.rglob("*.n[cp]*")) and (tmp_path / ".lock").exists()
