"""Designs and estimators in plain Python get all that compiled ones get."""

import functools
import random
import runpy
import sys
import threading
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Ridge

import mcsim
from mcsim.engine import record
from mcsim.engine.compiled.cpu import xla_options
from mcsim.engine.python.plain_rows import plain_row
from tests import python_toys
from tests.conftest import ROOT
from tests.python_toys import Average, Calling, Drawing, Gaussian, Unlucky
from tests.toys import Mean, Normal, as_frame, assert_rate, assert_same_draws, run, sample_of

NOISY = {"a": Average(1.0), "b": Average(1.0)}
SHARED = np.random.default_rng(0)
FROZEN_LAW = stats.norm(0, 1)


@pytest.mark.processes
def test_a_python_study_covers_as_it_should_and_compiles_nothing(monkeypatch):
    monkeypatch.setattr(xla_options, "compile_with", lambda *_: pytest.fail("it compiled"))
    draws = run(Gaussian(), {"a": Average()}, 3000, sweep={"n": [5], "mu": [0, 1]})
    summary = mcsim.summarize(draws)
    assert_rate(summary["coverage"], 3000, 2 * stats.t.cdf(1.959964, 4) - 1)
    np.testing.assert_allclose(draws["estimate"].diff("mu"), 1)
    assert ((summary["mean_seconds"] > 0) & (summary["mean_seconds"] < 1)).all()
    assert ("mean_seconds",) in mcsim.report.table(draws, "mean_seconds").columns


@pytest.mark.processes
def test_the_draws_are_those_of_the_documented_generator():
    draws = run(Gaussian(), {"a": Average()}, 3, seed=7)
    rng = np.random.default_rng(np.random.SeedSequence(7, spawn_key=(0, 2, 0)))
    assert draws["estimate"].values.ravel()[2] == rng.normal(size=20).mean()


@pytest.mark.processes
def test_draws_depend_on_neither_workers_nor_top_ups_nor_neighbours(tmp_path, monkeypatch):
    whole = run(Gaussian(), NOISY, 60, sweep={"mu": [0.0, 1.0]})
    assert len(np.unique(whole["estimate"])) == 240
    monkeypatch.setenv("MCSIM_CORES", "1")
    run(Gaussian(), {"b": NOISY["b"]}, 25, sweep={"mu": [1.0]}, out=tmp_path)
    topped_up = run(Gaussian(), NOISY, 60, sweep={"mu": [0.0, 1.0]}, out=tmp_path)
    assert_same_draws(topped_up, whole)
    xr.testing.assert_identical(mcsim.load(tmp_path), topped_up)
    apart = run(Gaussian(), NOISY, 5, sweep={"mu": [0.0, 1.0]}, common_random_numbers=False)
    assert not np.isclose(apart["estimate"].diff("mu"), 1).any()


@pytest.mark.processes
@pytest.mark.parametrize(
    "draw",
    [np.random.normal, lambda: random.gauss(0, 1), lambda: SHARED.normal(), FROZEN_LAW.rvs],
    ids=["numpy", "random", "module", "scipy"],
)
def test_other_generators_are_seeded_for_each_replication_too(draw, tmp_path):
    design = Drawing(function=lambda rng: {"x": [draw(), draw()]})
    run(design, {"a": Average()}, 7, out=tmp_path)
    draws = run(design, {"a": Average()}, 200, out=tmp_path)
    assert len(np.unique(draws["estimate"])) == 200 and "warnings" not in draws.attrs
    before = np.random.get_state()[1].copy(), SHARED.bit_generator.state
    replay = mcsim.replay(tmp_path, 150, design=design)
    assert replay.fits["a"].named("estimate")["mu"] == draws["estimate"].values.ravel()[150]
    np.testing.assert_equal((np.random.get_state()[1], SHARED.bit_generator.state), before)


WALK = np.zeros(3)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: np.random.default_rng(0).normal(size=9), "has the same sample"),
        (lambda rng: np.random.seed(1) or np.random.normal(size=9), "has the same sample"),
        (lambda rng: np.random.default_rng().normal(size=9), "two samples for one seed"),
        (lambda rng: np.add(WALK, rng.normal(size=3), out=WALK), "two samples for one seed"),
    ],
)
def test_samples_that_never_change_or_cannot_be_repeated_are_named(draw, message):
    with pytest.warns(UserWarning, match=message):
        run(Drawing(function=lambda rng: {"x": draw(rng)}), {"a": Average()}, 5)


