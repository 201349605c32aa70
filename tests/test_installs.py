"""The product as installed elsewhere. These take minutes: `nox -s slow`."""

import os
import shutil
import subprocess
import sys
import time
import venv

import pandas as pd
import pytest

import mcsim
from tests.conftest import ROOT
from tests.toys import assert_same_draws

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_reproduces_and_reports(tmp_path, source):
    def call(program, *arguments):
        subprocess.run(
            [tmp_path / "env" / "bin" / program, *arguments], cwd=tmp_path, check=True, timeout=900
        )

    venv.create(tmp_path / "env", with_pip=True)
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("pip", "wheel", "-q", "--no-deps", ROOT)
        (target,) = tmp_path.glob("mcsim-*.whl")
    call("pip", "install", "-q", target)
    call("mcsim", "reproduce", "bgps/table2", "out=run")
    call("mcsim", "report", "run", "--format", "html", "--output", "report.html")
    slopes = pd.read_csv(tmp_path / "run" / "comparison.csv").query("parameter != 'alpha_0'")
    assert slopes["within_tolerance"].mean() >= 0.9
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("sbatch"), reason="there is no SLURM here")
def test_a_slurm_sweep_with_a_cancelled_task_equals_the_local_one(tmp_path):
    """The temporary folder must be one that the nodes share: pass --basetemp."""
    name = f"mcsim-test-{os.getpid()}"
    study = [
        sys.executable,
        "-m",
        "mcsim",
        "run",
        "-m",
        "experiment=hhs/baseline",
        "design.n=200,400",
        "replications=60",
    ]
    on_slurm = [*study, "out=slurm", "replications_per_task=30", "hydra/launcher=submitit_slurm"]
    on_slurm += [
        f"hydra.launcher.name={name}",
        "hydra.launcher.cpus_per_task=1",
        "hydra.launcher.timeout_min=10",
    ]

    with subprocess.Popen(on_slurm, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as first:
        listing, deadline = (
            ["squeue", "--noheader", "--array", "--name", name, "--format=%i"],
            time.monotonic() + 120,
        )
        while not (
            doomed := [
                job
                for job in subprocess.check_output(listing, text=True).split()
                if job.endswith("_2")
            ]
        ):
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        subprocess.run(["scancel", *doomed], check=True)
        message = first.communicate(timeout=900)[1]
    assert (
        first.returncode == 1
        and "1 of 4 task(s)" in message
        and "task 2 (n=400, replications 0-29)" in message
    )

    second = subprocess.run(on_slurm, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert second.returncode == 0 and "Launching 1 task(s)" in second.stderr
    subprocess.run([*study, "out=local"], cwd=tmp_path, check=True, timeout=900)
    assert_same_draws(mcsim.load(tmp_path / "slurm"), mcsim.load(tmp_path / "local"))
