"""One writer for a folder, on any file system and from any machine."""

import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import mcsim
from mcsim.engine.dispatch.runner import Runner
from mcsim.store import lock
from mcsim.store.lock import Lock
from tests.toys import assert_same_draws, run

KILLED = """
import os, pathlib, socket
socket.gethostname = lambda: os.environ["NODE"]
from mcsim.store.lock import Lock
Lock(pathlib.Path()).__enter__()
os._exit(0)
"""


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lock, "SECONDS_OF_SILENCE", 0.2)
    monkeypatch.setattr(lock, "_SECONDS_BETWEEN_TOUCHES", 0.02)


def test_a_holder_that_died_on_this_machine_is_not_waited_for(python, tmp_path, monkeypatch):
    python(KILLED, NODE=lock.socket.gethostname())
    monkeypatch.setattr(lock, "_stays_silent", lambda *_: pytest.fail("it waited"))
    run(out=tmp_path)
    assert not list(tmp_path.glob(".*"))


def test_a_holder_that_died_on_another_is_taken_over_without_flock(
    python, tmp_path, monkeypatch, quick
):
    python(KILLED, NODE="node1")
    monkeypatch.delattr(pytest.importorskip("fcntl"), "flock")
    assert_same_draws(run(out=tmp_path), run())


def test_a_holder_that_lives_on_another_is_named_even_if_its_clock_is_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "node1")
    with Lock(tmp_path) as holder:
        monkeypatch.setattr(lock.socket, "gethostname", lambda: "node2")
        os.utime(tmp_path / ".lock.1", (0, 0))
        with pytest.raises(mcsim.FolderError, match=rf"process {os.getpid()} on node1"):
            Lock(tmp_path).__enter__()
        holder.check()


@pytest.mark.parametrize("left", ["", "{", json.dumps({"host": "elsewhere"})])
def test_of_many_that_take_over_at_once_one_wins(tmp_path, quick, left):
    (tmp_path / ".lock.7").write_text(left)
    together = threading.Barrier(8)

    def take(_):
        together.wait()
        try:
            return Lock(tmp_path).__enter__()
        except mcsim.FolderError:
            return None

    with ThreadPoolExecutor(8) as threads:
        (winner,) = filter(None, threads.map(take, range(8)))
    winner.check()
    winner.__exit__()
    assert not list(tmp_path.iterdir())


def test_a_run_that_has_been_taken_over_writes_no_more(tmp_path, monkeypatch):
    original = Runner.run

    def outbid(self, jobs):
        (tmp_path / ".lock.2").write_text(str(time.time()))
        return original(self, jobs)

    monkeypatch.setattr(Runner, "run", outbid)
    with pytest.raises(mcsim.FolderError, match="taken it over"):
        run(out=tmp_path)
    assert not list(tmp_path.rglob("*.n[cp]*")) and (tmp_path / ".lock.2").exists()
