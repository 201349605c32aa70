import pandas as pd
import pytest
import xarray as xr

import mcsim
from mcsim import Status
from mcsim.store.folder import RunFolder
from mcsim.study.handover.recomputing import recompute
from mcsim.study.plan import plan_of_study
from tests.toys import Fragile, Mean, Normal


class Both(mcsim.Estimator):
    def fit(self, data, key):
        return {"plain": Mean().fit(data, key), "fragile": Fragile().fit(data, key)}


class InPython(mcsim.PythonEstimator):
    def fit(self, data, rng):
        x = data["x"]
        if x[1] > 1:
            raise ValueError("too large")
        fits = {"plain": mcsim.Estimate({"mu": x.mean()}, {"mu": x.std(ddof=1) / x.size**0.5})}
        if x[2] < 1:
            status = Status.of(not_converged=x[0] > 1)
            fits["fragile"] = mcsim.Estimate({"mu": x.mean()}, status=status)
        return fits


class Distance(mcsim.Scorer):
    def score(self, estimate, sample, reference):
        return {"mu": {"distance": abs(estimate.value["mu"] - sample.truth["mu"])}}


class Wider(Normal):
    def truth(self):
        return {"mu": self.mu + 1}


@pytest.mark.parametrize("compile", [False, True])
def test_methods_are_what_estimators_of_their_own_would_be(compile):
    options = {"replications": 40, "sweep": {"mu": [0.0, 1.0]}, "scorer": Distance()}
    together = mcsim.run(Normal(), {"a": Both(), "b": Mean()}, compile=compile, **options)
    apart = mcsim.run(Normal(), {"a.plain": Mean(), "a.fragile": Fragile(), "b": Mean()}, **options)
    xr.testing.assert_allclose(together, apart)
    assert 0 < (together["status"] == Status.NOT_CONVERGED).sum() < 80


def test_a_python_fit_fails_for_all_its_methods_or_for_one(tmp_path):
    draws = mcsim.run(Normal(), {"a": InPython()}, replications=60, out=tmp_path)
    status = draws["status"].to_pandas().T
    outcomes = set(status.itertuples(index=False, name=None))
    assert list(status) == ["a.plain", "a.fragile"]
    assert outcomes == {(0, 0), (0, 1), (0, Status.NOT_APPLICABLE), (Status.RAISED,) * 2}
    means = mcsim.run(Normal(), Mean(), replications=60)["estimate"].squeeze(drop=True)
    xr.testing.assert_allclose(
        draws["estimate"].squeeze(drop=True), means.where(draws["status"] == 0).transpose()
    )
    assert set(mcsim.failures(draws)["message"].str[:21]) == {"", "ValueError: too large"}
    xr.testing.assert_identical(mcsim.load(tmp_path), draws)


@pytest.mark.parametrize("method", [Both, InPython])
def test_methods_are_replayed_revised_combined_and_recomputed(tmp_path, computed, method):
    first = mcsim.run(Normal(), {"a": method()}, replications=30, out=tmp_path)
    at = int((first["status"] == 0).all("estimator").argmax("replication"))
    replayed = mcsim.replay(tmp_path, at, estimator="a.fragile").estimates()
    assert replayed["estimator"].tolist() == ["a.plain", "a.fragile"]
    assert replayed["estimate"].tolist() == pytest.approx(first["estimate"][:, 0, at].values)

    manifest = RunFolder(tmp_path).manifest()
    plan = plan_of_study(manifest)
    keys = dict(zip(manifest.series, plan.manifest.series, strict=True))
    assert recompute(plan, keys, manifest, first, None) == (30, [])
    edited = first.copy(deep=True)
    edited["estimate"][1, 0, at] += 0.1
    (difference,) = recompute(plan, keys, manifest, edited, None)[1]
    assert difference.startswith(f"'a.fragile': in replication {at}")

    other = mcsim.run(Normal(), {"a": method()}, replications=30, seed=1)
    assert dict(mcsim.combine([tmp_path, other])["status"].sizes) == {
        "estimator": 2,
        "replication": 60,
    }

    computed.clear()
    revised = mcsim.run(Wider(), {"b": method()}, replications=30, out=tmp_path)
    assert sum(len(each) for *_, each in computed) < 15
    fresh = mcsim.run(Wider(), {"b": method()}, replications=30)
    xr.testing.assert_allclose(*(x.drop_vars("seconds", errors="ignore") for x in (revised, fresh)))


def test_a_method_can_be_the_reference_and_set_the_precision():
    until, summary = mcsim.Precision("bias", 0.02), {"reference": "a.fragile"}
    draws = mcsim.run(Normal(), {"a": InPython()}, until=until, summary=summary)
    assert (mcsim.summarize(draws, **summary)["bias_mcse"] <= 0.02).all()


class Returning(mcsim.Estimator):
    make: object

    def fit(self, data, key):
        return self.make(Mean().fit(data, key))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda fit: {"mu": 1.0}, "give each an Estimate"),
        (lambda fit: {}, "must return a mcsim.Estimate"),
        (lambda fit: {1: fit}, "printable text"),
        (lambda fit: {"b": fit}, "both an estimator and a method"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(mcsim.McsimError, match=message):
        mcsim.run(Normal(), {"a": Returning(make), "a.b": Mean()}, replications=2)


def test_a_fit_to_real_data_takes_one_method():
    with pytest.raises(mcsim.DataError, match="returns the methods plain, fragile"):
        mcsim.fit(pd.DataFrame({"x": [0.0, 0.5, 0.2]}), InPython())
