"""`mcsim.fit` says when a cross-section does not suit the matching."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mcsim
from mcsim.estimators import MatchedTsls, TwoGroupTest

pytestmark = pytest.mark.built_in
ROLES = {"output": "y", "free": ["x1", "x2"], "wages": ["w1", "w2"], "market": "town"}


def shops(response=1.0, towns=40):
    """`response` is that of the second input to productivity."""
    rng, town = np.random.default_rng(0), np.arange(2000) % towns
    (w1, w2), (u, noise) = 0.4 * rng.normal(size=(2, towns))[:, town], rng.normal(size=(2, 2000))
    x1, x2 = 5 - w1 + 0.3 * u, 5 - w2 + 0.3 * response * u
    first = np.arange(2000) // towns % 2 == 0
    return pd.DataFrame(
        {
            "town": town,
            "w1": w1,
            "w2": w2,
            "y": 0.35 * x1 + 0.4 * x2 + 0.3 * u + 0.1 * noise,
            "x1": np.where(first, x1, np.nan),
            "x2": np.where(first, np.nan, x2),
        }
    )


def test_an_input_that_falls_with_productivity_is_named_with_its_slope():
    assert not mcsim.fit(shops(), "matched_tsls", **ROLES).warnings
    frame = shops(response=-0.5)
    warnings = mcsim.fit(frame, "matched_tsls", **ROLES).warnings
    (named,) = re.findall(r"rise with (\w+): the slope is (\S+) \((\S+)\)", " ".join(warnings))
    outside = smf.ols("y ~ x2 + C(town)", frame).fit()
    assert named == ("x2", f"{outside.params['x2']:.3g}", f"{outside.bse['x2']:.2g}")
    assert any("no input attains" in each for each in warnings)


def test_too_few_markets_for_the_first_stage_are_counted():
    result = mcsim.fit(shops(towns=5), MatchedTsls(scope="pooled"), **ROLES)
    assert "only 5 distinct sets of values" in result.warnings[-1]
    assert "needs 6" in result.warnings[-1]
    assert result.dropped == {"the fit failed": 2000}
    assert mcsim.fit(shops(towns=6), MatchedTsls(scope="pooled"), **ROLES).observations == 2000


def test_two_groups_may_be_coded_in_any_way_but_must_be_two():
    frame = shops().assign(dummy=lambda rows: rows["town"] % 2)

    def test(column):
        return mcsim.fit(frame.assign(g=column), TwoGroupTest(group="g"), controls="g", **ROLES)

    expected = test(frame["dummy"]).estimate
    for column, first in [(frame["dummy"] + 1, "2"), (frame["dummy"].map({0: "a", 1: "b"}), "b")]:
        result = test(column)
        assert result.estimate == pytest.approx(expected)
        assert any(f"the group with g={first} less" in each for each in result.warnings)
    with pytest.raises(mcsim.DataError, match="two groups, and 'g' has 3"):
        test((frame["town"] % 3).map({0: "a", 1: "b", 2: "c"}))


def test_an_imputation_without_a_root_is_not_usable():
    rng = np.random.default_rng(0)
    wages = np.repeat(rng.normal(size=(2, 20)), 50, axis=1)
    omega = rng.normal(size=1000)
    x1, x2 = 0.1 * omega - wages
    is_first = rng.random(1000) < 0.5
    columns = {"x1": np.where(is_first, x1, np.nan), "x2": np.where(is_first, np.nan, x2)}
    frame = pd.DataFrame(columns | {"y": 0.3 * (x1 + x2) + 0.1 * omega + rng.normal(size=1000) / 3})
    frame = frame.assign(w1=wages[0], w2=wages[1], town=frame.index // 50)
    roles = {"output": "y", "free": ["x1", "x2"], "wages": ["w1", "w2"], "market": "town"}
    result = mcsim.fit(frame, "matched_tsls", **roles)
    assert (~result.fitted["usable"]).sum() == result.diagnostics["imputations_without_root"] > 0


def test_an_estimator_of_markets_refuses_a_panel():
    frame = shops().assign(year=lambda rows: rows.index // 40)
    with pytest.raises(mcsim.DataError, match=r"needs a mcsim\.CrossSection"):
        mcsim.fit(frame, "matched_tsls", id="town", time="year", output="y", free="x1")