@pytest.mark.processes
def test_a_fit_that_cannot_be_repeated_is_named():
    unseeded = Calling(lambda data: mcsim.Estimate({"mu": np.random.default_rng().normal()}))
    with pytest.warns(UserWarning, match="two results for one sample"):
        run(Gaussian(), {"it": unseeded}, 5)


@pytest.mark.processes
def test_a_setting_that_is_changed_in_place_does_not_reach_the_next_replication():
    class InPlace(Gaussian):
        start: np.ndarray = np.zeros(20)

        def simulate(self, rng):
            self.start[:] += rng.normal(size=20) * cached_one()
            return {"x": self.start}

    @functools.cache
    def cached_one():
        return 1

    with warnings.catch_warnings(action="error"):
        draws = run(InPlace(), {"a": Average()})
    assert_same_draws(draws, run(Gaussian(), {"a": Average()}))


class Learner(mcsim.PythonEstimator):
    model: object

    def fit(self, data, rng):
        return mcsim.Estimate({"mu": self.model.fit(np.ones((20, 1)), data["x"]).coef_[0]})


@pytest.mark.processes
def test_models_are_settings_that_can_be_swept_recorded_and_replayed(tmp_path):
    models = [Ridge(alpha, fit_intercept=False) for alpha in (20, 60)]
    draws = run(Gaussian(), {"it": Learner(None)}, 4, sweep={"model": models}, out=tmp_path)
    label = "Ridge(alpha=60, fit_intercept=False)"
    mean = run(Gaussian(), {"it": Average()}, 4)["estimate"]
    np.testing.assert_allclose(draws["estimate"].sel(model=label), mean / 4)
    replay = mcsim.replay(tmp_path, 3, cell={"model": label})
    assert replay.fits["it"].named("estimate")["mu"] == pytest.approx(mean.values.ravel()[3] / 4)


@pytest.mark.processes
def test_a_masked_value_is_not_a_zero():
    masked = Calling(lambda data: mcsim.Estimate({"mu": np.ma.masked_all(2).mean()}))
    assert (run(Gaussian(), {"it": masked}, 2)["status"] == mcsim.Status.NOT_FINITE).all()


@pytest.mark.processes
def test_frames_series_and_sizes_and_names_that_vary(tmp_path):
    def simulate(rng):
        size = rng.integers(2, 6)
        return pd.DataFrame(
            {"group": rng.choice(["mu", "b", "c"], size), "x": rng.normal(size=size)}
        )

    def by_group(frame):
        means = frame.groupby("group")["x"].mean()
        limits = pd.DataFrame({0: means - 1, 1: means + 1})
        return mcsim.Estimate(means, 0 * means + 1, interval=limits)

    study = {"design": Drawing(function=simulate), "estimators": {"it": Calling(by_group)}}
    run(**study, replications=3, out=tmp_path)
    draws = run(**study, replications=40, out=tmp_path).squeeze()
    for replication in (0, 17, 39):
        frame = mcsim.replay(tmp_path, replication, **study).sample_frame()
        stored = draws.isel(replication=replication)
        assert stored["estimate"].to_series().dropna().to_dict() == by_group(frame).value.to_dict()
        xr.testing.assert_allclose(stored["upper"], stored["estimate"] + 1)


@pytest.mark.processes
def test_an_estimator_that_changes_its_sample_touches_no_other():
    def spoil(data):
        data["x"] += 100
        return mcsim.Estimate({"mu": 0.0})

    for design in (Gaussian(), Normal()):
        draws = run(design, {"spoiler": Calling(spoil), "a": Average()}, 5)
        assert_same_draws(draws.sel(estimator=["a"]), run(design, {"a": Average()}, 5))


@pytest.mark.processes
@pytest.mark.parametrize("design", [Gaussian(), Normal()], ids=["python", "compiled"])
def test_python_and_compiled_estimators_get_the_same_samples_and_scores(design, tmp_path):
    class First(mcsim.Scorer):
        def reference(self, design, key):
            return design.simulate(key)["x"][0]

        def score(self, estimate, sample, reference):
            return {"x": {"first": sample.observed["x"][0], "reference": reference}}

    study = {"design": design, "sweep": {"mu": [0.0, 2.0]}, "scorer": First(), "out": tmp_path}
    run(**study, estimators={"compiled": Mean()}, replications=10)
    draws = run(**study, estimators={"compiled": Mean(), "python": Average()}, replications=30)
    compiled, python = (draws.sel(estimator=name, drop=True) for name in ("compiled", "python"))
    assert_same_draws(compiled, python)
    xr.testing.assert_allclose(compiled["scores"], python["scores"], rtol=1e-13)
    assert draws["scores"].notnull().all()


