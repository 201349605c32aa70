import importlib.util
import logging
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import hypothesis
import pytest

from mcsim.cli import main
from mcsim.engine.dispatch.runner import Runner

ROOT = Path(__file__).parents[1]
needs_r = pytest.mark.skipif(
    not (shutil.which("Rscript") and importlib.util.find_spec("rpy2")),
    reason="needs R on the PATH, and the extra [r]",
)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Compiled programs go to pytest's cache, never to the user's own."""
    os.environ["MCSIM_CACHE_DIR"] = str(config.cache.mkdir("programs"))


@pytest.fixture
def outside_data():
    """Finds a data set that cannot be shipped with the project."""

    def find(name):
        path = ROOT.parent / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not in ../shared/data; see docs/architecture.md")
        return path

    return find


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder. Returns (code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def python(tmp_path):
    """Runs a program in a new process that can import the tests' modules."""

    def run(program, timeout=240, **environment):
        script = tmp_path / "program.py"
        script.write_text(program)
        done = subprocess.run(
            [sys.executable, script],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


MINE = """
design: {_target_: tests.toys.Normal}
estimators:
  mean: {_target_: tests.toys.Mean}
replications: 50
"""


@pytest.fixture
def mine(command, tmp_path):
    """`mcsim run` on a user's own config."""
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "mine.yaml").write_text(MINE)
    return lambda *arguments: command("run", "--config-dir", "conf", "experiment=mine", *arguments)


def is_a_real_fit(fit):
    """False for the stand-in with which samples are drawn again."""
    return type(fit.estimator).__module__ != "mcsim.study.resume.samples"


@pytest.fixture
def computed(monkeypatch):
    """The (estimator, n, replications) of each fit that is computed."""
    log, original = [], Runner.run

    def spy(self, jobs):
        log.extend(
            (fit.name, job.design.n, job.replications)
            for job in jobs
            for fit in job.fits
            if is_a_real_fit(fit)
        )
        return original(self, jobs)

    monkeypatch.setattr(Runner, "run", spy)
    return log


@pytest.fixture
def version_1(tmp_path):
    return Path(shutil.copytree(ROOT / "tests" / "fixtures" / "format_1", tmp_path / "old"))


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_is_heard():
    """A shell starts a background job with SIGINT ignored, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _messages_reach_caplog():
    """The command line takes the log over, for the rest of its process."""
    log = logging.getLogger("mcsim")
    log.handlers, log.propagate = [], True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "estimators":
            item.add_marker(pytest.mark.built_in)
