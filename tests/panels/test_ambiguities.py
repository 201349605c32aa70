"""What a file leaves open is refused with its rows and a flag, and is right once that is given."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from tests.panels.test_spellings import EXPECTED, PANEL, fit


class Echo(mcsim.PythonEstimator):
    """Reports what it was given."""

    def fit(self, data, rng):
        seen = np.asarray(data.mask)
        values = {f"beta_{name}": 0.5 for name in data.free} | {"l_sum": data.free["l"][seen].sum()}
        if data.investment is not None:
            values["idle"] = (data.investment[seen] == 0).sum()
        return mcsim.Estimate(values)


def generated():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(200, 4)).round(3), columns=["y", "l", "m", "i"])
    labels = {"firm": rows.index // 5, "year": 2001 + rows.index % 5}
    return rows.assign(**labels, sector=np.where(rows.index < 50, "żywność", "meble"))


ROWS = generated()


def echo(frame, **options):
    return mcsim.fit(
        frame, Echo(), **{"id": "firm", "time": "year", "output": "y", "free": "l"} | options
    )


@pytest.mark.parametrize("code", [-999, -99, 9999, -9.99, 999999])
@pytest.mark.parametrize("spell", [float, lambda x: f"{x:.3f}".replace(".", ",")])
def test_a_code_for_missing_is_refused_until_it_is_declared(code, spell):
    coded = ROWS["l"].mask(ROWS.index.isin([3, 70]), code)
    rows = ROWS.assign(l=coded.map(spell))
    with pytest.raises(mcsim.DataError, match=f"l is {code} in row 3.*row 70.*--missing {code}"):
        echo(rows)
    for missing in (code, [1234, code], {"L": code}, f"l={code}"):
        result = echo(rows, missing=missing)
        assert result.estimate["l_sum"] == pytest.approx(ROWS["l"].drop([3, 70]).sum())
    assert echo(rows, missing={"l": "none"}).estimate["l_sum"] == pytest.approx(coded.sum())


@pytest.mark.parametrize("codes", [(-999, -998), (-9, -8), (-99, 9999), (np.float32(-999.9), 99)])
def test_one_code_does_not_hide_another_and_those_that_are_declared_add_up(codes):
    rows = ROWS.copy()
    rows.loc[[3, 4, 70, 71], "l"] = np.repeat(codes, 2)
    first, second = (f"{code:.5g}" for code in codes)
    with pytest.raises(mcsim.DataError, match=f"l is {first} in row 3"):
        echo(rows)
    with pytest.raises(mcsim.DataError, match=f"l is {second} in row 70"):
        echo(rows, missing=first)
    assert echo(rows, missing=[first, f"l={second}"]).dropped == {"l is missing": 4}


def test_a_code_that_passes_a_filter_is_asked_about():
    rows = ROWS.assign(age=np.where(ROWS.index < 3, -999, ROWS.index % 20))
    with pytest.raises(mcsim.DataError, match="age is -999 in row 0"):
        echo(rows, where="age < 10")
    assert echo(rows, where="age >= 0 and age < 10").observations == 97


@pytest.mark.parametrize(
    ("condition", "periods"),
    [
        ("year == 2011Q2", [1]),
        ("year >= 2011H2", [2, 3, 4]),
        ("year < 201103", [0, 1]),
        ("year == 2012", [4]),
    ],
)
def test_a_filter_knows_the_periods_of_a_year(condition, periods):
    rows = ROWS.assign(year=np.array([201101, 201102, 201103, 201104, 201201])[ROWS.index % 5])
    result = echo(rows, periods_per_year=4, where=condition)
    assert result.estimate["l_sum"] == pytest.approx(
        ROWS["l"][(ROWS.index % 5).isin(periods)].sum()
    )


def test_years_of_two_digits_pass_the_century():
    assert fit(PANEL.assign(year=(97 + PANEL["t"]) % 100)).estimate == EXPECTED


def test_a_code_reaches_a_filter_and_spares_ids():
    rows = ROWS.assign(
        age=np.where(ROWS.index < 10, 9, 3), l=ROWS["l"].mask(ROWS.index == 99, "XX")
    )
    result = echo(rows, missing=[9, "XX"], where="age < 50")
    assert result.dropped == {"the filter leaves it out": 10, "l is missing": 1}
    with pytest.raises(mcsim.DataError, match="column 'lx'"):
        echo(rows, missing={"lx": 9})


@pytest.mark.parametrize("centre", [0, 8])
def test_a_pile_of_zeros_in_log_investment_is_asked_about(centre):
    rows = ROWS.assign(i=(ROWS["i"] + centre).mask(ROWS.index % 10 == 4, 0))
    with pytest.raises(mcsim.DataError, match=r"exactly 0 in row 4.*--zero-investment 0"):
        echo(rows, investment="i")
    assert echo(rows, investment="i", zero_investment=0).estimate["idle"] == 20
    with pytest.raises(mcsim.DataError, match="--zero-investment 1"):
        echo(rows.assign(**np.exp(rows[["y", "l", "i"]])), investment="i", log=True)
    assert echo(rows, investment="i", missing="i=0").dropped == {"i is missing": 20}
    assert echo(rows, investment="i", missing="i=none").estimate["idle"] == 0


@given(st.integers(0, 999), st.sampled_from([0.7, 3, 40]))
def test_logs_of_small_counts_and_controls_that_are_often_zero_need_no_flag(seed, mean):
    rng = np.random.default_rng(seed)
    l, i = np.log(rng.geometric(1 / (1 + mean), (2, 200))) + np.array([[0], [mean < 1]])
    grant = rng.normal(12, 1, 200) * (rng.random(200) < 0.7)
    assert echo(ROWS.assign(l=l, i=i, grant=grant), investment="i", controls="grant").rows == 200


def test_ids_that_differ_by_leading_zeros_are_asked_about():
    rows = PANEL.assign(
        firm=[f"{f:03}" if t > 2 else str(f) for f, t in PANEL[["firm", "t"]].values]
    )
    with pytest.raises(mcsim.DataError, match=r"row 0 \('1'\), row 3 \('001'\).*--ids numbers"):
        fit(rows)
    assert fit(rows, ids="numbers").estimate == EXPECTED
    assert fit(rows, ids="numbers", cluster="firm").data.clusters.max() == 5
    assert fit(rows, ids="text").firms == 11
    assert fit(PANEL.assign(firm=PANEL["firm"].map("{:03}".format))).estimate == EXPECTED


@pytest.mark.parametrize(
    ("form", "per_year", "start"),
    [
        ("{}{:02}", 2, 0),
        ("{}{:02}", 4, 1),
        ("{}-{:02}", 4, 0),
        ("{}.{:02}", 3, 0),
        ("{}{}", 3, 0),
        ("{1:02}/{0}", 2, 1),
        ("{}{:02}", 52, 49),
    ],
)
def test_digits_that_may_count_other_parts_of_a_year_are_asked_about(form, per_year, start):
    years, parts = np.divmod(start + PANEL["t"], per_year)
    rows = PANEL.assign(year=list(map(form.format, 2011 + years, 1 + parts)))
    with pytest.raises(mcsim.DataError, match=f"row 0.*--periods-per-year {per_year} "):
        fit(rows)
    assert fit(rows, periods_per_year=per_year).estimate == EXPECTED
    with pytest.raises(mcsim.DataError, match=f"from 1 to {per_year - 1}"):
        fit(rows, periods_per_year=per_year - 1)


@pytest.mark.parametrize(
    "months", [[1, 4, 7, 10, 13, 16], [1, 2, 3, 4, 5, 6], [3, 9, 15, 21, 27, 33]]
)
def test_evenly_spaced_months_need_no_flag(months):
    years, parts = np.divmod(np.array(months)[PANEL["t"]] - 1, 12)
    assert fit(PANEL.assign(year=201101 + 100 * years + parts)).estimate == EXPECTED


@pytest.mark.parametrize(
    ("share", "options", "expected"),
    [
        ("share_l", {"proxy": "m"}, "l"),
        ("share", {}, "l"),
        ("share", {"free": ["l", "m"], "proxy": "m"}, "m"),
        ("L share", {"free": ["l", "m"], "proxy": "m"}, "l"),
        ("share", {"proxy": "m", "share_of": "l"}, "l"),
        ("share", {"proxy": "m"}, None),
        ("share_m", {"proxy": "m"}, None),
        ("share_m", {}, None),
        ("share_energy", {}, None),
        ("share", {"free": ["l", "m"]}, None),
    ],
)
def test_the_input_of_a_share_is_certain_and_printed_or_else_asked_for(share, options, expected):
    rows = ROWS.assign(**{share: np.log(0.25) + 0.01 * ROWS["i"]})
    if expected is None:
        with pytest.raises(mcsim.DataError, match="--share-of"):
            echo(rows, share=share, **options)
    else:
        assert f"from the share of {expected}, with the noise in output: median 2.0" in str(
            echo(rows, share=share, **options)
        ).replace("1.999", "2.0")


def test_a_share_that_is_no_log_is_refused():
    with pytest.raises(mcsim.DataError, match="not the log of a share"):
        echo(ROWS.assign(share=0.3 + 0.01 * ROWS["i"]), share="share")


@pytest.mark.parametrize(
    "condition",
    ["sector != 'wood'", "sector in ('meble', 'Meble')", "year != 2020", "not firm == 77"],
)
def test_a_filter_on_a_value_that_no_row_has_is_refused(condition):
    with pytest.raises(mcsim.DataError, match="No row has it"):
        echo(ROWS, where=condition)


def test_a_filter_in_another_code_page_names_the_encoding(tmp_path):
    ROWS.to_csv(path := tmp_path / "polish.csv", encoding="cp1250")
    with pytest.raises(mcsim.DataError, match="--encoding"):
        echo(mcsim.read_table(path), where="sector != 'żywność'")
    frame = mcsim.read_table(path, encoding="cp1250")
    assert echo(frame, where=["sector != 'żywność'", "l != 77"]).observations == 150