@pytest.mark.processes
def test_a_numpy_panel_goes_into_a_built_in_estimator():
    def simulate(rng):
        labor, noise = rng.normal(size=(2, 30, 3))
        return mcsim.Panel(0.6 * labor + noise, free={"l": labor})

    def least_squares(panel):
        assert type(panel.output) is type(panel.mask) is np.ndarray
        return mcsim.Estimate(
            {"beta_l": np.polyfit(panel.free["l"].ravel(), panel.output.ravel(), 1)[0]}
        )

    class Firms(Drawing):
        def truth(self):
            return {"beta_l": 0.6}

    methods = {"ols": mcsim.estimators.Ols(), "numpy": Calling(least_squares)}
    slopes = run(Firms(function=simulate), methods, 10)["estimate"].sel(parameter="beta_l")
    np.testing.assert_allclose(*slopes, rtol=1e-10)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng: {"x": rng.normal(size=rng.integers(2, 99))}, "all samples need one shape"),
        (lambda rng: pd.DataFrame({"x": rng.normal(size=2), "id": "a"}), "the column 'id'"),
    ],
)
def test_samples_that_a_compiled_estimator_cannot_take_are_refused(simulate, message):
    with pytest.raises(mcsim.DataError, match=message):
        run(Drawing(function=simulate))


@pytest.mark.processes
def test_a_worker_sees_the_module_as_it_is_now_and_a_folder_notices(tmp_path, monkeypatch):
    unlucky = {"it": Unlucky(mishap="warn")}
    monkeypatch.setitem(python_toys.MISHAPS, "warn", lambda: None)
    assert "warned" not in run(Gaussian(), unlucky, out=tmp_path)
    monkeypatch.setitem(python_toys.MISHAPS, "warn", lambda: 1 / 0)
    assert len(mcsim.failures(run(Gaussian(), unlucky, out=tmp_path))) > 0


@pytest.mark.processes
def test_a_module_that_a_fit_imports_is_read_again_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    reader = {"it": Calling(lambda data: mcsim.Estimate({"mu": __import__("edited").VALUE}))}
    for value in (1, 22):
        (tmp_path / "edited.py").write_text(f"VALUE = {value}")
        assert (run(Gaussian(), reader, 9)["estimate"] == value).all()


@pytest.mark.processes
def test_an_equinox_module_of_a_script_arrives_with_its_fields():
    class Shift(eqx.Module):
        amount: float = 0.0
        name: str = eqx.field(default="a", static=True)

    shift = Shift(5.0)

    def fit(data):
        (amount,) = jax.tree.leaves(shift)
        return mcsim.Estimate({"mu": amount + Shift(1.0).amount})

    assert (run(Gaussian(), {"it": Calling(fit)}, 2)["estimate"] == 6).all()


@pytest.mark.processes
def test_code_that_cannot_be_pickled_runs_here_with_a_warning():
    lock = threading.Lock()
    locked = Calling(lambda data: lock.locked() or Average().fit(data, np.random))
    with pytest.warns(UserWarning, match="cannot be sent to a worker.*lock"):
        draws = run(Gaussian(), {"a": locked})
    assert_same_draws(draws, run(Gaussian(), {"a": Average()}))


@pytest.mark.processes
def test_precision_sets_and_oracles():
    class Oracle(mcsim.PythonEstimator):
        oracle = True

        def fit(self, data, rng):
            z = data.latent["z"]
            region = mcsim.ConfidenceSet("set", ["mu"], lambda p: abs(z - p[0]) < 1, {"mu": [0, 9]})
            return mcsim.Estimate({"mu": z}, confidence_set=region, status=mcsim.Status.of())

    design = Drawing(function=lambda rng: mcsim.Sample(None, {"z": rng.normal()}))
    draws = run(design, {"it": Oracle()}, 9000, until=mcsim.Precision("bias", 0.05)).squeeze()
    assert 300 <= draws.sizes["replication"] <= 675
    inside = abs(draws["estimate"].sel(parameter="mu")) < 1
    np.testing.assert_array_equal(draws["covered"].sel(parameter="set"), inside)
    np.testing.assert_array_equal(draws["rejected"].sel(grid_mu=0), ~inside)


