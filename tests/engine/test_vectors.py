import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mcsim
from mcsim.engine.naming import limits, scalars
from mcsim.model.settings.coordinates import as_coordinate
from tests.toys import estimator_from, run

SERIES = pd.Series([1.0, 2.0], ["const", "x"])


class Linear(mcsim.Design):
    beta: jax.Array = (1.0, 0.5, -1.0)

    def simulate(self, key):
        x, noise = jnp.split(jax.random.normal(key, (30, 4)), [3], axis=1)
        return x @ jnp.asarray(self.beta) + noise[:, 0], x

    def truth(self):
        return {"beta": self.beta}


class Statsmodels(mcsim.PythonEstimator):
    def fit(self, data, rng):
        fit = sm.OLS(*data).fit()
        return mcsim.Estimate(
            {"beta": fit.params}, {"beta": fit.bse}, interval={"beta": fit.conf_int()}
        )


@pytest.mark.processes
def test_vectors_are_matched_by_element_and_swept_arrays_have_readable_labels(tmp_path):
    ours = estimator_from(lambda data: mcsim.numerics.ols(*data).estimate())
    sweep = {"beta": [np.array([1.0, 0.5, -1.0]), jnp.array([0.1, 0.2, 0.1 + 0.2])]}
    draws = run(Linear(), {"ours": ours, "sm": Statsmodels()}, sweep=sweep, out=tmp_path)
    assert draws["parameter"].values.tolist() == ["beta[0]", "beta[1]", "beta[2]"]
    assert draws["beta"].values.tolist() == ["[1.0, 0.5, -1.0]", "[0.1, 0.2, 0.3]"]
    cube = mcsim.summarize(draws, null_value={"beta": [1.0, 0.5, -1.0]}).isel(beta=0)
    np.testing.assert_allclose(cube["mean_truth"][0], [1.0, 0.5, -1.0])
    np.testing.assert_allclose(cube["coverage"] + cube["rejection_rate"], 1)
    np.testing.assert_allclose(*cube["interval_length"])
    select = {"parameter": "beta", "beta": sweep["beta"][0], "estimator": "sm"}
    assert len(mcsim.report.table(draws, select=select).rows) == 3
    cell = {"beta": sweep["beta"][1]}
    assert mcsim.replay(tmp_path, 0, cell=cell, estimator="sm").cell == {"beta": "[0.1, 0.2, 0.3]"}


@pytest.mark.parametrize(
    ("value", "names"),
    [
        (SERIES, ["b[const]", "b[x]"]),
        ([[1.0], [2.0]], ["b[0]", "b[1]"]),
        (np.array([[1.0, 2], [3, 4]]), ["b[0,0]", "b[0,1]", "b[1,0]", "b[1,1]"]),
        (np.ones(1), ["b"]),
    ],
)
def test_the_names_of_elements(value, names):
    assert scalars(np, "it", {"b": value}) == {name: at + 1 for at, name in enumerate(names)}


def test_errors_and_limits_take_the_labels_of_their_estimate():
    like = {"b": SERIES}
    assert scalars(np, "it", {"b": [3, 4]}, like) == {"b[const]": 3, "b[x]": 4}
    assert scalars(np, "it", {"b": SERIES[::-1]}, like) == {"b[const]": 1, "b[x]": 2}
    frame = pd.concat([SERIES - 1, SERIES + 1], axis=1)
    assert limits(np, {"b": frame}, like)[1] == {"b[const]": 2, "b[x]": 3}


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda b: mcsim.Estimate(b), "as in .*vector"),
        (lambda b: mcsim.Estimate({"beta": b}, {"beta": jnp.diag(b)}), r"\(3, 3\), and its est"),
        (lambda b: mcsim.Estimate({"beta": b}, df=b), "df must be one number"),
        (lambda b: mcsim.Estimate({"beta": b, "beta[1]": 0.0}), "twice"),
        (lambda b: mcsim.Estimate({"b": b[:2]}, interval={"b": jnp.eye(2)}), "Give the tuple"),
    ],
)
def test_a_vector_in_the_wrong_place_is_explained(result, message):
    with pytest.raises(mcsim.TraceError, match=message):
        run(Linear(), {"it": estimator_from(lambda data: result(data[0][:3]))})


@pytest.mark.parametrize(
    ("size", "message"), [(4, "4 elements of 'beta', .* has 3"), (1, "reports 'beta', but")]
)
def test_a_vector_of_another_length_than_its_truth_is_warned_of(size, message):
    longer = estimator_from(lambda data: mcsim.Estimate({"beta": data[0][:size]}))
    with pytest.warns(UserWarning, match=message):
        run(Linear(), {"it": longer}, 2)


def test_arrays_that_look_alike_keep_distinct_labels():
    labels = as_coordinate([np.ones(50), np.append(np.ones(49), 2), np.r_[1 / 3], np.r_[0.3333331]])
    assert len(set(labels)) == 4 and labels[0].startswith("[1.0, 1.0, 1.0, ...] (50) #")
