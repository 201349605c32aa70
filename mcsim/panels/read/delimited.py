"""Text tables as people save them: any usual encoding or delimiter, with a title or blank rows."""

import csv
import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from bs4 import UnicodeDammit

from mcsim.model import DataError
from mcsim.panels.prepare.values import LINE

_DELIMITERS = (",", ";", "\t", "|", " ")
_ADVICE = "Set --encoding, as in cp1250 or utf-16-le. If it is packed, give it a suffix like .gz."
_HEAD_ROWS, _HEAD_CHARACTERS = 50, 2**20
_PIECE_ROWS = 50_000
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


def _decode(file: Path, shown: str, encoding: str | None) -> str:
    """The text of the file, with plain line ends."""
    content = file.read_bytes()
    # This tries a byte-order mark and then these two in turn. Statistics misread small files.
    used = encoding or UnicodeDammit(content, user_encodings=["utf-8", "cp1252"]).original_encoding
    try:
        text = content.decode(str(used))
    except (LookupError, UnicodeError) as error:
        raise DataError(f"Cannot read {shown} as {used} ({error}). {_ADVICE}") from error
    if "\0" in text:
        raise DataError(f"{shown} is not a text table in {used}, nor in another format. {_ADVICE}")
    if encoding is None and not str(used).startswith("utf"):  # code pages cannot be told apart
        _log.warning("%s is read as %s. If names look wrong, set --encoding.", shown, used)
    return re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _reader(text: str, delimiter: str) -> Any:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":  # aligned columns have runs of blanks, also at the ends of a line
        lines = (f"{line.expandtabs(1).strip()}\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _layout(
    head: str, columns: Collection[str], delimiter: str | None
) -> tuple[str, int, list[str]]:
    """The delimiter, the line on which the header ends, and its names."""
    if delimiter is None and (declared := re.match(r'"?sep=(.)"?\n', head)):
        delimiter = declared[1]
    options = []
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        reader = _reader(head, candidate)
        numbered = [(row, reader.line_num) for row in itertools.islice(reader, _HEAD_ROWS)]
        position, found = find_header([row for row, _ in numbered], columns)
        names, line = numbered[position]
        even = sum(len(row) == len(names) for row, _ in numbered) if len(names) > 1 else 0
        # Names and values may have spaces in them, so spaces separate only if nothing else does.
        whole = not any(name.count('"') % 2 for name in names)  # no quoted value is cut in two
        rank = found, even > 1, whole, candidate != " ", even, len(names)
        widths = {len(row) for row, _ in numbered[position + 1 :]}
        if candidate == " " and widths == {len(names) + 1}:
            names = ["", *names]  # R's write.table gives the row names no heading
            rank = found, True, whole, False, len(numbered), len(names)
        options.append((rank, (candidate, line, names)))
    return max(options, key=lambda option: option[0])[1]


def read_delimited(
    file: Path, shown: str, columns: Collection[str], encoding: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Every cell as text, indexed by line."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(
            f"The delimiter must be one character, `tab` or `space`, not {delimiter!r}."
        )
    text = _decode(file, shown, encoding)
    if not text.strip():
        raise DataError(f"{shown} is empty.")
    try:
        delimiter, header_line, names = _layout(text[:_HEAD_CHARACTERS], columns, delimiter)
    except csv.Error as error:
        raise DataError(f"{shown} is not a well-formed table: {error}.") from error
    body = "".join(text.split("\n", header_line)[header_line:])
    frames = []
    rows = _checked_rows(shown, body, delimiter, header_line, names)
    # In pieces, since Python's strings take several times the memory of a frame's.
    while piece := list(itertools.islice(rows, _PIECE_ROWS)):
        lines, cells = zip(*piece, strict=True)
        frames.append(pd.DataFrame(list(cells), pd.Index(lines, name=LINE), dtype="string"))
    frame = pd.concat(frames) if frames else pd.DataFrame(columns=range(len(names)))
    frame = frame.set_axis(list(map(tidy_name, names)), axis=1)
    frame.attrs["delimiter"] = delimiter
    return frame


def _checked_rows(
    shown: str, body: str, delimiter: str, header_line: int, names: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line. pandas would pad a short row without a word."""
    reader = _reader(body, delimiter)
    width, line, end = len(names), header_line + 1, header_line
    needed = max((at + 1 for at, name in enumerate(names) if name.strip()), default=1)
    try:
        for row in reader:
            line, end = end + 1, header_line + reader.line_num
            if not (joined := "".join(row)).strip():
                continue
            if "\n" in joined and any(_has_swallowed_rows(cell, delimiter, width) for cell in row):
                raise csv.Error("a quote that is not closed runs on over the following rows")
            if len(row) != width:
                # A lone cell is a note below the table. It is dropped, and counted, as incomplete.
                if 1 < len(row) < needed or "".join(row[width:]).strip():
                    raise csv.Error(f"it has {len(row)} fields, and the header has {needed}")
                row = [*row, *[""] * width][:width]
            yield line, row
            line = end + 1
    except csv.Error as error:
        raise DataError(
            f"{shown} is not a well-formed table at line {line}: {error}. A value that contains "
            f"{delimiter!r} must be in quotes, and a missing one needs an empty field."
        ) from error


def _has_swallowed_rows(cell: str, delimiter: str, width: int) -> bool:
    return "\n" in cell and cell.count(delimiter) >= width - 1
