"""Read a panel from a tidy CSV file."""

import codecs
import csv
import io
import os
from pathlib import Path

import pandas as pd

from atsm_bayes.data.conventions import (
    Compounding,
    Frequency,
    MaturityUnit,
    Units,
    YieldType,
    resolve_quotation,
)
from atsm_bayes.data.panel import YieldPanel
from atsm_bayes.data.table import Table, build_table
from atsm_bayes.data.tidy import interpret
from atsm_bayes.errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_yields(
    path: str | os.PathLike[str],
    *,
    macro: pd.DataFrame | str | os.PathLike[str] | None = None,
    units: Units | None = None,
    yield_type: YieldType | None = None,
    compounding: Compounding | None = None,
    frequency: Frequency | None = None,
    maturity_unit: MaturityUnit | None = None,
    dayfirst: bool | None = None,
) -> YieldPanel:
    """Read a CSV file with a date column and a column per maturity, such as m12, "3M" or "10Y".

    Blank cells are missing, and other numeric columns become macro series. The options are those
    of `YieldPanel.from_frame`, and `macro` may also be the path of a second CSV file.
    """
    yield_type, compounding = resolve_quotation(yield_type, compounding)
    table = _read_table(path, dayfirst)
    macro_table = None
    if isinstance(macro, pd.DataFrame):
        macro_table = build_table(macro, dayfirst)
    elif macro is not None:
        macro_table = _read_table(macro, dayfirst)
    yields, series, frequency = interpret(table, macro_table, units, frequency, maturity_unit)
    return YieldPanel(
        yields=yields,
        macro=series,
        frequency=frequency,
        yield_type=yield_type,
        compounding=compounding,
    )


def _read_table(source: str | os.PathLike[str], dayfirst: bool | None) -> Table:
    if isinstance(source, tuple | list):
        source = source[0]
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"Expected the path of a CSV file, not {type(source).__name__}: "
            "pass a path, or give a DataFrame to YieldPanel.from_frame."
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (pathlib raises on an unknown user)
    records = _split_records(_read_text(path), path)
    if len(records) < 2:
        raise DataError(f"{path} is empty of data: give a header line, then a line per date.")
    (header_line, header), *body = records
    for line, cells in body:
        # A short line is refused too, since any of its cells could be the one left out.
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has {len(cells)} cells but the header in line "
                f"{header_line} has {len(header)}: give every line a cell per column, "
                "and remove any titles or notes."
            )
    frame = pd.DataFrame([cells[: len(header)] for _, cells in body], columns=header, dtype=object)
    return build_table(frame, dayfirst, [f"line {line} of {path.name}" for line, _ in body])


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path} ({error.strerror}): check the path.") from None
    marked = (name for marks, name in _MARKED_ENCODINGS if content.startswith(marks))
    try:
        text = content.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise DataError(f"{path} is binary, or text that is not UTF-8: save it as CSV in UTF-8.")
    return text


def _split_records(text: str, path: Path) -> list[tuple[int, list[str]]]:
    """The line number and cells of each record that is not blank."""
    header = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(",;\t", key=header.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} of {path} is not valid CSV ({error}): check its quotes."
        ) from None
