"""A folder notices an edit wherever the code reaches it, and tells rounding from change."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import mcsim
from tests.python_toys import Average, Gaussian
from tests.toys import Mean, Normal, as_if_written_by_another_jax, run

SCRIPT = """
from tests.python_toys import *
{top}
class Test(Average):
    def fit(self, data, rng):
        {inside}
        return mcsim.Estimate({{"mu": 0.0}}, diagnostics={{"reject": abs(data["x"][0]) > {limit}}})
print(mcsim.run(Gaussian(), Test(), replications=20, out="out")["seconds"].sum().item())
"""


@pytest.mark.processes
@pytest.mark.parametrize(
    ("top", "inside", "limit", "helper"),
    [
        ("", "from helper import limit", "limit()", "def limit(): return {}"),
        ("import importlib", "", "importlib.import_module('helper').L", "L = {}"),
        ("from helper import C", "", "C.limit", "from argparse import *; C = Namespace(limit={})"),
        ("from helper import C", "", "C(0)", "import numpy; C = numpy.poly1d([1, {}])"),
    ],
)
def test_an_edit_that_no_stored_replication_shows_is_computed_again(
    python, tmp_path, top, inside, limit, helper
):
    def outcome(value):
        (tmp_path / "helper.py").write_text(helper.format(value))
        script = SCRIPT.format(top=top, inside=inside, limit=limit)
        return python(script, PYTHONDONTWRITEBYTECODE="1")

    assert outcome(8.0) == outcome(8.0) != outcome(9.0)  # the times of the fits


def residual(xp, x, reverse):
    """Zero but for rounding, of about 1e-10, which depends on the order of the sum."""
    centred = 1e5 * (x - x.mean())
    return xp.cumsum(centred[::-1] if reverse else centred)[-1]


class FromFile(Average):
    """Reads what to do where no hash can see it."""

    def fit(self, data, rng):
        reverse, scale = json.loads(Path(os.environ["HOW"]).read_text())
        x = data["x"]
        diagnostics = {"residual": residual(np, x, reverse), "tiny": scale * x.var()}
        return mcsim.Estimate({"mu": x.mean()}, diagnostics=diagnostics)


@pytest.mark.processes
def test_rounding_in_a_diagnostic_passes_and_a_change_in_a_tiny_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setenv("HOW", str(tmp_path / "how"))

    def study(reverse, scale, **options):
        (tmp_path / "how").write_text(json.dumps([reverse, scale]))
        return run(Gaussian(), {"it": FromFile()}, **options)

    stored = study(False, 1e-15, out=tmp_path / "out")["diagnostics"]
    assert abs(study(True, 1e-15)["diagnostics"] - stored).max() > 1e-11
    assert study(True, 1e-15, out=tmp_path / "out")["diagnostics"].equals(stored)
    changed = study(False, 1.001e-15, out=tmp_path / "out")["diagnostics"]
    np.testing.assert_allclose((changed / stored).sel(diagnostic="tiny"), 1.001)


def test_after_an_upgrade_a_compiled_diagnostic_may_round_differently(tmp_path):
    def study(folder, reverse, shift=0.0):
        class Residual(Mean):
            def fit(self, data, key):
                diagnostics = {"residual": residual(jnp, data["x"], reverse) + shift}
                return mcsim.Estimate({"mu": data["x"].mean()}, diagnostics=diagnostics)

        return run(Normal(), {"it": Residual()}, out=tmp_path / folder)["diagnostics"]

    for folder in "ab":
        stored = study(folder, False)
        as_if_written_by_another_jax(tmp_path / folder, fit_source=None)
    assert (study("a", False, shift=1e-7) - stored > 9e-8).all()
    assert study("b", True).equals(stored)


class Hungry(Average):
    def fit(self, data, rng):
        if data["x"][0] > 1 and Path(os.environ["CROWDED"]).exists():
            raise MemoryError
        return super().fit(data, rng)


@pytest.mark.processes
def test_a_fit_that_once_ran_out_of_memory_is_no_sign_of_an_edit(tmp_path, monkeypatch):
    monkeypatch.setenv("CROWDED", str(tmp_path / "crowded"))
    (tmp_path / "crowded").touch()
    failed = len(mcsim.failures(run(Gaussian(), {"it": Hungry()}, out=tmp_path / "out")))
    (tmp_path / "crowded").unlink()
    extended = run(Gaussian(), {"it": Hungry()}, 60, out=tmp_path / "out")
    assert len(mcsim.failures(extended)) == failed > 0
