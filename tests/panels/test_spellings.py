"""One panel, with its times, ids, exits and names written as people write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcsim

ROLES = {"id": "firm", "time": "year", "output": "y", "free": "l"}


class Lags(mcsim.PythonEstimator):
    """Sums that change if any row is linked to the wrong one, or any exit moves."""

    def fit(self, data, rng):
        y, seen = np.asarray(data.output), np.asarray(data.mask)
        products = y[:, 1:] * y[:, :-1] * (seen[:, 1:] & seen[:, :-1])
        return mcsim.Estimate({"lagged": products.sum(), "leaving": (y * data.exits * seen).sum()})


def generated():
    """Six periods. Firm 2 has a gap, firm 3 enters late, and firms 4 and 5 leave."""
    present = {1: "012345", 2: "01345", 3: "2345", 4: "012", 5: "0123", 12: "012345"}
    rows = pd.DataFrame(
        [(firm, int(t)) for firm, periods in present.items() for t in periods],
        columns=["firm", "t"],
    )
    y, l = np.random.default_rng(0).normal(size=(2, len(rows))).round(4)
    last = rows.groupby("firm")["t"].transform("max")
    return rows.assign(year=2001 + rows["t"], y=y, l=l, leaves=(rows["t"] == last) & (last < 5))


PANEL = generated()
PAIRS = PANEL.merge(PANEL.assign(t=PANEL["t"] + 1), on=["firm", "t"])
EXPECTED = pytest.approx(
    {"lagged": PAIRS["y_x"] @ PAIRS["y_y"], "leaving": PANEL["y"] @ PANEL["leaves"]}
)


def fit(frame, **options):
    return mcsim.fit(frame, Lags(), **ROLES | options)


def month(t):
    return pd.Timestamp("2019-10-31") + pd.offsets.MonthEnd(t)


def quarter(t):
    return pd.Period("2019Q3") + t


def weeks(start, t):
    return pd.Timestamp(start) + pd.Timedelta(weeks=52 * t + (t > 2))


TIMES = {
    "years": lambda firm, t: 2001 + t,
    "short fiscal": lambda firm, t: f"{1997 + t}/{(98 + t) % 100:02}",
    "long fiscal": lambda firm, t: f"{2008 + t}-{2009 + t}",
    "fiscal like months": lambda firm, t: f"{2008 + t}-{9 + t:02}",
    "FY": lambda firm, t: f"FY{(97 + t) % 100:02}",
    "quarters": lambda firm, t: str(quarter(t)),
    "quarter first": lambda firm, t: quarter(t).strftime("Q%q %Y"),
    "quarter digits": lambda firm, t: int(quarter(t).strftime("%Y%q")),
    "quarter decimals": lambda firm, t: float(quarter(t).strftime("%Y.%q")),
    "halves": lambda firm, t: f"{2019 + t // 2}H{1 + t % 2}",
    "months": lambda firm, t: f"{month(t):%Y-%m}",
    "Stata months": lambda firm, t: f"{month(t).year}m{month(t).month}",
    "named months": lambda firm, t: f"{month(t):%b %Y}",
    "month digits": lambda firm, t: int(f"{month(t):%Y%m}"),
    "month ends": lambda firm, t: f"{month(t):%d/%m/%Y}",
    "American": lambda firm, t: f"12/31/{2001 + t}",
    "dots": lambda firm, t: f"31.12.{1 + t:02}",
    "Stata dates": lambda firm, t: f"31dec{2001 + t}",
    "words": lambda firm, t: f"March 31st, {2001 + t}",
    "with the hour": lambda firm, t: f"{2001 + t}-12-31 00:00:00",
    "date digits": lambda firm, t: 20011231 + 10000 * t,
    "day first digits": lambda firm, t: 31122001 + t,
    "Excel days": lambda firm, t: (
        (pd.Timestamp(2001 + t, 12, 31) - pd.Timestamp("1899-12-30")).days
    ),
    "ends by firm": lambda firm, t: f"{2001 + t}-{(3, 6, 12)[firm % 3]:02}-30",
    "52 weeks": lambda firm, t: f"{weeks('2002-01-02', t):%Y-%m-%d}",
    "52 weeks or June": lambda firm, t: weeks("2001-12-30" if firm % 2 else "2001-06-29", t),
}
IDS = {
    "plain": lambda firm, t: firm,
    "point zero": lambda firm, t: f"{firm}.0" if t % 2 else str(firm),
    "zeros": lambda firm, t: f"{firm:03}" if t > 2 else str(firm),
    "exponents": lambda firm, t: f"{firm}e3" if t % 2 else f"{firm},000",
    "names": lambda firm, t: " " * (t % 2) + f"Société {firm}",
}
EXITS = {
    "none": None,
    "flags": lambda rows: rows["leaves"].astype(int),
    "ones and blanks": lambda rows: rows["leaves"].map({True: 1, False: np.nan}),
    "words": lambda rows: rows["leaves"].map({True: "Yes", False: "no"}),
    "logical": lambda rows: rows["leaves"].map({True: "TRUE", False: "FALSE"}),
}


def spelled(rows, time, ids="plain"):
    pairs = list(zip(rows["firm"].tolist(), rows["t"].tolist(), strict=True))
    return rows.assign(
        year=[TIMES[time](*pair) for pair in pairs], firm=[IDS[ids](*pair) for pair in pairs]
    )


def padded(rows):
    whole = pd.MultiIndex.from_product([rows["firm"].unique(), range(6)], names=["firm", "t"])
    rows = rows.set_index(["firm", "t"]).reindex(whole).reset_index()
    return rows.assign(year=2001 + rows["t"], leaves=rows["leaves"].eq(True))


@pytest.mark.parametrize("time", TIMES)
def test_each_way_to_write_time_gives_the_same_lags(time):
    result = fit(spelled(PANEL, time))
    assert result.estimate == EXPECTED
    assert (result.firms, result.periods, result.lags) == (6, 6, len(PAIRS))
    assert "6 firms, 6 periods, 21 usable lags" in str(result)


@pytest.mark.filterwarnings("error::DeprecationWarning:mcsim")
@settings(max_examples=25)
@given(
    time=st.sampled_from(list(TIMES)),
    ids=st.sampled_from(list(IDS)),
    exits=st.sampled_from(list(EXITS)),
    pad=st.booleans(),
    case=st.sampled_from([str, str.upper, str.title]),
    marks=st.sampled_from([",.", ";,", "\t.", " .", "|."]),
    packing=st.sampled_from(["", ".gz", ".zip", ".xz"]),
    blank=st.sampled_from(["NA", ".", "n/a"]),
    seed=st.integers(0, 99),
)
def test_a_panel_spelled_in_random_ways_gives_one_result(
    tmp_path_factory, time, ids, exits, pad, case, marks, packing, blank, seed
):
    rows = spelled(padded(PANEL) if pad else PANEL, time, ids)
    if EXITS[exits]:
        rows["exit"] = EXITS[exits](rows)
    path = tmp_path_factory.mktemp("panel") / f"panel.txt{packing}"
    rows.sample(frac=1, random_state=seed).rename(columns=case).to_csv(
        path, index=False, sep=marks[0], decimal=marks[1], na_rep=blank
    )
    result = fit(
        mcsim.read_table(path),
        exit="exit" if EXITS[exits] else None,
        ids="numbers" if ids == "zeros" else None,
    )
    assert result.estimate == EXPECTED and result.observations == len(PANEL)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [f"01/{1 + t:02}/2020" for t in rows["t"]], "day or the month first.*row 1"),
        (lambda rows: spelled(rows, "quarters")["year"].mask(rows.index == 4, "2020Q5"), "row 4"),
        (
            lambda rows: spelled(rows, "American")["year"].mask(rows.index == 3, "2/30/2004"),
            "row 3",
        ),
        (
            lambda rows: spelled(rows, "American")["year"].mask(rows.index == 3, "3/31/2003"),
            "two dates of one firm.*row 2.*row 3",
        ),
    ],
)
def test_a_time_that_is_ambiguous_or_wrong_is_refused_with_its_rows(change, message):
    with pytest.raises(mcsim.DataError, match=message):
        fit(PANEL.assign(year=change(PANEL)))


def test_the_order_of_a_date_can_be_given():
    dates = [f"01/{1 + t:02}/2020" for t in PANEL["t"]]
    assert fit(PANEL.assign(year=dates), date_order="dmy").estimate == EXPECTED


def test_ids_of_one_number_stay_apart_if_they_share_a_period():
    result = fit(PANEL.assign(firm=PANEL["firm"].astype(str).replace("12", "01")))
    assert result.estimate == EXPECTED and "are different firms" in result.warnings[0]


def test_exit_may_be_its_year_or_a_mark_in_the_row_that_pads_the_next_one():
    years = PANEL["firm"].map({4: 2003, 5: 2004})
    assert fit(PANEL.assign(out=years), exit="out").estimate == EXPECTED
    rows = padded(PANEL)
    after = rows.groupby("firm")["leaves"].cummax() & ~rows["leaves"]
    assert fit(rows.assign(out=after.astype(int)), exit="out").estimate == EXPECTED


def test_a_firm_that_outlives_its_exit_is_refused():
    ever = PANEL.groupby("firm")["leaves"].transform("max")
    with pytest.raises(mcsim.DataError, match="outlives rows that 'ever' marks"):
        fit(PANEL.assign(ever=ever), exit="ever")


def test_a_row_that_lacks_one_value_still_shows_that_its_firm_stayed():
    rows = PANEL.assign(l=PANEL["l"].mask((PANEL["firm"] == 1) & (PANEL["t"] == 5)))
    assert fit(rows).estimate["leaving"] == pytest.approx(PANEL["y"] @ PANEL["leaves"])


def test_a_name_in_another_case_must_be_unambiguous():
    with pytest.raises(mcsim.DataError, match=r"may be any of \['Sales', 'SALES'\]"):
        fit(PANEL.assign(Sales=1, SALES=2), output="sales")


@pytest.mark.parametrize(
    ("column", "options", "warning"),
    [
        (np.exp(PANEL["l"] + 5), {}, "l looks like a level"),
        (PANEL["l"], {"log": True}, "l is often negative"),
        (0 * PANEL["l"] + 2.3, {}, "l has the same value in every row"),
        (1 - 2 * PANEL["t"], {"proxy": "t"}, "t repeats l"),
        (1 - 2 * PANEL["t"], {"instruments": "t"}, "The instrument t is the input l"),
        (PANEL["l"], {"instruments": "l"}, "The instrument l is the input l"),
        (PANEL["l"], {"market": "t"}, "--market has no effect"),
        (PANEL["l"], {"date_order": "dmy"}, "--date-order has no effect"),
    ],
)
def test_what_is_probably_a_mistake_gets_a_warning(column, options, warning):
    assert any(warning in each for each in fit(PANEL.assign(l=column), **options).warnings)
    assert not fit(PANEL).warnings
