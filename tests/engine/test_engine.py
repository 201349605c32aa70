from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import Status
from mcsim.engine.compiled import program
from tests.toys import (
    Fragile,
    Jittered,
    Mean,
    Normal,
    assert_rate,
    assert_same_draws,
    estimator_from,
    on_host,
    run,
)

BOTH = {"mean": Mean(), "jittered": Jittered()}


def test_coverage_of_a_normal_mean_is_that_of_the_t_distribution():
    draws = run(replications=10_000, sweep={"n": [10, 100], "mu": [0.0, 1.0]})
    assert draws["estimate"].dims == ("n", "mu", "estimator", "parameter", "replication")
    assert draws["estimate"].dtype == np.float64
    for n in (10, 100):
        assert_rate(
            mcsim.summarize(draws)["coverage"].sel(n=n),
            10_000,
            2 * stats.t.cdf(1.959964, n - 1) - 1,
        )


@pytest.mark.parametrize("batch_size", [1, 7])
def test_draws_do_not_depend_on_the_batch_size(batch_size):
    assert_same_draws(
        run(None, BOTH, 101, batch_size=batch_size, compile=True), run(None, BOTH, 101)
    )


@pytest.mark.processes
def test_the_sharded_program_of_several_gpus_gives_the_same_draws(python, tmp_path):
    script = """
from mcsim.study import computing
from tests.toys import *
computing.devices_to_use = lambda _: jax.devices()
for _ in "ab":  # the second time from the disk
    mcsim.engine.compiled.compiling._compiled.clear()
    both = {'mean': Mean(), 'jittered': Jittered()}
    run(None, both, 101, out='run', overwrite=True, compile=True)
"""
    python(script, XLA_FLAGS="--xla_force_host_platform_device_count=3")
    elsewhere = mcsim.load(tmp_path / "run")
    assert elsewhere.attrs["device"] == "3 x cpu"
    assert_same_draws(elsewhere, run(None, BOTH, 101))


def test_draws_do_not_depend_on_other_estimators_cells_or_replications():
    wide = run(None, BOTH, 101, sweep={"mu": [3.0, 0.0]})
    alone = run(None, {"jittered": Jittered()}, 40)
    assert_same_draws(wide.sel(mu=0.0, estimator=["jittered"], replication=slice(39)), alone)


def test_replications_seeds_and_estimators_have_streams_of_their_own():
    draws = [
        run(None, {"a": Jittered(), "b": Jittered()}, 500, seed=seed)["estimate"]
        for seed in (0, 1, 2**40)
    ]
    assert len(np.unique(draws)) == 3 * 2 * 500


@pytest.mark.parametrize("common", [True, False])
def test_cells_share_random_numbers_unless_told_not_to(common):
    draws = run(sweep={"mu": [0.0, 1.0]}, common_random_numbers=common)
    errors = (draws["estimate"] - draws["truth"]).values
    assert np.allclose(errors[0], errors[1]) == common


def test_a_sweep_over_floats_traces_and_compiles_once(monkeypatch):
    calls = []

    class Counted(Normal):
        def simulate(self, key):
            calls.append("simulate")
            return {"x": super().simulate(key)["x"] + 0.123}

    class CountedMean(Mean):
        def fit(self, data, key):
            calls.append("fit")
            return super().fit(data, key)

    original = program.compile_for
    monkeypatch.setattr(
        program, "compile_for", lambda *a, **k: calls.append("compile") or original(*a, **k)
    )
    sweep = {"mu": [0, 1, 2.5], "shrink": [1, 0.5]}
    draws = run(Counted(), {"m": CountedMean()}, sweep=sweep, compile=True)
    assert calls == ["simulate", "fit", "compile"]
    np.testing.assert_allclose(
        draws["estimate"].sel(shrink=0.5), draws["estimate"].sel(shrink=1) / 2
    )


