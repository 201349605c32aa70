"""Files as people save them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.panels.prepare import values
from mcsim.panels.prepare.categories import categories
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.shaping import as_panel
from mcsim.panels.read import archives
from mcsim.panels.roles import Roles, pick_columns

ROLES = Roles("valeur", id="société", time="year", free=["l"])
FRAME = pd.DataFrame(
    {
        "société": ["007", "007", "7", "7", "Müller, A; B", "Müller, A; B", "NA"],
        "year": [2001, 2002, 2001, 2003, 2001, 2002, 2002],
        "valeur": [1.5, -2.25, 1234.5678, 0.001, 3.0, 1e-7, 4.0],
        "l": [0.125, 2.0, np.nan, -1.75, 10.5, 3.25, 1.0],
    }
)


def shaped(frame):
    return as_panel(
        pick_columns(frame, ROLES.columns()), ROLES, Reading(), np.zeros(len(frame), bool)
    )


def text_file(edit=str, encoding="utf-8", **options):
    return lambda path: path.write_bytes(
        edit(FRAME.to_csv(index=False, **options)).encode(encoding)
    )


def workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"notes": ["read me"]}).to_excel(book, sheet_name="notes", index=False)
        FRAME.to_excel(book, sheet_name="data", index=False, startrow=3, startcol=1, na_rep=".")
        book.sheets["data"]["A1"] = "Annual survey"


CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    def write(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return write


def tarred(path):
    with tarfile.open(path, "w:gz") as bundle:
        (member := tarfile.TarInfo("../a.csv")).size = len(CSV)
        bundle.addfile(member, io.BytesIO(CSV))


def for_r(frame):
    return frame.astype({"société": object})


def zipped_r(path):
    rdata.write_rds(path, for_r(FRAME))
    zipped({"a.rds": path.read_bytes()})(path)


FORMS = {
    "table.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "table.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "table.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "table.zip": zipped({"d/a.csv": CSV, "README.txt": "hello", "__MACOSX/d/._a.csv": "x"}),
    "table.tgz": tarred,
    "table.tar.gz": tarred,
    "TABLE[1].CSV.GZ": lambda path: path.write_bytes(gzip.compress(CSV)),
    "r.zip": zipped_r,
    "r.rda": lambda path: rdata.write_rda(path, {"panel": for_r(FRAME)}, compression="bzip2"),
    "plain.rds": lambda path: rdata.write_rds(path, for_r(FRAME), compression=None),
    "stata.dta.gz": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "spaces.txt": text_file(sep=" ", na_rep="n.a."),
    "aligned.txt": text_file(
        lambda text: text.replace(" 200", "   200").replace("\n", " \n  "), sep=" ", na_rep="-"
    ),
    "write_table.txt": lambda path: FRAME.to_csv(path, sep=" ", na_rep="NA", index_label=False),
    "spss.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "spss.zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "r.rds": lambda path: rdata.write_rds(path, for_r(FRAME)),
    "r.RData": lambda path: rdata.write_rda(
        path, {"other": pd.DataFrame({"x": [1.0]}), "panel": for_r(FRAME)}, compression="xz"
    ),
    "plain.csv": text_file(),
    "tabs.tsv": text_file(sep="\t"),
    "mark.csv": text_file(encoding="utf-8-sig"),
    "utf16.txt": text_file(encoding="utf-16", sep="\t", lineterminator="\r\n"),
    "windows.csv": text_file(encoding="cp1252", lineterminator="\r\n"),
    "old_mac.csv": text_file(lineterminator="\r"),
    "semicolons.csv": text_file(sep=";"),
    "decimal_commas.csv": text_file(sep=";", decimal=","),
    "quoted_decimal_commas.csv": text_file(decimal=","),
    "thousands.csv": text_file(
        lambda text: text.replace("1234,5678", "1.234,5678"), sep=";", decimal=","
    ),
    "declared.csv": text_file(lambda text: "sep=|\n" + text, sep="|"),
    "title.csv": text_file(lambda text: "Annual survey, by year\n,,,\n\n" + text),
    "empty_rows.csv": text_file(lambda text: text.replace("\n7,", "\n\n,,,\n  \n7,") + "\n\n"),
    "stata_dots.csv": text_file(na_rep="."),
    "padded.csv": text_file(
        lambda text: text.replace(",year,", ", year ,").replace(",2002,", ", 2002 ,")
    ),
    "trailing_delimiter.csv": text_file(lambda text: text.replace(".125\n", ".125,\n")),
    "stata.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "table.parquet": lambda path: FRAME.set_index(["société", "year"]).to_parquet(path),
    "book.xlsx": workbook,
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_panel(tmp_path, name):
    FORMS[name](tmp_path / name)
    read, clean = shaped(mcsim.read_table(tmp_path / name, ROLES.columns())), shaped(FRAME)
    assert read.dropped == {"l is missing": 1} and len(read.data.output) == 4
    for column, expected in clean.data.columns().items():
        np.testing.assert_array_equal(read.data.columns()[column], expected)


HEADER = "société;year;valeur;l\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows"),
        (HEADER + "a;2001;1,234;2\n", r"'valeur' has line 2 \('1,234'\).*--decimal"),
        (
            HEADER + "a;2001;1,5;2,5\n\nb;2001;1.5;2\n",
            r"'valeur' must hold numbers, with ',' .*line 4 \('1.5'\)",
        ),
        ("title\n" + HEADER + "a;2001;1;2\na;2001;3;4\n", "first line 3 .*line 4"),
        (HEADER + "a;2001;1;2;3\n", "line 2: it has 5 fields"),
        (HEADER + "a;2001;1;2\na;2002;2\n", "line 3: it has 3 fields"),
        (
            HEADER + '"a;2001;1;2\nb;2001;1;2\n"c" d;2001;1;2\n',
            "line 2: a quote that is not closed",
        ),
        (HEADER.replace(";", "\t") + "a\t2001\t987\t2\na\t2002\t1.020\t2\n", "--decimal"),
        (HEADER + "a;2001;1;2\na;2002;1;2;3;4\n", "line 3"),
        (HEADER + 'a;2001;"1;2\n', "not a well-formed table"),
        ("société;year;valeur;l;l\na;2001;1;2;3\n", "2 columns named 'l'"),
        (b"PK\x03\x04 cut short", "may be damaged"),
        (b"PAR1 cut short", "may be damaged"),
        (gzip.compress(CSV), "give it a suffix"),
        (HEADER.encode("utf-16-be"), "--encoding"),
        (b"\xd0\xcf\x11\xe0", "old Excel"),
        (b"\x89PNG\r\n\x1a\n\x00" + b"x" * 300, "not a text table"),
    ],
)
def test_an_ambiguous_or_broken_file_gets_a_message_with_the_cause(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(mcsim.DataError, match=message):
        shaped(mcsim.read_table(tmp_path / "file", ROLES.columns()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("rows", [1, 40])
def test_names_are_right_also_in_a_small_file(tmp_path, caplog, encoding, rows):
    for name in ("Société", "Ñandú", "ÉÀ", "€", "€ Þór", "Größe", "Škoda", "½ µ²", "“São João”"):
        text = "firm;year\r\n" + f"{name};2001\r\n" * rows
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        assert set(mcsim.read_table(tmp_path / "a.csv")["firm"]) == {name}
    assert ("--encoding" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16-be"])
def test_another_encoding_can_be_given(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes("firm;year\nżywność;2001\n".encode(encoding))
    assert mcsim.read_table(tmp_path / "a.csv", encoding=encoding)["firm"].item() == "żywność"
    for wrong in ("utf-8", "no-such"):
        with pytest.raises(mcsim.DataError, match="--encoding"):
            mcsim.read_table(tmp_path / "a.csv", encoding=wrong)


def test_an_ambiguous_decimal_mark_can_be_given(tmp_path):
    (tmp_path / "file").write_text(HEADER + "a;2001;1,234;2\n", encoding="utf-8")
    outputs = [
        shaped(mcsim.read_table(tmp_path / "file", decimal=mark)).data.output.item()
        for mark in ",."
    ]
    assert outputs == [1.234, 1234]


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="old", index=False)
        FRAME.head(2).to_excel(book, sheet_name="new", index=False)
    with pytest.raises(mcsim.DataError, match="--sheet"):
        mcsim.read_table(tmp_path / "book.xlsx", ROLES.columns())
    assert len(mcsim.read_table(tmp_path / "book.xlsx", sheet="new")) == 2


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(archives.LARGEST_FILE + 1)
    with pytest.raises(mcsim.DataError, match="the limit is 32 GiB"):
        mcsim.read_table(tmp_path / "huge.csv")


@given(st.lists(st.floats(allow_nan=False), max_size=8), st.sampled_from(".,"))
def test_numbers_survive_either_decimal_mark(numbers, mark):
    numbers = [0.5, *numbers]
    frame = pd.DataFrame({"x": [repr(number).replace(".", mark) for number in numbers]})
    assert values.numbers(frame, ["x"])["x"].tolist() == numbers


def test_na_among_numeric_ids_is_missing_and_a_note_below_the_table_is_counted(tmp_path):
    (tmp_path / "file").write_text(
        HEADER + "1;2001;1;2\nNA;2001;1;2\nNA;2002;1;2\n2\n", encoding="utf-8"
    )
    assert shaped(mcsim.read_table(tmp_path / "file")).dropped == {
        "société is missing": 2,
        "year is missing": 1,
    }


def test_ids_that_look_the_same_are_one_firm():
    ids = ["Café 1", "Cafe\u0301 1", "Café\u00a01", "Café  1", " Café\t1", "Café1", "café 1"]
    assert categories(pd.Series(ids)).codes.tolist() == [0, 0, 0, 0, 0, 1, 2]


@given(st.permutations(range(4)))
def test_firms_with_the_same_mean_output_keep_their_order_whatever_that_of_the_rows(order):
    rows = pd.DataFrame(
        {"société": [1, 1, 2, 2], "year": [1, 2, 1, 2], "valeur": [1, 2, 2, 1], "l": 1.0}
    )
    np.testing.assert_array_equal(shaped(rows.iloc[order]).data.output, shaped(rows).data.output)


def test_a_sas_transport_file_is_read(tmp_path):
    frame = FRAME.rename(columns={"société": "firm"})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt")
    assert (
        mcsim.read_table(tmp_path / "a.xpt").fillna(0).values.tolist()
        == frame.fillna(0).values.tolist()
    )


@pytest.mark.parametrize(
    "name", ["table.csv.gz", "table.zip", "table.xz", "table.tgz", "r.rds", "r.RData", "book.xlsx"]
)
def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    monkeypatch.setitem(globals(), "FRAME", pd.concat([FRAME] * 500, ignore_index=True))
    monkeypatch.setitem(globals(), "CSV", CSV * 500)
    (zipped({"a.csv": CSV}) if name == "table.zip" else FORMS[name])(tmp_path / name)
    monkeypatch.setattr(archives, "LARGEST_FILE", 2 * (tmp_path / name).stat().st_size)
    with pytest.raises(mcsim.DataError, match="after unpacking"):
        mcsim.read_table(tmp_path / name)


def test_an_archive_of_two_tables_needs_a_choice_and_a_cut_one_is_refused(tmp_path):
    zipped({"a.csv": CSV, "b.csv": "x\n1\n"})(tmp_path / "two.zip")
    with pytest.raises(mcsim.DataError, match=r"a.csv, b.csv.*--sheet"):
        mcsim.read_table(tmp_path / "two.zip")
    assert len(mcsim.read_table(tmp_path / "two.zip", sheet="b.csv")) == 1
    (tmp_path / "cut.gz").write_bytes(gzip.compress(CSV)[:-20])
    with pytest.raises(mcsim.DataError, match=r"cut.gz; it may be damaged"):
        mcsim.read_table(tmp_path / "cut.gz")


def test_labelled_values_stay_codes_and_keep_their_labels(tmp_path):
    frame, labels = pd.DataFrame({"x": [1, 2, 5, 2]}), {"x": {1: "a b", 2: "c", 5: "c"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    for name in ("a.dta", "a.sav"):
        with pytest.warns(UserWarning, match="--delimiter has no effect"):
            read = mcsim.read_table(tmp_path / name, delimiter=";")
        assert read["x"].tolist() == [1, 2, 5, 2] and read.attrs["labels"] == labels
