"""A sample's checksum moves with any real change, in any units, and not with rounding."""

import dataclasses
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mcsim
from mcsim.engine.identity.checksums import agree, of_python_sample
from mcsim.engine.python.python_calls import Drawn
from tests.python_toys import Calling
from tests.toys import estimator_from, run


def checksum(observed):
    return np.array(of_python_sample(Drawn(observed, {}, {}, True), False)[:1])


def are_alike(one, other):
    return bool(agree(checksum(one), checksum(other)))


@given(st.integers(0, 2**32), st.sampled_from([1, 7, 4096, 10_000]), st.integers(-12, 12))
def test_one_entry_counts_in_a_column_of_any_units(seed, size, exponent):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 2)) * [1e12, 10.0**exponent]
    changed = x.copy()
    changed[rng.integers(size), 1] *= 1.0001
    assert not are_alike(x, changed)
    assert are_alike(x, x * (1 + 2e-16 * rng.integers(-4, 5, x.shape)))


@given(st.integers(0, 2**32), st.sampled_from([bool, int, float]))
def test_no_order_of_zeros_and_ones_passes_for_another(seed, dtype):
    rng = np.random.default_rng(seed)
    x = (np.arange(50) % 2).astype(dtype)
    assert not are_alike(x, rng.permutation(x))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([1.0, 2.0], [-1.0, -2.0]),
        ([1.0, 2.0], [2.0, 4.0]),
        ([0.0], [np.nan]),
        ([np.inf], [np.nan]),
        ([10**15], [10**15 + 1]),
        ([1j], [-1j]),
        ([[1.0, 2.0]], [[1.0], [2.0]]),
        (["a", "b"], ["a", "c"]),
    ],
)
def test_odd_values_are_told_apart(one, other):
    assert are_alike(np.array(one), np.array(one)) and not are_alike(np.array(one), np.array(other))


def test_the_signs_of_zero_and_nan_do_not_count():
    assert are_alike(np.array([0.0, np.nan]), -np.array([0.0, np.nan]))


@dataclasses.dataclass
class Record:
    x: object


Pair = namedtuple("Pair", "x y")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: {"a": x, "b": 2},
        lambda x: pd.DataFrame({"x": x, "g": pd.Categorical(["u", "v"]), "t": ["a", None]}),
        lambda x: pd.Series([1, 2], index=x),
        lambda x: pd.DataFrame({"day": pd.to_datetime(x * 10, unit="D")}),
        lambda x: pd.array(10 * x, "Int64"),
        lambda x: np.ma.masked_greater([1.0, 2.5], x[1]),
        lambda x: sparse.csr_array(np.diag(x)),
        lambda x: mcsim.Panel(jnp.array([x, x]), free={"l": np.ones((2, 2))}),
        lambda x: Pair(Record(x), [float(x[0])]),
    ],
)
def test_the_objects_that_python_designs_return(wrap):
    x = np.array([1.0, 2.0])
    assert are_alike(wrap(x), wrap(x.copy())) and not are_alike(wrap(x), wrap(x + 1))


def test_names_count_and_a_sample_with_code_is_never_known_to_be_the_same():
    class WithMethod(Record):
        def mean(self):
            return 0

    assert not are_alike({"x": 1.0}, {"y": 1.0})
    for sample in (WithMethod(1.0), {"f": lambda: 0}):
        assert not are_alike(sample, sample)


def test_a_slight_change_in_all_samples_spares_none():
    rng = np.random.default_rng(0)
    samples = 1e9 + rng.normal(size=(2, 200, 1000))
    one, other = (np.concatenate([checksum(x) for x in each]) for each in samples)
    assert (abs(one - other) < 1e-10).any() and not agree(one, other).any()


class Assorted(mcsim.Design):
    def simulate(self, key):
        x = jax.random.normal(key, (5000,))
        odd = jnp.array([0.0, -0.0, jnp.inf]) * x[:3] / jnp.array([1.0, 1.0, jnp.inf])
        return {
            "x": x,
            "odd": odd,
            "flag": x[:9] > 0,
            "count": (9 * x[:4]).astype(int),
            "none": x[:0],
        }


@pytest.mark.processes
def test_all_back_ends_give_a_sample_one_checksum():
    def first(data):
        return mcsim.Estimate({"x": data["x"][0]})

    one, *others = (
        run(Assorted(), method, compile=compiles)["sample_checksum"].values
        for method in (estimator_from(first), Calling(first))
        for compiles in (True, False)
    )
    assert len(set(one)) == 50 and all(agree(one, each).all() for each in others)