def test_a_changed_global_is_not_served_from_a_stale_program():
    shift = [0.0]
    estimator = estimator_from(lambda data: mcsim.Estimate({"mu": data["x"].mean() + shift[0]}))
    before = run(None, {"m": estimator})["estimate"]
    shift[0] = 5.0
    np.testing.assert_allclose(run(None, {"m": estimator})["estimate"], before + 5)


@pytest.mark.processes
def test_independent_batched_lapack_calls_do_not_deadlock(python):
    script = """
import jax, jax.numpy as jnp, mcsim

class Matrices(mcsim.Design):
    def simulate(self, key):
        return jax.random.normal(key, (2, 24, 24))

class Inverses(mcsim.Estimator):
    def fit(self, x, key):
        total = jnp.linalg.inv(x[0]).sum() + jnp.linalg.inv(x[1] @ x[1]).sum()
        return mcsim.Estimate({"a": total + jnp.linalg.eigh(x[0])[0].sum()})

draws = mcsim.run(Matrices(), Inverses(), replications=12_000, batch_size=1000)
print(int((draws["status"] == 0).sum()))
"""
    assert python(script, timeout=120).strip() == "12000"


def test_a_failure_is_data_and_touches_no_other_estimator():
    draws = run(None, {"fragile": Fragile(), "mean": Mean()}, 300)
    fragile = draws.sel(estimator="fragile").squeeze()
    failed = (fragile["diagnostics"] > 1).values
    assert 0 < failed.sum() < 300
    np.testing.assert_array_equal(fragile["status"], failed * Status.NOT_CONVERGED)
    np.testing.assert_array_equal(np.isnan(fragile["estimate"]), failed)
    assert_same_draws(draws.sel(estimator=["mean"]), run(replications=300))
    assert mcsim.failures(draws)["replication"].tolist() == np.flatnonzero(failed).tolist()


def test_an_estimate_that_is_not_finite_gets_that_status():
    draws = run(
        None, {"log": estimator_from(lambda data: mcsim.Estimate({"mu": jnp.log(data["x"][0])}))}
    )
    assert set(np.unique(draws["status"])) == {Status.OK, Status.NOT_FINITE}


class WithSecret(mcsim.Design):
    def simulate(self, key):
        secret = jax.random.normal(key)
        return mcsim.Sample({"x": jnp.ones(2)}, {"secret": secret}, truth={"mu": secret})


def test_only_an_oracle_sees_the_latent_part_and_none_sees_the_truth():
    seen = {}

    class Oracle(mcsim.Estimator):
        oracle = True

        def fit(self, data, key):
            seen["oracle"] = list(data.latent), list(data.truth)
            return mcsim.Estimate({"mu": data.latent["secret"]})

    plain = estimator_from(
        lambda data: seen.update(plain=list(data)) or mcsim.Estimate({"mu": 0.0})
    )
    rmse = mcsim.summarize(run(WithSecret(), {"oracle": Oracle(), "plain": plain}))["rmse"]
    assert seen == {"oracle": (["secret"], []), "plain": ["x"]}
    assert rmse.sel(estimator="oracle") == 0 < rmse.sel(estimator="plain")


def test_a_users_confidence_set_is_judged_between_grid_points_and_when_empty():
    def interval(data):
        def accepts(point):
            return (jnp.abs(data["x"].mean() - point[0]) * 20**0.5 < 1.645) & (
                data["x"][0] - data["x"][1] < 0
            )

        return mcsim.Estimate(
            {},
            confidence_set=mcsim.ConfidenceSet("set", ["mu"], accepts, {"mu": [-0.2, 0.0, 0.2, 9]}),
        )

    summary = mcsim.summarize(
        run(Normal(mu=0.1), {"set": estimator_from(interval)}, 4000)
    ).squeeze()
    assert (summary["n_interval"] == 4000).all()
    assert_rate(summary["coverage"].sel(parameter="set"), 4000, 0.9 / 2)
    assert summary["rejection_surface"].sel(grid_mu=9) == 1


