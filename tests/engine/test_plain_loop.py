"""A study gives what a plain loop over the same classes gives, and leaves the process alone."""

import functools
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.formula.api as smf
from scipy import stats

import mcsim
from tests.conftest import ROOT
from tests.python_toys import Average, Calling, Drawing, Gaussian
from tests.toys import Normal, estimator_from, run


def slope_by_position(data):
    y, x = (data[name] for name in data)
    return mcsim.Estimate({"b": x @ y / (x @ x)})


class Doubled(mcsim.Design):
    def simulate(self, key):
        x = jax.random.normal(key, (9,))
        return {"y": 2 * x, "x": x}


class DoubledFrame(mcsim.PythonDesign):
    def simulate(self, rng):
        x = rng.normal(size=9)
        return pd.DataFrame({"y": 2 * x, "x": x})


@pytest.mark.processes
@pytest.mark.parametrize("design", [Doubled(), DoubledFrame()])
def test_columns_reach_a_fit_in_their_own_order(design, tmp_path):
    both = {"compiled": estimator_from(slope_by_position), "python": Calling(slope_by_position)}
    np.testing.assert_allclose(run(design, both, 5, out=tmp_path)["estimate"], 2)
    for jit in (True, False):
        replayed = mcsim.replay(tmp_path, 0, estimators=both, jit=jit)
        np.testing.assert_allclose(replayed.estimates()["estimate"], 2)


def test_a_setting_keeps_its_order_and_another_order_is_another_design():
    class Weighted(Normal):
        weights: dict = None

        def simulate(self, key):
            return {"x": next(iter(self.weights.values())) + 0 * jax.random.normal(key, (3,))}

    designs = {
        "b": Weighted(weights={"b": 2.0, "a": 1.0}),
        "a": Weighted(weights={"a": 1.0, "b": 2.0}),
    }
    assert run(designs, replications=1)["estimate"].values.ravel().tolist() == [2, 1]


def test_a_bootstrap_keeps_the_order_too():
    x = np.arange(1.0, 9)

    def slope(data):
        return slope_by_position(data).value["b"]

    found = mcsim.numerics.pairs_bootstrap(jax.random.key(0), slope, {"y": 2 * x, "x": x}, draws=5)
    np.testing.assert_allclose(found.draws, 2)


@pytest.mark.processes
def test_a_mask_is_kept_or_refused():
    design = Drawing(function=lambda rng: {"x": np.ma.masked_less(rng.normal(size=50), 0)})
    smallest = Calling(lambda data: mcsim.Estimate({"mu": data["x"].min()}))
    assert (run(design, {"it": smallest}, 5)["estimate"] >= 0).all()
    with pytest.raises(mcsim.DataError, match="masked entries"):
        run(design)


RNG = np.random.default_rng(2024)
KEPT = {}


@functools.cache
def cached_population(size):
    return RNG.lognormal(size=size)


def kept_population(size):
    if size not in KEPT:
        KEPT[size] = RNG.lognormal(size=size)
    return KEPT[size]


@pytest.mark.processes
@pytest.mark.parametrize("population", [cached_population, kept_population])
@pytest.mark.parametrize(("size", "drawn_before"), [(5, True), (6, False)])
def test_a_population_that_is_drawn_once_is_the_same_in_every_worker(
    population, size, drawn_before
):
    if drawn_before:
        population(size)
    design = Drawing(function=lambda rng: {"x": population(size), "noise": rng.normal()})
    estimates = run(design, {"it": Average()}, 300)["estimate"]
    np.testing.assert_array_equal(estimates, population(size).mean())


@functools.cache
def critical_value(count):
    return np.random.normal(size=count).max()


@functools.cache
def seeded_critical_value(count):
    return np.random.default_rng(count).normal(size=count).max()


@pytest.mark.processes
@pytest.mark.parametrize("value_of", [critical_value, seeded_critical_value])
def test_a_cache_that_fills_as_the_study_goes_has_one_value_for_each_key(value_of, recwarn):
    def fit(data):
        count = int((data["x"] > 0).sum())
        return mcsim.Estimate({"mu": value_of(count)}, diagnostics={"count": count})

    draws = run(Gaussian(), {"it": Calling(fit)}, 300)
    counts = draws["diagnostics"].values.ravel().astype(int).tolist()
    assert draws["estimate"].values.ravel().tolist() == list(map(value_of, counts))
    moved = any("critical_value keeps random" in str(each.message) for each in recwarn)
    assert moved == (value_of is critical_value)


@pytest.mark.processes
def test_the_settings_of_libraries_reach_the_workers_and_do_not_outlast_their_run():
    def fit(data):
        as_frames = sklearn.get_config()["transform_output"] == "pandas"
        changed = (
            as_frames,
            np.geterr()["over"] == "raise",
            not pd.get_option("compute.use_numexpr"),
        )
        return mcsim.Estimate({"mu": sum(changed)})

    with (
        sklearn.config_context(transform_output="pandas"),
        np.errstate(over="raise"),
        pd.option_context("compute.use_numexpr", False),
    ):
        assert (run(Gaussian(), {"it": Calling(fit)}, 5)["estimate"] == 3).all()
    assert (run(Gaussian(), {"it": Calling(fit)}, 5)["estimate"] == 0).all()


@pytest.mark.processes
def test_a_function_with_single_dispatch_reaches_a_worker(recwarn):
    size = functools.singledispatch(lambda x: 0)
    size.register(np.ndarray, len)
    method = Calling(lambda data: mcsim.Estimate({"mu": size(data["x"])}))
    assert (run(Gaussian(), {"it": method}, 5)["estimate"] == 20).all() and not recwarn.list


