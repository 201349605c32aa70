"""Labels find the same cell everywhere, and settings come back from a folder as they went in."""

import collections
import enum
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.model.settings.description import describe, record_of
from mcsim.model.settings.rebuilding import rebuild
from tests.toys import Normal, run


class Holder(Normal):
    held: object = None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels")
    sweep = {
        "mu": [*np.arange(-0.3, 0.35, 0.1), 1 / 3],
        "sd": [1e-9, 1e6],
        "held": [np.array([1.0, 0.5]), np.array([1 / 3, 2.0])],
    }
    run(Holder(), replications=2, sweep=sweep, out=path)
    return path


def cells_found(folder, key, label):
    others = {"mu": 1 / 3, "sd": 1e6, "held": [1.0, 0.5]}
    cell = {name: value for name, value in others.items() if not key.endswith(name)} | {key: label}
    replayed = mcsim.replay(folder, 0, cell=cell, jit=False).cell
    loaded = mcsim.load(folder, cell=cell)
    assert replayed == {name: loaded[name].item() for name in replayed}
    return replayed


@pytest.mark.parametrize(
    ("key", "label", "dimension", "expected"),
    [
        ("mu", 0.3, "mu", pytest.approx(0.3)),
        ("mu", 0, "mu", pytest.approx(0)),
        ("design.mu", "0.1", "mu", pytest.approx(0.1)),
        ("mu", "0.3333333333", "mu", 1 / 3),
        ("design.sd", "1e6", "design_sd", 1e6),
        ("held", np.array([1.0, 0.5]), "held", "[1.0, 0.5]"),
    ],
)
def test_load_and_replay_find_the_same_cell(folder, key, label, dimension, expected):
    assert cells_found(folder, key, label)[dimension] == expected


def test_an_array_whose_label_is_rounded_is_found_by_its_values(folder):
    assert cells_found(folder, "held", np.array([1 / 3, 2.0]))["held"].startswith("[0.333333, 2.0]")


@pytest.mark.parametrize("cell", [{"sd": 2e-9}, {"mu": 0.333}])
def test_a_label_that_is_only_near_is_refused(folder, cell):
    with pytest.raises(mcsim.SettingError):
        mcsim.load(folder, cell=cell)


def test_cells_whose_labels_would_print_alike_are_all_shown():
    draws = run(sweep={"mu": [1 - 1e-13, 1.0]})
    table = mcsim.report.table(draws, "mean", rename={"mu": {1.0: "unit root"}})
    assert len(table.to_csv().splitlines()) == 3
    assert "0.9999999999999" in table.to_text() and "unit root" in table.to_text()
    with pytest.raises(mcsim.SettingError, match="could mean"):
        mcsim.report.table(draws, select={"mu": 1 - 2e-13})


Pair = collections.namedtuple("Pair", "low high")


class Colour(enum.IntEnum):
    RED = 1


LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    st.sampled_from(
        [
            *(Colour.RED, np.float32(0.1), np.int8(3), range(2, 9, 3), np.zeros((0, 3))),
            *(np.array([[1, 2]], np.uint8), np.array(["a"]), jnp.array([0.1], jnp.float32)),
        ]
    ),
)
KEYS = st.sampled_from([1, "1", 1.5, None, (1, 2), "b", "a", "_target_", "_array_"])
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner),
        st.builds(Pair, inner, inner),
        st.dictionaries(KEYS, inner, max_size=3),
        st.dictionaries(KEYS, inner, max_size=3, dict_class=collections.OrderedDict),
    ),
    max_leaves=6,
)


@given(VALUES)
def test_a_setting_comes_back_from_json_with_its_types_and_its_order(value):
    again = rebuild(json.loads(json.dumps(record_of(value))))
    assert repr(again) == repr(value).replace("range(2, 9, 3)", "range(2, 11, 3)")


def test_a_description_has_no_types_so_that_earlier_folders_keep_their_keys():
    value = {1: (np.float32(0.5), np.array([1, 2])), "b": Colour.RED}
    assert describe(value) == {"1": [0.5, {"_array_": [1, 2]}], "b": 1}


class Groups(Holder):
    def simulate(self, key):
        return {"x": self.held.get(1, 0.0) + 1e-9 * jax.random.normal(key, (3,))}


def test_a_replay_tells_a_key_that_is_a_number_from_one_that_is_text(tmp_path, recwarn):
    run({"number": Groups(held={1: 5.0}), "text": Groups(held={"1": 5.0})}, out=tmp_path)
    for design, expected in [("number", 5), ("text", 0)]:
        fit = mcsim.replay(tmp_path, 0, cell={"design": design}).fits["mean"]
        assert fit.named("estimate")["mu"] == pytest.approx(expected, abs=1e-6)
    assert not recwarn.list


def test_a_replay_refuses_a_setting_that_it_cannot_rebuild_exactly(tmp_path):
    design = Groups(held=collections.defaultdict(float, {1: 5.0}))
    run(design, out=tmp_path)
    with pytest.raises(mcsim.SettingError, match=r"defaultdict.*design="):
        mcsim.replay(tmp_path, 0)
    assert mcsim.replay(tmp_path, 0, design=design).sample.observed["x"][0] == pytest.approx(5)
