"""How well `compile="auto"` chooses, and what the check of a compiled program costs.

    python -m benchmarks.back_ends [STUDY ...]

`auto` is furthest from the better back end where it changes from one to the other. So each study is
timed at that number of replications, with each back end, in a new process with an empty cache.
"""

import bisect
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from unittest import mock

import mcsim
from benchmarks import studies
from benchmarks.everyday import regressions
from mcsim.engine import back_ends
from mcsim.engine.checks.compiler_check import ProgramCheck
from mcsim.engine.jobs import Workload
from mcsim.store.rows import RowStore
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.plan import make_plan

STUDIES = {name: (*each.parts(), None) for name, each in regressions.STUDIES.items()} | {
    name: (cell.design, cell.estimators, cell.scorer)
    for name, (cell, *_) in studies.STUDIES.items()
}


def switching_point(name):
    """The fewest replications that `auto` compiles."""
    plan = make_plan(base_cells(*STUDIES[name], 0), Options(), {})
    (job,) = plan.jobs(plan.wanted(plan.manifest.cells), RowStore())

    def compiles(count):
        return back_ends.compiles_job(replace(job, workload=Workload(1, count)), None)

    return bisect.bisect_left(range(10**7), True, lo=1, key=compiles)


def timed(name, replications, compile):
    """The seconds of a run in this process, and those of its check."""
    design, estimators, scorer = STUDIES[name]
    release, checking = ProgramCheck.release, []

    def watched(*arguments):
        started, blocks = time.perf_counter(), release(*arguments)
        checking.append(time.perf_counter() - started)
        return blocks

    options = {"replications": replications, "compile": compile, "progress": False}
    with mock.patch.object(ProgramCheck, "release", watched):
        run, started = mcsim.run, time.perf_counter()
        run(design, estimators, scorer=scorer, **options)
    return time.perf_counter() - started, sum(checking)


def cold(name, replications, compile):
    """The same in a new process, after its imports."""
    program = f"from benchmarks.back_ends import *; print(list(timed{name, replications, compile}))"
    environment = os.environ | {"MCSIM_CACHE_DIR": ""}
    return json.loads(subprocess.check_output([sys.executable, "-c", program], env=environment))


def main(names):
    print("| study | compiles from | interpreted, s | compiled, s | worst ratio | check |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        count = switching_point(name)
        (interpreted, _), (compiled, check) = (cold(name, count, each) for each in (False, True))
        worst = max(interpreted / compiled, compiled / interpreted)
        times = f"{interpreted:.2f} | {compiled:.2f} | {worst:.2f} | {check / compiled:.0%}"
        print(f"| {name} | {count:,} | {times} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or STUDIES)
