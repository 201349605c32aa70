"""Compile the programs of later studies while an earlier one is planned or run."""

import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any

from mcsim import _runtime
from mcsim.engine.devices import devices_to_use
from mcsim.engine.dispatch import background
from mcsim.engine.dispatch.groups import groups_of
from mcsim.store.rows import Rows
from mcsim.study.plan import Plan

_STUDIES_AHEAD = 4  # their programs have to stay among those that are kept in memory


class CompilingAhead:
    """Uses a core that would be idle. Studies are added in the order of their runs."""

    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[list[Callable[[Any], Any]] | None] = queue.SimpleQueue()
        self._room = threading.Semaphore(_STUDIES_AHEAD)
        self._stopped = False

    def __enter__(self) -> "CompilingAhead":
        if _runtime.allotted_cores() > 1:
            background.start(self._compile)
        return self

    def __exit__(self, *_: Any) -> None:
        self._stopped = True
        self._waiting.put(None)
        self._room.release()

    def add(self, plan: Plan, is_needed: bool) -> None:
        """Queue a study. Nothing is compiled for one that its folder may hold already."""
        groups = []
        if is_needed and not plan.has_python:
            jobs = plan.jobs(plan.wanted(plan.manifest.cells), Rows())
            groups = groups_of(jobs, devices_to_use(plan.options.device), plan.options.batch_size)
        self._waiting.put([group.prepare for group in groups])

    def one_done(self) -> None:
        """A study has been run."""
        self._room.release()

    def _compile(self) -> None:
        while self._room.acquire() and (steps := self._waiting.get()) is not None:
            for prepare in steps:
                if self._stopped:
                    return
                with contextlib.suppress(Exception):  # the run itself will report it
                    prepare(None)
