"""Read a table in any of the formats in which panels are kept."""

import os
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mcsim.model import DataError
from mcsim.model.errors import unknown
from mcsim.panels.delimited import find_header, read_delimited
from mcsim.panels.values import ROW

# A census of a million firms over twenty years, with twenty columns, is about 4 GiB as CSV.
LARGEST_FILE = 32 * 2**30
_HEADER_ROWS = 50


def read_table(
    path: str | os.PathLike[str],
    columns: Collection[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, Stata, Parquet or xlsx file as a frame for `mcsim.fit`.

    The format is told by the content. Text is kept as text, so that the ids 007 and 7 stay apart;
    `mcsim.fit` converts the columns that it uses. The index holds the file's line or row numbers.

    Args:
        path: The file.
        columns: Names that the header has. They help to find it below a title.
        encoding, delimiter, decimal: For a text file, in place of what is detected.
        sheet: For a workbook, in place of the one sheet that has the columns.
    """
    file = Path(path).expanduser()
    try:
        _check_size(file, file.stat().st_size)
        with file.open("rb") as opened:
            start = opened.read(16)
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror}.") from error
    if not start:
        raise DataError(f"{file} is empty.")
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise DataError(
            f"{file} is an old Excel file, a gzip archive or a PDF. Save it as xlsx or CSV."
        )
    is_old_stata = file.suffix.lower() == ".dta" and start[1:3] in (b"\x01\x01", b"\x02\x01")
    if not (is_old_stata or start.startswith((b"PAR1", b"PK\x03\x04", b"<stata_dta>"))):
        return read_delimited(file, columns, encoding, delimiter, decimal)
    try:
        frame = _read_binary(file, start, columns, sheet)
    except ImportError as error:
        raise DataError(
            f"Reading {file} needs openpyxl or pyarrow. Install mcsim with the extra [files]."
        ) from error
    except DataError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"Cannot read {file}; it may be damaged ({type(error).__name__}: {error})."
        ) from error
    frame.attrs = {"decimal": decimal}
    return frame


def _check_size(file: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise DataError(
            f"{file} holds {size / 2**30:,.0f} GiB, and the limit is {LARGEST_FILE // 2**30} GiB. "
            "Keep only the columns and the industry that you need."
        )


def _read_binary(
    file: Path, start: bytes, columns: Collection[str], sheet: str | None
) -> pd.DataFrame:
    if start.startswith(b"PK"):
        return _read_workbook(file, columns, sheet)
    if start.startswith(b"PAR1"):
        frame = pd.read_parquet(file)
        frame = (
            frame.reset_index()
            if any(name not in (None, *frame.columns) for name in frame.index.names)
            else frame
        )
    else:
        frame = pd.read_stata(file, convert_categoricals=False)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=ROW))


def _read_workbook(file: Path, columns: Collection[str], sheet: str | None) -> pd.DataFrame:
    with zipfile.ZipFile(file) as archive:
        _check_size(file, sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(file, engine="openpyxl") as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(unknown("sheet", sheet, book.sheet_names))
        headers = {}
        for name in [sheet] if sheet else book.sheet_names:
            top = book.parse(name, header=None, nrows=_HEADER_ROWS, dtype=object, na_filter=False)
            if len(top):
                headers[name] = find_header(top.astype(str).values.tolist(), columns)
        if not headers:
            raise DataError(f"{file} has no data.")
        most = max(found for _, found in headers.values())
        best = [name for name, (_, found) in headers.items() if found == most]
        if len(best) > 1 and most == len(set(columns)):
            raise DataError(
                f"The sheets {best} of {file} could each be meant. Choose one with --sheet."
            )
        cells = book.parse(best[0], header=None, dtype=object, na_filter=False)
    header = headers[best[0]][0]
    frame = cells.iloc[header + 1 :].set_axis(
        [str(name).strip() for name in cells.iloc[header]], axis=1
    )
    frame.index = pd.Index(frame.index + 1, name=ROW)
    return frame[(frame != "").any(axis=1)]