@pytest.mark.processes
def test_a_module_that_a_method_imports_keeps_its_state(tmp_path, monkeypatch):
    (tmp_path / "my_constants.py").write_text("SHIFT = 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    __import__("my_constants").SHIFT = 7.0

    def fit(data):
        import my_constants

        return mcsim.Estimate({"mu": my_constants.SHIFT})

    assert (run(Gaussian(), {"it": Calling(fit)}, 5)["estimate"] == 7).all()


@pytest.mark.processes
def test_an_object_of_a_library_is_itself_in_a_worker():
    class Law(Average):
        law: object = stats.norm

        def fit(self, data, rng):
            return mcsim.Estimate({"mu": float(self.law is stats.norm)})

    assert (run(Gaussian(), {"it": Law()}, 5)["estimate"] == 1).all()


def halved(x):
    return x / 2


class Formula(mcsim.PythonEstimator):
    def fit(self, data, rng):
        return mcsim.Estimate({"b": smf.ols("y ~ halved(np.copy(x))", data).fit().params.iloc[1]})


@pytest.mark.processes
def test_a_formula_finds_the_globals_that_only_it_names():
    np.testing.assert_allclose(run(DoubledFrame(), {"it": Formula()}, 5)["estimate"], 4)


@pytest.mark.processes
def test_runs_from_threads_are_right_and_write_their_folders(python, tmp_path):
    (tmp_path / "model.py").write_text(
        "from tests.python_toys import *\n"
        "MU = 0.0\n"
        "class Shifted(Gaussian):\n"
        "    def simulate(self, rng): return {'x': MU + 1e-9 * rng.normal(size=3)}\n"
    )
    printed = python(
        "import mcsim, model\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "model.MU = 5.0\n"
        "def study(seed):\n"
        "    mcsim.run(model.Shifted(), model.Average(), replications=20, seed=seed,\n"
        "              out=f'out{seed}', progress=False)\n"
        "    means = [mcsim.load(f'out{seed}')['estimate'].mean().item() for _ in range(5)]\n"
        "    return round(min(means), 6)\n"
        "print(set(ThreadPoolExecutor(4).map(study, range(16))))\n"
    )
    assert printed.strip() == "{5.0}"


@pytest.mark.processes
@pytest.mark.skipif(sys.platform != "linux", reason="it sets limits on a process")
@pytest.mark.parametrize(
    ("limit", "leak"),
    [
        ("RLIMIT_AS, (3 * 2**30,) * 2", "np.empty(2_000_000)"),
        ("RLIMIT_NOFILE, (99, 99)", "open(__file__)"),
    ],
)
def test_a_leaking_fit_gets_a_fresh_worker(python, limit, leak):
    printed = python(
        f"import resource; resource.setrlimit(resource.{limit})\n"
        "from tests.python_toys import *\n"
        "KEPT = []\n"
        "class Leaky(Average):\n"
        "    def fit(self, data, rng):\n"
        f"        KEPT.append({leak})\n"
        "        return super().fit(data, rng)\n"
        "print(len(mcsim.failures(mcsim.run(Gaussian(), Leaky(), replications=500))))\n",
        MCSIM_CORES="2",
    )
    assert printed.strip() == "0"


INTERRUPTED = """
import os, signal, sys, time, jax, mcsim
from tests.toys import Normal
signal.signal(signal.SIGINT, signal.default_int_handler)
class Slow(mcsim.Estimator):
    def fit(self, data, key):
        jax.debug.callback(lambda x: (os.kill(os.getpid(), signal.SIGINT), time.sleep(2))[0], data)
        return mcsim.Estimate({"mu": data["x"].mean()})
log = open("log", "w")
log.write("started")
try:
    mcsim.run(Normal(), Slow(), replications=1, batch_size=1)
except KeyboardInterrupt:
    sys.exit(3)
"""


@pytest.mark.processes
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_a_script_that_catches_ctrl_c_keeps_its_exit_code_and_its_open_file(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", INTERRUPTED]
    assert subprocess.run(command, cwd=tmp_path, env=environment, timeout=120).returncode == 3
    assert (tmp_path / "log").read_text() == "started"


@pytest.mark.processes
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_child_that_a_fit_forks_does_not_go_on_as_a_worker():
    def fit(data):
        if (child := os.fork()) == 0:
            sys.exit(4)
        return mcsim.Estimate({"mu": os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])})

    with warnings.catch_warnings(action="ignore"):  # of a fork beside threads
        assert (run(Gaussian(), {"it": Calling(fit)}, 5)["estimate"] == 4).all()


@pytest.mark.processes
def test_a_warning_with_bytes_that_are_no_text_is_stored(tmp_path):
    def fit(data):
        warnings.warn("cannot open caf\udce9.csv", stacklevel=1)
        return mcsim.Estimate({"mu": 0.0})

    with pytest.warns(UserWarning, match="cannot open caf"):
        run(Gaussian(), {"it": Calling(fit)}, 5, out=tmp_path)
    assert r"caf\udce9.csv" in mcsim.load(tmp_path).attrs["warnings"]


def test_cells_that_share_a_large_array_get_its_values():
    class Census(Normal):
        people: np.ndarray = None

        def simulate(self, key):
            return {"x": self.mu + self.people[-3:] + 0 * jax.random.normal(key)}

    draws = run(Census(people=np.arange(300_000.0)), replications=2, sweep={"mu": [0, 1, 2]})
    assert draws["estimate"].mean("replication").values.ravel().tolist() == [299_998, 299_999, 3e5]
