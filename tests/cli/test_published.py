"""`mcsim reproduce` on a user's own experiment and published.csv."""

from pathlib import Path

import pandas as pd
import pytest

from mcsim import DataError
from mcsim.analysis.comparison import read_published
from mcsim.cli.commands.published import published_rows
from mcsim.cli.config.composition import compose
from mcsim.cli.config.experiments import find_experiments
from tests.conftest import MINE

ROW = {
    "id": "a",
    "table": "mine",
    "setting": "n=20;mu=0",
    "estimator": "mean",
    "parameter": "mu",
    "statistic": "bias",
    "published": "-0.010",
    "replications": "1000",
    "tolerance": "0.2",
}
HEADER, LINE = ",".join(ROW), ",".join(ROW.values())


def csv_with(**changes):
    return f"{HEADER}\n{','.join((ROW | changes).values())}\n"


@pytest.fixture
def read(tmp_path):
    def rows(text, encoding="utf-8"):
        (tmp_path / "published.csv").write_bytes(text.encode(encoding))
        return read_published(tmp_path / "published.csv", "mine").to_dict("records")

    return rows


@pytest.fixture
def reproduce(mine, command):
    def run(block, text, *arguments):
        Path("conf/mine.yaml").write_text(f"{MINE}published: {block}")
        Path("conf/published.csv").write_text(text)
        return command("reproduce", *(arguments or ["conf/mine.yaml"]))

    return run


@pytest.mark.parametrize("arguments", [["conf/mine.yaml"], ["mine", "--config-dir", "conf"]])
def test_a_row_without_a_setting_or_an_id_is_compared(reproduce, command, arguments):
    code, out, _ = reproduce("{table: mine}", csv_with(id="", setting=""), *arguments)
    verdict = "Of 1 published number, 1 is within tolerance"
    assert code == 0 and "-0.010" in out and verdict in out
    assert verdict in command("report", "results/runs/mine")[1]


def test_a_file_in_a_config_folder_keeps_its_name(mine, command):
    Path("conf/paper").mkdir()
    Path("conf/paper/one.yaml").write_text(MINE + "published: {rows: [parameter]}")
    Path("conf/paper/published.csv").write_text(csv_with(table="paper/one"))
    assert command("reproduce", "conf/paper/one.yaml", "--config-dir", "conf")[0] == 0
    assert len(pd.read_csv("results/runs/paper/one/comparison.csv")) == 1


@pytest.mark.parametrize(
    "text",
    [
        f"\ufeff{HEADER}\r\n{LINE}\r\n",
        f"\n{HEADER.upper()},\n\n{LINE},\n,,,,,,,,,\n",
        f"{HEADER}\n{LINE}".replace(",", " , "),
        csv_with().replace(",", "\t"),
        csv_with(setting='"n=20;mu=0"').replace(",", ";"),
        csv_with(setting="n = 20; mu = 0"),
        csv_with(published="\N{MINUS SIGN}0.010"),
        csv_with(published="-1.0E-2", replications="1e3"),
        csv_with() + "b,another,,,,,,,\n",
    ],
)
def test_other_spellings_give_the_same_row(read, text):
    assert read(text) == [ROW | {"replications": 1000, "tolerance": 0.2}]


def test_names_that_look_like_numbers_or_missing_values_stay_names(read):
    (row,) = read(csv_with(id="1", estimator="NA", parameter="0.50"))
    assert (row["id"], row["estimator"], row["parameter"]) == ("1", "NA", "0.50")


@pytest.mark.parametrize(
    ("column", "field"),
    [
        *((column, "") for column in list(ROW)[3:]),
        *(("setting", field) for field in ('"n=20,mu=0"', "n=", "n:20", "n 20")),
        *(("published", field) for field in ("0.12*", '"0,12"', "5%", "nan")),
        *(("replications", field) for field in ("0", "1.000", "many")),
        ("tolerance", "-0.1"),
    ],
)
def test_a_bad_field_is_named_with_its_line(read, column, field):
    with pytest.raises(DataError, match=f"line 2: {column} must be"):
        read(csv_with(**{column: field}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must name each of id, table"),
        (csv_with().replace("tolerance", "tol"), "must name each of tolerance once"),
        (HEADER, "Unknown table 'mine'"),
        (csv_with(table="mime"), "Did you mean mime"),
        (csv_with() + LINE.replace("mine", ""), "line 3: table must be"),
        (csv_with() + LINE, "line 3: an earlier line has the same entry"),
        (csv_with(published="0,12"), "line 2 has 10 fields"),
        (csv_with() + "b,mine", "line 3 has 2 fields"),
    ],
)
def test_a_bad_file_is_refused(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_another_encoding_is_refused(read):
    with pytest.raises(DataError, match="Save it as CSV in UTF-8"):
        read(csv_with(), "utf-16")


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("{table: mine}", "line 2: tolerance must be"),
        ("true", "published must be a mapping"),
        ("{tabel: mine}", "Did you mean table"),
        ("{rows: parameter}", "published.rows must be a list"),
        ("{statistics: {a: {scael: 2}}}", "Did you mean scale"),
        ("{causes: [{note: a}]}", "needs `ids` and `note`"),
    ],
)
def test_a_mistake_is_found_before_the_run(reproduce, block, message):
    code, _, err = reproduce(block, csv_with(tolerance=""))
    assert code == 1 and message in err and not Path("results").exists()


@pytest.mark.parametrize("name", ["bgps/table9", "hhs/table6", "ahp/table4", "li/tableA7"])
def test_built_in_rows_are_read_as_pandas_reads_them(name):
    file = find_experiments()[name]
    (point,) = compose([f"experiment={name}"], [], False).points
    expected = pd.read_csv(file.with_name("published.csv"), dtype={"published": str})
    rows = published_rows(point.config, file)
    assert rows.to_csv(index=False) == expected.query("table == @name").to_csv(index=False)
