"""The choice between compiling and interpreting, and the check of the one against the other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcsim
from mcsim import numerics
from mcsim.engine.checks.compiler_check import Comparison, Disagreement
from mcsim.engine.compiled import compiling
from mcsim.engine.compiled.cpu import lowering, xla_options
from tests.python_toys import Average, Gaussian
from tests.toys import Jittered, Mean, Normal, assert_same_draws, contents, estimator_from, run


@pytest.fixture
def programs(monkeypatch):
    """The programs that are compiled, from empty caches."""
    log, original = [], xla_options.compile_with
    monkeypatch.setenv("MCSIM_CACHE_DIR", "")
    monkeypatch.setattr(compiling, "_compiled", {})
    monkeypatch.setattr(xla_options, "compile_with", lambda *x: log.append(x) or original(*x))
    return log


def test_the_back_ends_give_the_same_draws_at_any_batch_size(programs):
    study = Normal(), {"mean": Mean(), "jittered": Jittered()}, 37
    options = {"sweep": {"mu": [0.0, 1.0]}, "common_random_numbers": False, "seed": 2**40}
    interpreted = run(*study, compile=False, **options)
    assert_same_draws(interpreted, run(*study, compile=False, batch_size=5, **options))
    assert not programs
    assert_same_draws(interpreted, run(*study, compile=True, **options))
    assert len(programs) == 1


def test_short_work_replays_and_pilots_compile_nothing(programs, tmp_path):
    draws = run(replications=500, out=tmp_path, sweep={"n": [5, 10, 20]})
    replayed = mcsim.replay(tmp_path, 7, cell={"n": 10}).fits["mean"].named("estimate")["mu"]
    assert replayed == pytest.approx(draws["estimate"].sel(n=10, replication=7).item(), rel=1e-13)
    run(replications=10**7, until=mcsim.Precision("bias", 0.05))
    goal = {"vary": "mu", "between": (0, 2), "target": 0.8, "replications": 1000}
    mcsim.solve(Normal(), Mean(), **goal, progress=False)
    assert not programs


def test_long_work_is_compiled_also_if_a_folder_has_nearly_all_of_it(programs, tmp_path):
    design = Normal(n=10_000)
    run(design, replications=20, out=tmp_path)
    assert not programs
    run(design, replications=5000, out=tmp_path)
    assert len(programs) == 1
    compiling._compiled.clear()
    run(design, replications=5001, out=tmp_path)
    assert len(programs) == 2


def test_a_gpu_cannot_interpret():
    with pytest.raises(mcsim.SettingError, match="Only compiled code runs on a GPU"):
        run(device="gpu", compile=False)


def test_what_cannot_be_interpreted_is_compiled_unless_that_is_forbidden():
    def with_another_generator(data):
        key = jax.random.key((1e6 * data["x"][0]).astype(int), impl="rbg")
        return mcsim.Estimate({"mu": data["x"].mean() + 0 * jax.random.normal(key)})

    method = {"mean": estimator_from(with_another_generator)}
    np.testing.assert_allclose(run(None, method)["estimate"], run()["estimate"], 1e-11)
    with pytest.raises(mcsim.SettingError, match=r"needs compile=auto, since .*rbg"):
        run(None, method, compile=False)


def with_broken_rule(monkeypatch, name, rule):
    rules = lowering.rules() | {name: rule}
    monkeypatch.setattr(lowering, "rules", lambda: rules)


class Root(mcsim.Estimator):
    def fit(self, data, key):
        return mcsim.Estimate({"a": data["x"].mean(), "mu": jnp.sqrt(1 + data["x"][0] ** 2)})


@pytest.mark.parametrize(("replications", "batch_size"), [(50, None), (50, 1), (1, None)])
def test_a_broken_rule_is_caught_and_nothing_is_stored(
    programs, monkeypatch, tmp_path, replications, batch_size
):
    with_broken_rule(monkeypatch, "sqrt", lambda x: 1.0001 * x**0.5)
    study = Normal(), {"mean": Mean(), "root": Root()} if batch_size else {"root": Root()}
    for _ in range(2):  # the second run finds the program in memory
        with pytest.raises(mcsim.McsimError, match=r"of mu from the estimator .* compile=false"):
            run(*study, replications, compile=True, batch_size=batch_size, out=tmp_path)
    assert [path.name for path in contents(tmp_path) if path.suffix != ".py"] == ["study.json"]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("design", "method", "output"),
    [(Normal(), Average(), "the sample of Normal"), (Gaussian(), Root(), "estimate of mu")],
)
def test_so_is_one_beside_python_code(programs, monkeypatch, design, method, output):
    expected = run(design, {"it": method}, compile=False)
    assert_same_draws(run(design, {"it": method}, compile=True), expected)
    compiling._compiled.clear()
    with_broken_rule(monkeypatch, "sqrt", lambda x: 1.0001 * x**0.5)
    with_broken_rule(monkeypatch, "erf_inv", lambda x: x)
    with pytest.raises(mcsim.McsimError, match=output):
        run(design, {"it": method}, compile=True)


def test_the_sign_of_an_eigenvector_may_differ(programs, monkeypatch):
    def mirrored(x, lower, sort_eigenvalues):
        vectors, values = jax.lax.linalg.eigh(x, lower=lower)
        return [-vectors, values]

    def loading(data):
        x = data["x"].reshape(2, -1)
        return mcsim.Estimate({"mu": jnp.linalg.eigh(x @ x.T)[1][0, 0]})

    with_broken_rule(monkeypatch, "eigh", mirrored)
    first, second = (run(None, estimator_from(loading), compile=each) for each in (True, False))
    np.testing.assert_allclose(first["estimate"], -second["estimate"])


def test_outputs_that_are_all_rounding_pass():
    def ill_conditioned(data):
        x = data["x"]
        powers = (x[:, None] / 50 + 1) ** np.arange(8)
        values = {"zero": (x - x.mean()).sum(), "noise": jnp.linalg.inv(powers.T @ powers)[0, 0]}
        values["narrow"] = jnp.exp(x.astype(jnp.float32)).sum() - jnp.exp(x).sum()
        return mcsim.Estimate(
            values | {"mu": numerics.minimize(lambda m: ((x - m[0]) ** 4).sum(), [0.0]).point[0]}
        )

    method = {"it": estimator_from(ill_conditioned)}
    compiled, interpreted = (run(Normal(n=200), method, compile=each) for each in (True, False))
    gap = abs(compiled["estimate"] / interpreted["estimate"] - 1).median("replication")
    assert (gap.sel(parameter=["zero", "noise"]) > 1e-3).all() and gap.sel(parameter="mu") < 1e-6


@pytest.mark.parametrize(("wrong", "passes"), [([7], True), ([7, 5], True), ([7, 5, 4], False)])
def test_a_search_may_turn_in_a_rare_sample_but_not_in_most(wrong, passes):
    comparison = Comparison(lambda numbers, _: np.ones((len(numbers), 1)), str, np.zeros(1))
    rows = 1.0 + np.isin(np.arange(8), wrong)[:, None]
    if passes:
        comparison.add(0, rows)
        assert comparison.has_passed
    else:
        with pytest.raises(Disagreement, match="replication 4"):
            comparison.add(0, rows)


def test_an_option_against_deadlocks_that_xla_has_lost_is_warned_of(programs, monkeypatch):
    monkeypatch.setattr(xla_options, "_CONCURRENT_SCHEDULE", "xla_cpu_gone")
    monkeypatch.setitem(xla_options._ALWAYS, "xla_cpu_gone", False)
    with pytest.warns(UserWarning, match="may hang in its linear algebra. Upgrade mcsim"):
        assert_same_draws(run(compile=True), run())


def test_a_private_name_that_jax_has_lost_is_named(monkeypatch):
    monkeypatch.delattr("jax.interpreters.partial_eval.dce_jaxpr")
    with pytest.raises(mcsim.McsimError, match=r"has changed dce_jaxpr.*install 'jax<"):
        run()


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jax.random.poisson(key, 3000.0, (300,)),
        lambda key: jax.random.binomial(key, np.float32(1e5), np.float32(0.4), (300,), np.float32),
        lambda key: jax.random.binomial(key, 1e5, 0.4, (300,)),
    ],
)
def test_counts_that_jax_accepts_in_float32_are_the_same_interpreted(draw):
    class Counts(Normal):
        def simulate(self, key):
            return {"x": draw(key).astype(float)}

    assert_same_draws(*(run(Counts(), None, 20, compile=each) for each in (True, False)))
