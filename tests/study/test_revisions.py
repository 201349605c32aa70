"""A folder gives what a fresh run would, computes only what it lacks, and loses nothing."""

import random
import shutil
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mcsim
from mcsim.engine.dispatch.runner import Runner
from mcsim.store.folder import RunFolder
from tests.conftest import is_a_real_fit
from tests.python_toys import Average, Calling, Gaussian
from tests.toys import Fragile, Jittered, Mean, Normal, contents, estimator_from, run


def assert_as_fresh(draws, fresh):
    xr.testing.assert_allclose(*(x.drop_vars("seconds", errors="ignore") for x in (draws, fresh)))


class WithScale(mcsim.Design):
    """`Normal`, with a further setting and a further estimand."""

    mu: float = 0.0
    sd: float = 1.0
    n: int = 20
    scale: float = 1.0

    def simulate(self, key):
        return {"x": self.mu + self.scale * self.sd * jax.random.normal(key, (self.n,))}

    def truth(self):
        return {"variance": (self.scale * self.sd) ** 2, "mu": self.mu}


class Capped(Normal):
    cap: float = 2.5

    def simulate(self, key):
        return {"x": jnp.minimum(super().simulate(key)["x"], self.mu + self.cap)}


class Moments(mcsim.Estimator):
    def fit(self, data, key):
        return mcsim.Estimate({"mu": data["x"].mean(), "variance": data["x"].var()})


class Killed(BaseException):
    pass


def random_study(rng):
    methods = rng.sample([Mean(), Mean(0.5), Jittered(), Fragile(), Moments()], rng.randint(1, 3))
    return {
        "design": rng.choice([Normal(), WithScale(), Capped()]),
        "estimators": dict(zip(rng.sample("abc", len(methods)), methods, strict=True)),
        "replications": rng.choice([7, 20, 40]),
        "seed": rng.choice([0, 0, 0, 1]),
        "sweep": {"mu": rng.sample([0.0, 1.0, 2.0], rng.randint(1, 2))},
    }


def what_is_fitted(design, estimator, name, seed, index):
    """The fit and the very numbers of its sample, by a way of drawing that no study takes."""
    root = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 0), index)
    sample = np.round(design.simulate(jax.random.fold_in(root, 0))["x"], 9).tobytes()
    return repr(estimator), isinstance(estimator, Jittered) and name, sample


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_revisions_and_kills(tmp_path, monkeypatch, seed):
    rng, finished, done, fitted = random.Random(seed), {}, set(), []
    original = Runner.run

    def spy(self, jobs):
        fitted.extend(
            what_is_fitted(job.design, fit.estimator, fit.name, job.seed, index)
            for job in jobs
            for fit in filter(is_a_real_fit, job.fits)
            for index in job.replications
        )
        return original(self, jobs)

    def dying(method, steps):
        def step(path, *arguments, **options):
            if path.is_relative_to(tmp_path) and path.name != ".lock" and next(steps, None) is None:
                raise Killed
            return method(path, *arguments, **options)

        return step

    study = random_study(rng)
    for _ in range(10):
        other = random_study(rng)
        study |= {key: other[key] for key in rng.sample(sorted(other), rng.randint(1, 2))}
        fitted.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Runner, "run", spy)
            if rng.random() < 0.4:  # no file changes from some moment on
                steps = iter(range(rng.randint(0, 16)))
                for name in ("replace", "unlink"):
                    patch.setattr(Path, name, dying(getattr(Path, name), steps))
            try:
                draws = run(out=tmp_path, **study)
            except Killed:
                draws = None
        assert done.isdisjoint(fitted)
        if draws is not None:
            done.update(fitted)
            assert_as_fresh(draws, run(**study))
            finished[RunFolder(tmp_path).manifest().revision] = draws
        for number, expected in finished.items():
            xr.testing.assert_equal(mcsim.load(tmp_path, revision=number), expected)
    assert len(finished) > 2


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"replications": 10}, "Reusing all 10 fits"),
        ({"estimators": {"renamed": Mean()}}, "Reusing all 50 fits"),
        ({"design": WithScale()}, "Reusing all 50 fits"),
        ({"replications": 80}, "Computing 30 for further replications."),
        ({"seed": 1}, "50 for other random numbers"),
        ({"common_random_numbers": False}, "50 for other random numbers"),
        ({"design": Normal(mu=2)}, "50 for new cells or settings of the design"),
        ({"design": WithScale(scale=2)}, "50 for new cells or settings of the design"),
        ({"design": Capped()}, " whose samples have changed"),
        ({"estimators": {"mean": Mean(0.5)}}, "50 for new settings of 'mean'"),
        ({"estimators": {"it": Fragile()}}, "50 for the new estimator 'it'"),
        ({"recompute": "mean"}, "50 for 'mean', as recompute asks"),
    ],
)
def test_a_run_says_what_it_reuses_and_why_it_computes(tmp_path, capsys, change, said):
    study = {"design": Normal(), "estimators": {"mean": Mean()}, "replications": 50}
    mcsim.run(**study, out=tmp_path)
    mcsim.run(**study | change, out=tmp_path)
    assert said in capsys.readouterr().err


