"""Read a table in any of the formats in which panels are kept."""

import os
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mcsim.model import DataError
from mcsim.panels.read import archives, binary_formats
from mcsim.panels.read.delimited import read_delimited

_MOST_LAYERS = 3  # an R file, which is compressed, in a compressed tar


def read_table(
    path: str | os.PathLike[str],
    columns: Collection[str] = (),
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A text, Stata, SPSS, SAS, R, Parquet or xlsx file, maybe packed, as a frame for `mcsim.fit`.

    The format is told by the content. Text is kept as text, so that the ids 007 and 7 stay apart;
    `mcsim.fit` converts the columns that it uses. The index holds the file's line or row numbers.
    Labelled values stay codes, and `attrs["labels"]` has their labels by column.

    Args:
        path: The file.
        columns: Names that the header has. They help to find it below a title.
        encoding: For a text, SPSS, SAS or R file, in place of what is detected.
        delimiter, decimal: The same for a text file.
        sheet: The sheet of a workbook, the file in an archive or the frame in an R workspace, if
            several could be meant.
    """
    file = Path(path).expanduser()
    name, unused = str(file), {"encoding": encoding, "delimiter": delimiter, "sheet": sheet}
    with tempfile.TemporaryDirectory(prefix="mcsim-", ignore_cleanup_errors=True) as scratch:
        try:
            archives.check_size(name, file.stat().st_size)
            for layer in range(_MOST_LAYERS):
                folder = Path(scratch, str(layer))
                if (unpacked := archives.unpack(file, name, folder, unused["sheet"])) is None:
                    break
                file, chosen = unpacked
                unused["sheet"] = None if chosen else unused["sheet"]
            kind = binary_formats.kind_of(file, name)
        except OSError as error:
            raise DataError(f"Cannot read {name}: {error.strerror or error}.") from error
        if kind is None:
            frame = read_delimited(file, name, columns, encoding, delimiter, decimal)
        else:
            frame = binary_formats.read(kind, file, name, columns, encoding, unused["sheet"])
            frame.attrs["decimal"] = decimal
    for option, value in unused.items():
        if value is not None and option not in binary_formats.OPTIONS[kind]:
            warnings.warn(f"--{option} has no effect on a {kind or 'text'} file.", stacklevel=2)
    return frame
