"""Text tables as people save them: any usual encoding or delimiter, with a title or blank rows."""

import codecs
import csv
import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from mcsim.model import DataError
from mcsim.panels.values import LINE

_DELIMITERS = (",", ";", "\t", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_ROWS, _HEAD_CHARACTERS = 50, 2**20
_WINDOWS_1252 = "".join(
    bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
)
_log = logging.getLogger("mcsim")


def tidy_name(name: object) -> str:
    """A column's name without padding, in one Unicode form."""
    return unicodedata.normalize("NFC", str(name)).strip().strip("\ufeff")


def find_header(rows: Sequence[Sequence[str]], columns: Collection[str]) -> tuple[int, int]:
    """The position of the header, and how many of the wanted columns it has.

    It is the first row with the most of them, or failing that the first of the usual width.
    """
    wanted = {tidy_name(name).casefold() for name in columns}
    found = [len(wanted & {tidy_name(cell).casefold() for cell in row}) for row in rows]
    if max(found):
        return found.index(max(found)), max(found)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = sorted(filled)[len(filled) // 2]
    return next(at for at, count in enumerate(filled) if count > usual / 2 or not usual), 0


def _decode(file: Path, encoding: str | None) -> str:
    content = file.read_bytes()
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > min(len(content), 200) / 4:
        encoding = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(
            f"Unknown encoding {encoding!r}. Examples: utf-8, utf-16, cp1252."
        ) from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"{file} is not valid {encoding} ({error}). Set --encoding.") from error
        # Code pages agree on digits and delimiters, and a wrong one still keeps distinct ids apart.
        _log.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If names look wrong, set --encoding.",
            file,
        )
        text = codecs.charmap_decode(content, "strict", _WINDOWS_1252)[0]
    if "\0" in text:
        raise DataError(f"{file} is not a text table, nor a Stata, Parquet or xlsx file.")
    return (
        text.lstrip("\ufeff")
        .rstrip("\x1a")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def _layout(
    head: str, columns: Collection[str], delimiter: str | None
) -> tuple[str, int, list[str]]:
    """The delimiter, the line on which the header ends, and its names."""
    if delimiter is None and (declared := re.match(r'"?sep=(.)"?\n', head)):
        delimiter = declared[1]
    options = []
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        reader = csv.reader(io.StringIO(head), delimiter=candidate, skipinitialspace=True)
        numbered = [(row, reader.line_num) for row in itertools.islice(reader, _HEAD_ROWS)]
        position, found = find_header([row for row, _ in numbered], columns)
        names, line = numbered[position]
        even = sum(len(row) == len(names) for row, _ in numbered) * (len(names) > 1)
        options.append(((found, even, len(names)), (candidate, line, names)))
    return max(options, key=lambda option: option[0])[1]


def read_delimited(
    file: Path,
    columns: Collection[str],
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> pd.DataFrame:
    """Every cell as text, indexed by line."""
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character or `tab`, not {delimiter!r}.")
    text = _decode(file, encoding)
    if not text.strip():
        raise DataError(f"{file} is empty.")
    header_line = 1
    try:
        delimiter, header_line, names = _layout(text[:_HEAD_CHARACTERS], columns, delimiter)
        body = "".join(text.split("\n", header_line)[header_line:])
        # One spare column tolerates a delimiter at the end of each line, and shows a row too long.
        frame = pd.read_csv(
            io.BytesIO((delimiter * len(names) + "\n" + body).encode()),
            sep=delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        reason = re.sub(
            r"(?<=line )\d+", lambda line: str(int(line[0]) + header_line - 1), str(error).strip()
        )
        raise DataError(
            f"{file} is not a well-formed table: {reason}. Check its quotes and delimiters."
        ) from error
    frame = frame.iloc[1:].set_axis(
        pd.RangeIndex(header_line + 1, header_line + len(frame), name=LINE)
    )
    if (too_long := frame.iloc[:, -1].str.strip() != "").any():
        raise DataError(
            f"Line {too_long.idxmax()} of {file} has more fields than the header's {len(names)}. "
            f"A value that contains {delimiter!r} must be in quotes."
        )
    frame = frame.iloc[:, :-1].set_axis(list(map(tidy_name, names)), axis=1)
    blank = frame.iloc[:, 0].str.strip() == ""
    for position in range(1, len(names)):
        blank[blank] = frame.iloc[:, position][blank].str.strip() == ""
    frame = frame[~blank]
    frame.attrs = {"decimal": decimal, "delimiter": delimiter}
    return frame