def test_a_random_estimator_is_computed_again_under_another_name(tmp_path, computed):
    run(None, {"a": Jittered()}, out=tmp_path)
    computed.clear()
    run(None, {"b": Jittered()}, out=tmp_path)
    assert computed == [("b", 20, range(50))]


@pytest.mark.parametrize("compiles", [(True, True), (False, False), (True, False)])
def test_a_change_in_one_sample_of_a_thousand_is_found(tmp_path, computed, compiles):
    before = run(Normal(), replications=5000, out=tmp_path, compile=compiles[0])
    computed.clear()
    after = run(Capped(cap=3.9), replications=5000, out=tmp_path, compile=compiles[1])
    refitted = sorted(index for _, _, part in computed for index in part)
    fresh = run(Capped(cap=3.9), replications=5000)
    moved = np.flatnonzero(abs(fresh["estimate"] - before["estimate"]) > 1e-12).tolist()
    spot_checks = 0 if compiles[0] == compiles[1] else 30
    assert set(moved) <= set(refitted) and len(refitted) == len(moved) + spot_checks
    assert 1 < len(moved) < 12
    assert_as_fresh(after, fresh)


@pytest.mark.parametrize("compiles", [True, False])
def test_a_new_setting_and_a_new_estimand_need_no_fit(tmp_path, computed, compiles):
    options = {"sweep": {"sd": [1, 3]}, "out": tmp_path, "compile": compiles}
    run(Normal(), Moments(), 3000, **options)
    computed.clear()
    draws = run(WithScale(), Moments(), 3000, **options)
    # XLA regroups the factors of a product, so there a spot check is needed.
    assert len(computed) <= 60 * compiles and all(len(part) == 1 for _, _, part in computed)
    assert (draws["truth"].sel(parameter="variance", design_sd=3) == 9).all()


@pytest.mark.parametrize(
    ("before", "after", "estimate"),
    [
        (
            lambda x: jax.nn.sigmoid(15 * x),
            lambda x: jnp.minimum(jax.nn.sigmoid(15 * x), 1 - 1e-12),
            lambda p: jnp.log1p(-p).mean(),
        ),
        (
            lambda x: jnp.round(9 * x) * 0.1,
            lambda x: jnp.round(9 * x) / 10,
            lambda x: (x <= 0.3).mean(),
        ),
    ],
    ids=["clipped", "tied"],
)
def test_an_edit_in_the_last_digits_counts_if_a_fit_turns_on_them(
    tmp_path, before, after, estimate
):
    def study(transform, **options):
        class Transformed(Normal):
            def simulate(self, key):
                return transform(super().simulate(key)["x"])

        method = estimator_from(lambda x: mcsim.Estimate({"mu": estimate(x)}))
        return run(Transformed(), method, 200, **options)

    old, new = study(before, out=tmp_path), study(after, out=tmp_path)
    assert not old["estimate"].equals(new["estimate"])
    assert_as_fresh(new, study(after))


