"""A table of raw cells, and its dates and numbers. Every source of data becomes one of these."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from atsm_bayes.data.conventions import Frequency
from atsm_bayes.data.dates import parse_dates
from atsm_bayes.errors import DataError

_DATE_LABELS = ("date", "dates", "datetime", "observation_date", "period", "time")
_MISSING_MARKS = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


@dataclass(frozen=True)
class Table:
    """Columns of raw cells, in ascending order of date."""

    dates: pd.DatetimeIndex
    stated_frequency: Frequency | None
    labels: list[str]
    columns: list[pd.Series]
    rows: list[str]  # where the user finds each row, such as "line 7"

    def locate(self, row: int, column: int) -> str:
        """A cell's place, for an error message."""
        return f"{self.rows[row]} ({self.dates[row]:%Y-%m-%d}), column {self.labels[column]!r}"

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, NaN where missing. Text and infinities are errors."""
        values, unreadable = _read_cells(self.columns[column])
        if unreadable.any():
            row = int(unreadable.argmax())
            cell = str(self.columns[column].iloc[row])
            remedy = "correct it, or leave the cell blank if it is missing"
            if re.fullmatch(r"[+-]?[\d.,]*,[\d.]+|.*\d\s*%", cell.strip()):
                remedy = "write it with a decimal point, and no comma or percent sign"
            raise DataError(
                f"{cell[:40]!r} in {self.locate(row, column)} is not a finite number: {remedy}."
            )
        return values

    def holds_text(self, column: int) -> bool:
        """Whether a column is notes or flags, as opposed to numbers with some slips among them."""
        cells = self.columns[column]
        values, unreadable = _read_cells(cells)
        misspelt = sum(
            bool(re.fullmatch(r"[+-]?[\d\s]*[.,][\d.,]+\s*%?|[+-]?\d+\s*%", str(cell).strip()))
            for cell in cells[unreadable]
        )
        return bool(unreadable.sum() - misspelt > np.isfinite(values).sum() + misspelt)


def build_table(frame: pd.DataFrame, dayfirst: bool | None, rows: list[str] | None = None) -> Table:
    """Find and read the dates of a frame, and sort its rows by them."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame, not {type(frame).__name__}: pass one.")
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise DataError("The table has a MultiIndex: give a row per date and a column per series.")
    if frame.empty:
        raise DataError("The table is empty: give a row per date and a column per series.")
    rows = rows or [f"row {number}" for number in range(1, len(frame) + 1)]
    labels = [re.sub(r"^Unnamed: \d+$", "", str(label).strip()) for label in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(labels))]

    position = _find_date_column(frame, labels)
    if position is None:
        date_cells = pd.Series(frame.index)
    else:
        date_cells = columns.pop(position)
        del labels[position]
    dates, stated_frequency = parse_dates(date_cells, rows, dayfirst)

    order = np.argsort(dates.to_numpy(), kind="stable")
    dates, rows = dates[order], [rows[row] for row in order]
    if dates.has_duplicates:
        second = int(dates.duplicated().argmax())
        raise DataError(
            f"Duplicate date {dates[second]:%Y-%m-%d}, in {rows[second - 1]} and {rows[second]}: "
            "keep one row per date."
        )
    return Table(dates, stated_frequency, labels, [cells.iloc[order] for cells in columns], rows)


def _find_date_column(frame: pd.DataFrame, labels: list[str]) -> int | None:
    """The position of the date column, or None if the dates are the index."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    lowered = [label.lower() for label in labels]
    for name in _DATE_LABELS:
        if name in lowered:
            return lowered.index(name)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(dtype):
            return position
    # Integers below YYYYMM are row numbers.
    if pd.api.types.is_integer_dtype(frame.index.dtype) and frame.index.min() < 100_000:
        return 0
    return None


def _read_cells(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The cells as floats, and which of them are neither a finite number nor missing."""
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return values, np.isinf(values)
    values = np.full(len(cells), np.nan)
    unreadable = np.zeros(len(cells), dtype=bool)
    for row, (cell, missing) in enumerate(zip(cells.tolist(), cells.isna().tolist(), strict=True)):
        text = str(cell).strip().lower().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text):
            values[row] = float(text)
        elif not missing and text not in _MISSING_MARKS:
            unreadable[row] = True
    return values, unreadable | np.isinf(values)
