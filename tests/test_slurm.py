"""Watching SLURM, with what its commands print. `test_installs.py` has the real thing."""

import subprocess

from mcsim.cli.slurm import QueueWatcher


def test_a_task_has_ended_once_it_leaves_the_queue_even_if_sacct_never_says_so(monkeypatch):
    printed = {"sacct": b"JobID|State|NodeList\n7_0|RUNNING|a\n7_[1-2]|PENDING|None\n"}

    def check_output(command, **_):
        if printed[command[0]] is None:
            raise subprocess.CalledProcessError(1, command)
        return printed[command[0]]

    def ended(queue):
        printed["squeue"] = queue
        watcher.update()
        return [task for task in tasks if watcher.is_done(task, mode="cache")]

    monkeypatch.setattr(subprocess, "check_output", check_output)
    watcher, tasks = QueueWatcher(), ["7_0", "7_1", "7_2", "9"]  # 9 is on another cluster
    for task in tasks:
        watcher.register_job(task)
    assert ended("7_0\n7_1\n7_2\n") == []
    printed["sacct"] = b"JobID|State|NodeList\n7_0|RUNNING|a\n7_2|PENDING|None\n"
    assert ended(None) == []
    assert ended("7_0\n7_2\n") == ["7_1"]