class Resampled(Gaussian):
    file: Path = None

    def simulate(self, rng):
        return {"x": rng.choice(np.loadtxt(self.file), 3)}


@pytest.mark.processes
def test_one_row_of_a_file_that_a_design_names_is_noticed(tmp_path):
    values, design = np.arange(100.0), Resampled(file=tmp_path / "population.txt")
    np.savetxt(design.file, values)
    before = run(design, Average(), 200, out=tmp_path / "run")
    np.savetxt(design.file, values + 0.5 * (values == 7))
    draws = run(design, Average(), 200, out=tmp_path / "run")
    assert_as_fresh(draws, run(design, Average(), 200))
    assert 0 < (draws["seconds"] != before["seconds"]).sum() < 20


class Hidden(Normal):
    """`shift` moves only the latent part, and `error` only the truth."""

    def simulate(self, key):
        return mcsim.Sample(super().simulate(key), {"shift": jnp.asarray(HIDDEN["shift"])})

    def truth(self):
        return {"mu": self.mu + HIDDEN["error"]}


HIDDEN = {"shift": 0.0, "error": 0.0}


class Oracle(mcsim.Estimator):
    oracle = True

    def fit(self, data, key):
        return mcsim.Estimate({"mu": data.observed["x"].mean() + data.latent["shift"]})


class WithSet(mcsim.Estimator):
    def fit(self, data, key):
        region = mcsim.ConfidenceSet("set", ["mu"], lambda x: abs(x[0] - data["x"].mean()) < 0.4)
        return mcsim.Estimate({}, confidence_set=region)


@pytest.mark.parametrize(("part", "again"), [("shift", "oracle"), ("error", "set")])
def test_what_no_plain_estimator_sees_counts_for_those_that_do(
    tmp_path, monkeypatch, computed, part, again
):
    methods = {"mean": Mean(), "oracle": Oracle(), "set": WithSet()}
    with warnings.catch_warnings(action="ignore"):
        run(Hidden(), methods, out=tmp_path)
        monkeypatch.setitem(HIDDEN, part, 0.3)
        computed.clear()
        draws = run(Hidden(), methods, out=tmp_path)
        assert computed == [(again, 20, range(50))]
        assert_as_fresh(draws, run(Hidden(), methods))


def test_a_design_that_turns_on_rounding_is_found_out_when_back_ends_mix(tmp_path):
    class Chaotic(Normal):
        def simulate(self, key):
            x = jax.random.uniform(key, (self.n,))
            return {"x": jax.lax.fori_loop(0, 99, lambda _, x: jnp.exp(5 * x + 0.1) % 1, x)}

    run(Chaotic(), {"a": Mean()}, out=tmp_path, compile=True)
    with pytest.warns(UserWarning, match="'a' and 'b' had different samples"):
        run(Chaotic(), {"a": Mean(), "b": Mean(0.5)}, out=tmp_path, compile=False)


def test_running_to_a_precision_stops_where_a_fresh_run_would(tmp_path, computed):
    run(replications=900, out=tmp_path)
    computed.clear()
    options = {"replications": 2000, "until": mcsim.Precision("bias", 0.012)}
    draws = run(out=tmp_path, **options)
    assert computed == [] and 200 < draws.sizes["replication"] < 900
    assert_as_fresh(draws, run(**options))


def test_history_lists_each_distinct_study_once_and_prune_deletes(tmp_path, command, computed):
    folder = tmp_path / "run"
    for sweep in ([5, 6], [5], [5, 7], [5]):
        run(sweep={"n": sweep}, out=folder)
    (folder / "revisions" / "1" / "notes.txt").write_text("mine")
    lines = command("history", folder)[1].splitlines()
    assert [line[:3] for line in lines if "cell(s)" in line] == ["  1", "* 2", "  3"]
    assert "drops n = 6" in lines[2] and "adds n = 7" in lines[4]
    assert "100 fits in" in command("history", folder, "--revision", 1)[1]
    assert "has no revision 4. It has 1, 2, 3." in command("report", folder, "--revision", 4)[2]
    before = contents(folder)
    assert "is the current one" in command("prune", folder, "--revision", 2)[2]
    assert contents(folder) == before

    assert command("prune", folder, "--revision", 1)[0] == 0
    assert mcsim.load(folder, revision=3).sizes["n"] == 2
    assert len(list(folder.glob("checkpoints/*"))) == 2
    assert command("prune", folder)[0] == 0
    assert len(list(folder.glob("checkpoints/*"))) == 1
    assert [path.name for path in folder.glob("revisions/*/*")].count("notes.txt") == 1
    computed.clear()
    run(sweep={"n": [5, 6]}, out=folder)
    assert computed == [("mean", 6, range(50))]