def test_a_users_scorer_sees_the_latent_part_and_its_reference():
    class Gap(mcsim.Scorer):
        def reference(self, design, key):
            return design.simulate(key).latent["secret"]

        def score(self, estimate, sample, reference):
            return {"secret": {"own": sample.latent["secret"], "reference": reference}}

    draws = run(WithSecret(), scorer=Gap()).squeeze()
    np.testing.assert_array_equal(draws["scores"].sel(score="own"), draws["truth"])
    (reference,) = np.unique(draws["scores"].sel(score="reference"))
    assert reference not in draws["truth"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda data: 1 if data["x"][0] > 0 else 0,
            r"Mine.fit cannot be traced by JAX at .*test_engine.py(.|\n)*jnp.where",
        ),
        (lambda data: np.median(data["x"]), "Use jax.numpy"),
        (lambda data: data["x"][data["x"] > 0], "weight it"),
        (lambda data: float(data["x"][0]), "Avoid float"),
        (lambda data: data["y"], "KeyError: 'y'"),
        (lambda data: {"mu": 0.0}, "Mine.fit: it must return a mcsim.Estimate, not a dict"),
        (lambda data: mcsim.Estimate({"mu": 1.0}, {"mu": data["x"]}), r"has shape \(20,\)"),
        (lambda data: mcsim.Estimate({"mu": 0.0}, {"nu": 1.0}), "standard error for 'nu'"),
        (lambda data: mcsim.Estimate({"mu": 0.0}, status=data["x"][0] > 0), "Status.of"),
    ],
)
def test_code_that_cannot_be_traced_is_named_with_the_reason(function, message):
    with pytest.raises(mcsim.TraceError, match=message):
        run(None, {"mine": estimator_from(function)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications must be at least 1"),
        ({"replications": 2**31, "sweep": {"mu": list(range(100))}}, "the draws need"),
        ({"seed": -1}, "seed must be from 0"),
        ({"sweep": {"n": [10, 10**12]}}, "n=1000000000000 needs at least"),
        ({"sweep": {"sd": [1, -1]}}, "sd must not be negative"),
        ({"sweep": {"shrnk": [1]}}, "Did you mean shrink"),
        ({"sweep": {"n": []}}, "no values for n"),
        ({"design": Normal}, r"Pass an instance: Normal\(\)"),
        ({"estimators": {"lp": mcsim.estimators.LevinsohnPetrin()}}, "needs a mcsim.Panel"),
        (
            {
                "design": mcsim.designs.Nonseparable(),
                "estimators": {"op": mcsim.estimators.OlleyPakes()},
            },
            "role 'investment'",
        ),
        ({"until": mcsim.Precision("bias", 0.1, "nu")}, "Unknown parameter 'nu'"),
    ],
)
def test_mistakes_are_refused_before_anything_compiles(monkeypatch, options, message):
    monkeypatch.setattr(program, "compile_job", lambda *_: pytest.fail("it compiled"))
    with pytest.raises(mcsim.McsimError, match=message):
        run(**options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_asking_for_an_absent_gpu_is_an_error():
    with pytest.raises(mcsim.SettingError, match="device=gpu, but JAX finds no such device"):
        run(device="gpu")


@pytest.mark.parametrize(
    "failure", ["RESOURCE_EXHAUSTED: Out of memory", "INTERNAL: cuSolver internal error"]
)
def test_the_batch_backs_off_when_it_is_too_large_for_a_device(monkeypatch, failure):
    expected, tried, original = run(), [], program.Program.rows

    def rows(self, *arguments):
        tried.append(self.batch)
        if self.batch > 2:
            raise jax.errors.JaxRuntimeError(failure)
        return original(self, *arguments)

    monkeypatch.setattr(program.Program, "rows", rows)
    assert_same_draws(run(batch_size=10, compile=True), expected)
    assert tried[:3] == [10, 5, 2]


def test_sweeps_zip_name_variants_and_rename_clashes():
    draws = run(sweep={"n,sd": [(20, 1.0), (10, 2.0)], "case": {"plain": {}, "shifted": {"mu": 4}}})
    assert draws["status"].dims == ("n_design_sd", "case", "estimator", "replication")
    assert (draws["truth"].sel(n=10, design_sd=2.0, case="shifted") == 4).all()
    assert mcsim.summarize(draws)["n_run"].sum() == 4 * 50


def test_a_list_of_grids_takes_the_base_value_of_an_axis_that_one_lacks():
    draws = run(sweep=[{"mu": [0, 1]}, {"n": [1e1, 10]}])
    assert mcsim.summarize(draws)["n_run"].squeeze().to_pandas().to_dict() == {
        20: {0: 50, 1: 50},
        10: {0: 50, 1: 0},
    }


def test_each_cell_stops_at_its_own_precision_or_at_the_cap(caplog):
    until = mcsim.Precision("bias", 0.01)
    draws = run(replications=3000, sweep={"sd": [0.1, 1.0, 50.0]}, until=until)
    summary = mcsim.summarize(draws).squeeze()
    counts = summary["n_run"].values
    assert counts[0] == 200 and 450 <= counts[1] <= 750 and counts[2] == 3000
    assert (summary["bias_mcse"] <= 0.01).values.tolist() == [True, True, False]
    assert "reached the cap" in caplog.text
    assert_same_draws(draws.sel(design_sd=1.0, replication=slice(199)), run(replications=200))


def test_sweeps_that_would_silently_change_or_lose_a_cell_are_refused():
    class Rooted(Normal):
        sd: float = eqx.field(default=16.0, converter=lambda value: value**0.5)

    class Mapped(Normal):
        function: Callable = abs

    with pytest.raises(mcsim.SettingError, match="would change it twice"):
        run(Rooted(), sweep={"mu": [0.0]})
    with pytest.raises(mcsim.SettingError, match="two different cells"):
        run(Mapped(), sweep={"function": [lambda x: x, lambda x: x + 5]})


def test_a_cell_whose_estimator_always_fails_is_not_called_precise():
    draws = run(
        Normal(mu=9),
        {"mean": Mean(), "fragile": Fragile()},
        500,
        until=mcsim.Precision("bias", 0.1),
    )
    assert draws.sizes["replication"] == 500


def test_an_impossible_number_fails_its_fit_in_a_run_and_in_its_replay(tmp_path):
    signed = {"it": estimator_from(lambda data: mcsim.Estimate({"mu": 1.0}, {"mu": data["x"][0]}))}
    draws = run(None, signed | {"fragile": Fragile()}, out=tmp_path).squeeze()
    negative = draws["diagnostics"].sel(estimator="fragile").values < 0
    own = draws.sel(estimator="it")
    np.testing.assert_array_equal(own["status"], negative * Status.NEGATIVE_STD_ERROR)
    np.testing.assert_array_equal(own["estimate"].isnull(), negative)
    replay = mcsim.replay(tmp_path, negative.argmax(), estimators=signed)
    assert replay.fits["it"].status == Status.NEGATIVE_STD_ERROR


@pytest.mark.parametrize("setting", ["jax_enable_x64", "jax_threefry_partitionable"])
def test_what_another_library_has_set_changes_no_draw_and_stays_set(tmp_path, setting):
    hosted = estimator_from(lambda data: mcsim.Estimate({"mu": on_host(np.mean, data["x"])}))
    study = {"design": Normal(mu=1e6), "estimators": BOTH | {"h": hosted}, "seed": 2**32 + 1}
    expected = run(**study, replications=3, batch_size=1)
    jax.config.update(setting, False)
    try:
        draws = run(**study, replications=3, batch_size=1, out=tmp_path)
        replay = mcsim.replay(tmp_path, 2, estimator="mean")
        assert not getattr(jax.config, setting)
    finally:
        jax.config.update(setting, True)
    assert_same_draws(draws, expected)
    stored = expected["estimate"].sel(estimator="mean", replication=2).item()
    assert replay.fits["mean"].named("estimate")["mu"] == pytest.approx(stored, rel=1e-14)