def test_python_settings_are_checked_inherited_and_frozen():
    class Mine(Gaussian):
        mu = 5
        weights: np.ndarray = np.ones(2)

        def __post_init__(self):
            self.total = self.weights.sum() * self.n

    assert (Mine().mu, Mine(n=1e1).total, Mine()._replace({"n": 3}).total) == (5.0, 20, 6)
    with pytest.raises(mcsim.SettingError, match="whole number"):
        Mine(n=1.5)
    with pytest.raises(AttributeError, match="would affect the next"):
        Mine().n = 3


def test_an_untraceable_method_is_offered_the_python_classes():
    class Sorted(mcsim.Estimator):
        def fit(self, data, key):
            return np.median(data["x"])

    with pytest.raises(mcsim.TraceError, match=r"(?s)np\.median.*mcsim\.PythonEstimator"):
        run(None, {"it": Sorted()})


YAML = """
design: {_target_: tests.python_toys.Gaussian}
estimators: {it: {_target_: tests.python_toys.Unlucky}}
replications: 50
table: {measures: [bias, mean_seconds], select: {parameter: mu}}
"""


@pytest.mark.processes
@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=joblib", "replications_per_task=30"]])
def test_the_command_line_sweeps_launches_and_replays(command, tmp_path, launcher):
    (tmp_path / "mine.yaml").write_text(YAML)
    code, out, _ = command(
        "run", "-m", "experiment=mine.yaml", "n=5,9", "timeout=30", "out=run", *launcher
    )
    assert code == 0 and "mean_seconds" in out and "raised (" in out
    draws = mcsim.load(tmp_path / "run")
    assert_same_draws(draws, run(Gaussian(), {"it": Unlucky()}, sweep={"n": [5, 9]}))
    assert "ZeroDivisionError" in command("replay", "run", "--failed")[1]
    failed = mcsim.failures(draws)["replication"][0]
    code, _, err = command("replay", "run", "n=5", "--replication", failed)
    assert code == 1 and "MISHAPS[self.mishap]()" in err


class Waiting(Gaussian):
    timeout: float = 1.0


@pytest.mark.processes
def test_a_setting_named_like_a_key_is_set_by_its_path(mine, tmp_path):
    assert mine(f"design._target_={__name__}.Waiting", "design.timeout=-3", "out=run")[0] == 0
    assert '"timeout": -3.0' in (tmp_path / "run" / "study.json").read_text()


class Slope(mcsim.PythonEstimator):
    def fit(self, data, rng):
        frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
        return mcsim.Estimate({"beta_l": np.polyfit(frame["l"], frame["output"], 1)[0]})


def test_a_python_estimator_fits_real_data_with_roles_or_as_it_is(command, tmp_path):
    frame = as_frame(sample_of(mcsim.designs.Nonseparable(n=20)).observed).assign(name="a")
    expected = np.polyfit(frame["l"], frame["output"], 1)[0]
    with_roles = mcsim.fit(frame, Slope(), id="firm", time="year", output="output", free="l")
    assert with_roles.estimate == {"l": pytest.approx(expected)}
    frame.to_csv(tmp_path / "firms.csv", index=False)
    assert f"{expected:.6f}" in command("fit", "firms.csv", "--estimator", f"{__name__}.Slope")[1]
    assert "column of output" in command("fit", "firms.csv", "--estimator", "ols")[2]


@pytest.mark.processes
def test_double_machine_learning_removes_the_bias_of_linear_controls(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["double_ml.py", "8"])
    draws = runpy.run_path(str(ROOT / "examples" / "double_ml.py"), run_name="__main__")["draws"]
    summary = mcsim.summarize(draws).squeeze()
    ols, forests = summary["bias"] / summary["bias_mcse"]
    assert ols > 10 and abs(forests) < 3.5


@given(st.lists(st.lists(st.sampled_from("abc"), unique=True), min_size=4, max_size=4))
def test_the_shortcut_for_plain_floats_gives_the_same_row(names):
    numbers = iter(np.linspace(0.1, 0.9, 20))
    names[1] = [name for name in names[1] if name in names[0]]
    value, errors, tests, diagnostics = ({name: next(numbers) for name in own} for own in names)
    estimate = mcsim.Estimate(value, errors, p_value=tests, diagnostics=diagnostics)
    truth = {"c": 3.0, "z": 1.0, "a": 2.0}
    row = record.to_row(np, record.variables_of(np, estimate, truth), True, {})[1]
    assert plain_row(estimate, truth)[1] == row.tolist()
    assert plain_row(mcsim.Estimate({"a": np.nan}), truth) is None
