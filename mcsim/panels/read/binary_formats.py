"""The files of statistical packages and spreadsheets, each through its established reader."""

import re
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim.model import DataError
from mcsim.model.errors import unknown
from mcsim.panels.prepare.values import ROW
from mcsim.panels.read.archives import check_size
from mcsim.panels.read.delimited import find_header, tidy_name

_STARTS = {
    "workbook": rb"PK\x03\x04",
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
    "R": rb"RD[AX][23]\n|X\n\x00\x00\x00|A\n[23]\n",
}
# The options of `read_table` that each format takes. None stands for text.
OPTIONS: dict[str | None, tuple[str, ...]] = {
    None: ("encoding", "delimiter"),
    "workbook": ("sheet",),
    "R": ("encoding", "sheet"),
    **dict.fromkeys(("Parquet", "Stata"), ()),
    **dict.fromkeys(("SPSS", "SAS"), ("encoding",)),
}
_HEADER_ROWS = 50


def kind_of(file: Path, shown: str) -> str | None:
    """The format that the first bytes tell, or None for text. `shown` names it in messages."""
    with file.open("rb") as opened:
        start = opened.read(32)
    if not start:
        raise DataError(f"{shown} is empty.")
    if start.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise DataError(f"{shown} is an old Excel file or a PDF. Save it as xlsx or CSV.")
    return next((kind for kind, pattern in _STARTS.items() if re.match(pattern, start)), None)


def read(
    kind: str,
    file: Path,
    shown: str,
    columns: Collection[str],
    encoding: str | None,
    sheet: str | None,
) -> pd.DataFrame:
    """The table, indexed by row."""
    if kind == "workbook":
        return _workbook(file, shown, columns, sheet)
    if kind == "R":
        frame = _r(file, shown, columns, encoding, sheet)
    elif kind in ("SPSS", "SAS"):
        frame = _spss_or_sas(file, encoding)
    else:
        frame = _stata(file) if kind == "Stata" else _parquet(file)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=ROW)
    return frame


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    frame.attrs["labels"] = {
        tidy_name(name): {
            code if isinstance(code, str) else float(code): x for code, x in each.items()
        }
        for name, each in labels.items()
    }
    return frame


def _parquet(file: Path) -> pd.DataFrame:
    frame = pd.read_parquet(file)
    in_index = any(name not in (None, *frame.columns) for name in frame.index.names)
    return frame.reset_index() if in_index else frame


def _stata(file: Path) -> pd.DataFrame:
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        frame, has_labels = reader.read(), bool(reader.value_labels())
    if not has_labels:
        return frame
    # pandas does not say which column has which labels, except by applying them.
    labels = {}
    with pd.read_stata(file, iterator=True) as reader, warnings.catch_warnings(action="ignore"):
        for table in reader.value_labels().values():  # it refuses a label that occurs twice
            table.update({code: f"{code} {label}" for code, label in table.items()})
        for name, applied in reader.read().select_dtypes("category").items():
            pairs = pd.DataFrame({"code": frame[name], "label": applied}).drop_duplicates("code")
            labels[name] = {c: x.partition(" ")[2] for c, x in pairs.values if isinstance(x, str)}
    return _labelled(frame, labels)


def _spss_or_sas(file: Path, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    with file.open("rb") as opened:
        readers: dict[bytes, Any] = {b"$": pyreadstat.read_sav, b"H": pyreadstat.read_xport}
        reader = readers.get(opened.read(1), pyreadstat.read_sas7bdat)
    frame, about = reader(str(file), encoding=encoding)
    return _labelled(frame, about.variable_value_labels)


def _r(
    file: Path, shown: str, columns: Collection[str], encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    import rdata

    def vector(values: Any, attributes: Mapping[str, Any]) -> Any:
        return values

    def dates(unit: Any) -> Any:
        return lambda values, _: pd.to_datetime(values, unit=unit)

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(("haven_labelled", "labelled", "AsIs"), vector),
        "Date": dates("D"),
        "POSIXct": dates("s"),
    }
    # rdata warns of each class that it reads as its parent class.
    with warnings.catch_warnings(action="ignore"):
        held = rdata.read_rds(file, constructor_dict=classes, default_encoding=encoding or "utf-8")
    objects: dict[Any, Any] = held if isinstance(held, dict) else {sheet or "": held}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if sheet is not None and sheet not in frames:
        raise DataError(unknown("data frame", sheet, frames))
    if not frames:
        raise DataError(f"{shown} holds no data frame.")
    found = {name: find_header([list(map(str, x))], columns)[1] for name, x in frames.items()}
    best = [sheet] if sheet else [name for name in found if found[name] == max(found.values())]
    if len(best) > 1:
        raise DataError(
            f"The frames {best} of {shown} could each be meant. Choose one with --sheet."
        )
    return frames[best[0]].rename(columns=str)


def _workbook(file: Path, shown: str, columns: Collection[str], sheet: str | None) -> pd.DataFrame:
    with zipfile.ZipFile(file) as parts:  # a workbook is a zip file, so the limit applies inside it
        check_size(shown, sum(each.file_size for each in parts.infolist()))
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(file, engine="openpyxl") as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(unknown("sheet", sheet, book.sheet_names))
        headers = {}
        for name in [sheet] if sheet else book.sheet_names:
            top = book.parse(name, header=None, nrows=_HEADER_ROWS, dtype=object, na_filter=False)
            if len(top):
                headers[name] = find_header(top.astype(str).values.tolist(), columns)
        if not headers:
            raise DataError(f"{shown} has no data.")
        most = max(found for _, found in headers.values())
        best = [name for name, (_, found) in headers.items() if found == most]
        if len(best) > 1 and most == len(set(columns)):
            raise DataError(
                f"The sheets {best} of {shown} could each be meant. Choose one with --sheet."
            )
        cells = book.parse(best[0], header=None, dtype=object, na_filter=False)
    header = headers[best[0]][0]
    frame = cells.iloc[header + 1 :].set_axis(
        [str(name).strip() for name in cells.iloc[header]], axis=1
    )
    frame.index = pd.Index(frame.index + 1, name=ROW)
    return frame[(frame != "").any(axis=1)]
