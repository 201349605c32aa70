"""Small designs and estimators, and helpers that several test modules share."""

import dataclasses
import json
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mcsim
from mcsim.engine.single import draw_once, fit_once
from mcsim.store import checkpoints


class Normal(mcsim.Design):
    mu: float = 0.0
    sd: float = 1.0
    n: int = 20

    def check(self):
        if self.sd < 0:
            raise ValueError("sd must not be negative")

    def simulate(self, key):
        return {"x": self.mu + self.sd * jax.random.normal(key, (self.n,))}

    def truth(self):
        return {"mu": self.mu}


class Mean(mcsim.Estimator):
    shrink: float = 1.0

    def fit(self, data, key):
        x = data["x"]
        return mcsim.Estimate({"mu": self.shrink * x.mean()}, {"mu": x.std(ddof=1) / x.size**0.5})


class Jittered(mcsim.Estimator):
    def fit(self, data, key):
        return mcsim.Estimate({"mu": data["x"].mean() + jax.random.normal(key)})


class Fragile(mcsim.Estimator):
    """Fails whenever the first observation is above 1."""

    def fit(self, data, key):
        x = data["x"]
        status = mcsim.Status.of(not_converged=x[0] > 1)
        return mcsim.Estimate({"mu": x.mean()}, status=status, diagnostics={"first": x[0]})


def _pause(value):
    time.sleep(0.002)
    return value


class Slow(mcsim.Estimator):
    """The mean, at 2 ms a fit, so that a test has time to interrupt it."""

    def fit(self, data, key):
        mean = data["x"].mean()
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        waited = jax.pure_callback(
            _pause, shape, 0 * mean.astype(jnp.float32), vmap_method="sequential"
        )
        return mcsim.Estimate({"mu": mean + waited})


class Sabotaged(Normal):
    """Fails in a launcher's worker at n = 30, for as long as the file in SABOTAGE exists."""

    def check(self):
        marker = Path(os.environ["SABOTAGE"])
        if self.n == 30 and marker.exists() and marker.read_text() != str(os.getpid()):
            raise ValueError("sabotaged")


def run(design=None, estimators=None, replications=50, **options):
    return mcsim.run(
        design or Normal(),
        estimators or {"mean": Mean()},
        replications=replications,
        progress=False,
        **options,
    )


def estimator_from(function):
    class Mine(mcsim.Estimator):
        def fit(self, data, key):
            return function(data)

    return Mine()


def on_host(function, x, shape=()):
    """Call a Python function from traced code."""
    result = jax.ShapeDtypeStruct(shape, float)
    return jax.pure_callback(lambda x: function(np.asarray(x)), result, x, vmap_method="sequential")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def as_if_written_by_another_jax(folder, **changes):
    """Its hashes of code, and so its keys, are then other ones."""
    manifest = json.loads((folder / "study.json").read_text())
    manifest["attributes"]["jax_version"] = "0.0.1"
    for series in manifest["series"].values():
        series |= {"design_code": "another", "fit_code": "another", **changes}
    text = json.dumps(manifest)
    for key in manifest["series"]:
        text = text.replace(key, key[::-1])
        for path, part in checkpoints.listed(folder / "checkpoints" / key).items():
            with np.load(path) as file:
                block, machines = checkpoints.read(path, part, file["rows"].shape[1])
            renamed = dataclasses.replace(block, series=key[::-1])
            checkpoints.write(folder / "checkpoints" / key[::-1], renamed, machines)
            path.unlink()
    (folder / "study.json").write_text(text)


def summary_of(design, estimators, replications, **options):
    return mcsim.summarize(run(design, estimators, replications, **options))


def sample_of(design, seed=0):
    return draw_once(design, jax.random.key(seed))


def fit(estimator, data):
    """One fit, to a sample or to its observed part."""
    sample = data if isinstance(data, mcsim.Sample) else mcsim.Sample(data)
    return fit_once(estimator, sample, jax.random.key(0))[""]


def values(result, variable="estimate"):
    return result.variables[variable][1]


def as_frame(panel):
    firm, year = np.indices(panel.output.shape)
    columns = {"firm": firm, "year": 2000 + year} | panel.columns()
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()})[np.ravel(panel.mask)]


def assert_unbiased(summary, slack=0.0):
    """The bias is within 3.5 Monte Carlo errors of zero, plus any allowance for finite samples."""
    assert (summary["n_failed"] == 0).all()
    assert (abs(summary["bias"]) <= 3.5 * summary["bias_mcse"] + slack).all(), summary[
        "bias"
    ].to_series()


def assert_rate(rate, replications, nominal):
    """A share is within 3.5 binomial errors of its nominal value."""
    band = 3.5 * (nominal * (1 - nominal) / replications) ** 0.5
    assert (abs(np.asarray(rate) - nominal) <= band).all(), rate


def assert_same_draws(first, second):
    for name in ("estimate", "std_error", "truth", "status"):
        assert first[name].dims == second[name].dims
        np.testing.assert_allclose(first[name], second[name], rtol=1e-11, atol=1e-13)
