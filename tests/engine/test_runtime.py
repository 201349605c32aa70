"""What importing mcsim and running a study do to the process, and what they leave alone."""

import jax
import numpy as np
import pytest

from mcsim import _runtime
from mcsim.engine.compiled import compiling
from mcsim.engine.compiled.cpu import xla_options
from mcsim.engine.dispatch import payloads


@pytest.mark.processes
def test_mcsim_turns_float64_on_and_touches_nothing_else(python, tmp_path):
    script = """
import os
before = dict(os.environ)
import mcsim
import jax, jax.numpy as jnp
assert jnp.zeros(1).dtype == "float64" and jax.device_count() == 1
from tests.toys import run
run(compile=True)
assert dict(os.environ) == before and not jax.config.jax_compilation_cache_dir
"""
    python(script, MCSIM_CACHE_DIR=str(tmp_path / "cache"), MCSIM_CORES="1")
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


def test_slurm_limits_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert _runtime.allotted_cores() == 1


def test_a_program_comes_from_the_disk_unless_it_is_damaged(tmp_path, monkeypatch):
    def solve(scale):
        function = lambda x: {"y": scale * jax.numpy.linalg.inv(x)}  # noqa: E731
        return compiling.compile_for(jax.devices()[0], function, np.eye(2))(2 * np.eye(2))["y"][
            0, 0
        ]

    monkeypatch.setenv("MCSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_SECONDS_WORTH_KEEPING", 0)
    assert solve(2.0) == 1
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:-9])
    assert (solve(2.0), solve(4.0)) == (1, 2)
    monkeypatch.setattr(xla_options, "compile_with", lambda *_: pytest.fail("it compiled"))
    assert (solve(2.0), solve(4.0)) == (1, 2)


@pytest.mark.processes
def test_output_survives_a_console_that_is_not_utf_8(python):
    script = """
import sys
from mcsim.cli import main
from tests.toys import *
wild = estimator_from(lambda data: mcsim.Estimate({"mu": 1 / data["x"][0] ** 3}))
print(mcsim.report.table(run(None, {"\\u03b2": wild}, 200, out="run")))
assert main(["report", "run"]) == 0
print("CSV", flush=True)
assert main(["report", "run", "--tidy", "summary"]) == 0
"""
    text, data = python(script, PYTHONIOENCODING="ascii").split("CSV")
    assert text.isascii() and text.count(r"\u2020 A few replications") == 2
    assert "\N{GREEK SMALL LETTER BETA}" in data


def test_programs_are_closed_before_memory_mappings_run_out_and_open_again(monkeypatch):
    monkeypatch.setattr(payloads, "_mappings_are_scarce", lambda: len(payloads._open_programs) > 1)
    programs = [
        compiling.compile_for(jax.devices()[0], lambda x, by=by: x * by + 0.5, np.ones(3))
        for by in range(4)
    ]
    assert [each.payload._value is None for each in programs] == [True, True, False, False]
    assert [each(np.ones(3))[0] for each in programs] == [0.5, 1.5, 2.5, 3.5]
