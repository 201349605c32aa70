"""A real SLURM: `nox -s slow`. The nodes must share the temporary folder; pass --basetemp.

Suspending a task takes an operator's rights. To see arrays split, set MaxArraySize to 4.
"""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import mcsim
from tests.conftest import MINE, ROOT
from tests.toys import assert_same_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("sbatch"), reason="there is no SLURM here"),
]
NAME = f"mcsim-test-{os.getpid()}"
ON_SLURM = ["out=slurm", "hydra/launcher=submitit_slurm", f"hydra.launcher.name={NAME}"]
ON_SLURM += ["hydra.launcher.cpus_per_task=1", "hydra.launcher.timeout_min=10"]


@pytest.fixture
def start(tmp_path):
    (tmp_path / "mine.yaml").write_text(MINE)
    return lambda *arguments: subprocess.Popen(
        [sys.executable, "-m", "mcsim", "run", "-m", "experiment=mine.yaml", *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
    )


def ended(process):
    message = process.communicate(timeout=600)[1]
    return process.returncode, message


def tasks(states):
    command = ["squeue", "--noheader", "--array", "--name", NAME, "--states", states, "--format=%i"]
    return subprocess.check_output(command, text=True).split()


def first(states, process):
    deadline = time.monotonic() + 300
    while not (found := tasks(states)):
        assert process.poll() is None and time.monotonic() < deadline, ended(process)
        time.sleep(0.2)
    return found[0]


def assert_equals_the_local_run(start, folder, *study):
    assert ended(start(*study, "out=local"))[0] == 0
    assert_same_draws(mcsim.load(folder / "slurm"), mcsim.load(folder / "local"))


def test_a_sweep_with_a_cancelled_and_a_suspended_task_equals_the_local_one(start, tmp_path):
    study = ["design.n=20,30,40", "replications=60"]
    process = start(*study, *ON_SLURM, "replications_per_task=30")
    subprocess.run(["scontrol", "suspend", paused := first("RUNNING", process)], check=True)
    subprocess.run(["scancel", first("PENDING", process)], check=True)
    while tasks("PENDING,RUNNING,COMPLETING"):
        time.sleep(0.5)
    time.sleep(5)
    assert process.poll() is None
    subprocess.run(["scontrol", "resume", paused], check=True)
    code, message = ended(process)
    assert code == 1 and "1 of 6 task(s) did not finish" in message, message
    code, message = ended(start(*study, *ON_SLURM))
    assert code == 0 and "Launching 1 task(s)" in message, message
    assert_equals_the_local_run(start, tmp_path, *study)
    assert mcsim.load(tmp_path / "slurm").attrs["cores"] == 1


def test_a_python_study_is_cancelled_by_a_stop_and_adopted_after_a_kill(start, tmp_path):
    study = ["design._target_=tests.python_toys.Gaussian", "design.n=20,30", "replications=200"]
    study += ["estimators.mean._target_=tests.python_toys.Average"]
    process = start(*study, *ON_SLURM, "+hydra.launcher.additional_parameters.begin=now+1hour")
    first("PENDING", process)
    process.terminate()
    code, message = ended(process)
    assert (
        code == 128 + signal.SIGTERM and "Cancelled 2 task(s)" in message and not tasks("PENDING")
    )

    process = start(*study, *ON_SLURM, "+hydra.launcher.additional_parameters.begin=now+20")
    next(line for line in process.stderr if line.startswith("Tasks:"))
    process.kill()
    process.wait()
    code, message = ended(start(*study, *ON_SLURM))
    assert code == 0 and "Waiting for 2 task(s)" in message and "Launching" not in message, message
    assert_equals_the_local_run(start, tmp_path, *study)


def test_a_node_says_that_it_has_no_gpu(start):
    code, message = ended(start(*ON_SLURM, "device=gpu"))
    assert code == 1 and "task 0 (replications 0-49): device=gpu, but" in message, message


def test_a_task_at_its_time_limit_is_named_with_the_setting_to_raise(start):
    limit = ["hydra.launcher.timeout_min=1", "design.n=100000", "replications=1000000"]
    code, message = ended(start(*ON_SLURM[:-1], *limit))
    assert code == 1 and "Raise hydra.launcher.timeout_min" in message, message