def test_overwrite_deletes_every_revision(tmp_path):
    for seed in (0, 1, 2):
        run(out=tmp_path, seed=seed, overwrite=seed == 2)
    assert not (tmp_path / "revisions").exists()
    assert len(list(tmp_path.glob("checkpoints/*"))) == 1
    assert mcsim.load(tmp_path, revision=1).attrs["seed"] == 2


def test_a_copy_of_a_folder_goes_on_by_itself(tmp_path, computed):
    for seed in (0, 1):
        run(out=tmp_path / "a", seed=seed)
    shutil.move(tmp_path / "a", tmp_path / "b")
    computed.clear()
    run(out=tmp_path / "b")
    assert computed == []


class Wider(Gaussian):
    sd: float = 1.0

    def simulate(self, rng):
        x = self.mu + self.sd * rng.normal(size=self.n)
        return {"x": np.minimum(x, 3.0)}

    def truth(self):
        return {"mu": self.mu, "variance": self.sd**2}


def moments(data):
    if data["x"][0] > 1:
        raise ValueError("unlucky")
    return mcsim.Estimate({"mu": data["x"].mean(), "variance": data["x"].var()})


@pytest.mark.processes
def test_a_python_study_keeps_its_draws_through_a_new_design_and_new_names(tmp_path, computed):
    methods = [
        Calling(moments),
        Average(0.1),
        Mean(),
        Calling(lambda _: mcsim.Estimate({"mu": random.random()})),
    ]
    before = run(Gaussian(), dict(zip("abcd", methods, strict=True)), 200, out=tmp_path)
    computed.clear()
    renamed = dict(zip("ABCD", methods, strict=True))
    draws = run(Wider(), renamed, 200, out=tmp_path)
    for name, is_random in zip("ABCD", [False, True, False, True], strict=True):
        refitted = {index for who, _, part in computed if who == name for index in part}
        assert len(refitted) == 200 if is_random else 0 < len(refitted) < 30
    kept = draws["seconds"].sel(estimator="A").values == before["seconds"].sel(estimator="a").values
    assert kept.sum() > 150
    assert_as_fresh(draws, run(Wider(), renamed, 200))


def now_and_then(data):
    if data["x"][0] > 2:
        warnings.warn("rare", stacklevel=1)
        return mcsim.Estimate({"mu": 0.0, "rare": 1.0})
    return mcsim.Estimate({"mu": 0.0})


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore")
def test_fewer_replications_have_none_of_the_labels_of_later_ones(tmp_path):
    assert "warned" in run(Gaussian(), Calling(now_and_then), 200, out=tmp_path)
    draws, fresh = (run(Gaussian(), Calling(now_and_then), 3, out=x) for x in (tmp_path, None))
    assert "warned" not in fresh and draws.attrs.get("warnings") == fresh.attrs.get("warnings")
    assert_as_fresh(draws, fresh)


def slow_at_times(data):
    time.sleep(0.4 * (data["x"][0] > 1.2))
    return mcsim.Estimate({"mu": data["x"].mean()})


@pytest.mark.processes
def test_a_longer_timeout_gives_the_fits_that_passed_the_shorter_one(tmp_path):
    study = Gaussian(), Calling(slow_at_times), 20
    before = run(*study, out=tmp_path, timeout=0.2)
    after = run(*study, out=tmp_path, timeout=60)
    assert len(mcsim.failures(before)) > 0 == len(mcsim.failures(after))
    assert ((after["seconds"] == before["seconds"]) == (before["status"] == 0)).all()
