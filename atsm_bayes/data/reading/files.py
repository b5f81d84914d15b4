"""The grids or the frame in a file, whose format is told from its content."""

import io
import os
from pathlib import Path

import pandas as pd

from atsm_bayes.data.options import Options, spell
from atsm_bayes.data.reading.grid import Grid
from atsm_bayes.data.reading.text import text_grid
from atsm_bayes.data.reading.workbook import sheet_grids
from atsm_bayes.errors import AtsmError, DataError
from atsm_bayes.support.limits import LIMITS, check_limit

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_file(source: object, options: Options) -> tuple[str, list[Grid] | pd.DataFrame]:
    """A file's name, and its sheets, its text as one grid, or its Parquet frame."""
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"Expected the path of a file, not {type(source).__name__}: "
            "pass a path, or give a DataFrame to YieldPanel.from_frame."
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (pathlib raises on an unknown user)
    content = _read_bytes(path)
    if content.startswith(_WORKBOOK_MARKS):
        return path.name, sheet_grids(content, path.name, options.sheet)
    if options.sheet is not None:
        raise DataError(f"{path.name} is not a workbook: leave out {spell('sheet')}.")
    if content.startswith(b"PAR1"):
        return path.name, _parquet_frame(content, path.name)
    if content[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"{", b"[{")):
        raise DataError(f"{path.name} is a web page, XML or JSON: download the data as CSV.")
    return path.name, [text_grid(content, path.name, options)]


def _read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        check_limit("file", size)
        with path.open("rb") as stream:
            # A pipe has no size beforehand.
            content = stream.read(size or LIMITS["file"].most + 1)
    except AtsmError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path} ({reason}): check the path.") from None
    check_limit("file", len(content))
    return content


def _parquet_frame(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_limit("cells", stored.metadata.num_rows * stored.metadata.num_columns)
        return stored.read().to_pandas()
    except AtsmError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise DataError(f"{name} is damaged Parquet ({str(error)[:80]}): save it again.") from None
