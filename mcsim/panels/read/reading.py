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

    The suffix tells how the file is packed, and the content tells its format. Text is kept as text,
    so that the ids 007 and 7 stay apart; `mcsim.fit` converts the columns that it uses.
    The index holds the file's line or row numbers.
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
            file, chosen = archives.unpack(file, name, Path(scratch), sheet)
            if chosen:
                sheet = unused["sheet"] = None
            if (kind := binary_formats.kind_of(file, name)) is not None:
                frame = binary_formats.read(kind, file, name, columns, encoding, sheet)
        except DataError:
            raise
        except ImportError as error:
            raise DataError(
                f"Reading {name} needs {error.name or 'another package'}. "
                "Install mcsim with the extra [files]."
            ) from error
        except Exception as error:  # each library has errors of its own for a damaged file
            if isinstance(error, OSError) and error.strerror:
                raise DataError(f"Cannot read {name}: {error.strerror}.") from error
            raise DataError(
                f"Cannot read {name}; it may be damaged, or have the wrong suffix "
                f"({type(error).__name__}: {error})."
            ) from error
        if kind is None:
            frame = read_delimited(file, name, columns, encoding, delimiter)
    frame.attrs["decimal"] = decimal
    for option, value in unused.items():
        if value is not None and option not in binary_formats.OPTIONS[kind]:
            warnings.warn(f"--{option} has no effect on a {kind or 'text'} file.", stacklevel=2)
    return frame
