"""Dates from the cells of a date column."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from atsm_bayes.data.conventions import Frequency
from atsm_bayes.errors import DataError

_TIME = re.compile(r"[t\s]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d(:?\d\d)?)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_MONTH = re.compile(r"(\d{4})[-/m](\d\d?)|((?:1[89]|2[01])\d\d)(\d\d)")
_QUARTER = re.compile(r"(\d{4})[-\s:]?q([1-4])")
_WORDED_FORMATS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y")


def parse_dates(
    cells: pd.Series, rows: Sequence[str], dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, Frequency | None]:
    """Calendar days in the order given, and the frequency if the cells are quarters.

    A time of day is dropped, and so is a time zone: the day is the local one, as written.
    """
    missing = cells.isna().to_numpy()
    if missing.any():
        raise DataError(f"The date is missing in {rows[missing.argmax()]}: add it or drop the row.")
    if isinstance(cells.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(cells)
        quarters = periods.freqstr.startswith("Q")
        return as_days(periods.end_time), "quarterly" if quarters else None
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return as_days(pd.DatetimeIndex(cells).tz_localize(None)), None

    written = [str(cell).strip() for cell in cells]
    texts = [_TIME.sub("", text.lower()).removesuffix(".0") for text in written]
    if dayfirst is None:
        dayfirst = _day_comes_first(texts, rows)
    days = []
    for text, original, row in zip(texts, written, rows, strict=True):
        try:
            days.append(parse_day(text, dayfirst))
        except ValueError:
            raise DataError(
                f"Cannot read {original[:40]!r} in {row} as a date: write dates as YYYY-MM-DD."
            ) from None
    quarters = all(_QUARTER.fullmatch(text) for text in texts)
    return as_days(days), "quarterly" if quarters else None


def as_days(dates: object) -> pd.DatetimeIndex:
    """A new index of midnights, in the one resolution that panels use."""
    days = np.array(dates, dtype="datetime64[D]")
    return pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")


def parse_day(text: str, dayfirst: bool) -> dt.date:
    """The day that lower-case text names, or a day within its month or quarter."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = _numbers(match)
        return dt.date(year, month, day)
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = _numbers(match)
        return dt.date(year, second, first) if dayfirst else dt.date(year, first, second)
    if match := _MONTH.fullmatch(text):
        year, month = _numbers(match)
        return dt.date(year, month, 1)
    if match := _QUARTER.fullmatch(text):
        year, quarter = _numbers(match)
        return dt.date(year, 3 * quarter, 1)
    words = re.sub(r"[\s,./-]+", " ", text)
    for layout in _WORDED_FORMATS:
        try:
            return dt.datetime.strptime(words, layout).date()
        except ValueError:
            continue
    raise ValueError(text)


def window_span(bound: object, name: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last day of the year, quarter, month or day that bounds a window."""
    if isinstance(bound, pd.Period):
        return bound.start_time, bound.end_time.normalize()
    text = _TIME.sub("", str(bound).strip().lower())
    try:
        if re.fullmatch(r"\d{4}", text):
            period = pd.Period(dt.date(int(text), 1, 1), "Y")
        elif _YEAR_FIRST.fullmatch(text):
            period = pd.Period(parse_day(text, False), "D")
        elif _MONTH.fullmatch(text):
            period = pd.Period(parse_day(text, False), "M")
        elif _QUARTER.fullmatch(text):
            period = pd.Period(parse_day(text, False), "Q")
        else:
            raise ValueError(text)
    except ValueError:
        raise DataError(
            f"Cannot read {name}={bound!r} as a date: write 2005, 2005Q4, 2005-12 or 2005-12-31."
        ) from None
    return window_span(period, name)


def _numbers(match: re.Match[str]) -> list[int]:
    return [int(group) for group in match.groups() if group is not None]


def _day_comes_first(texts: Sequence[str], rows: Sequence[str]) -> bool:
    """Settle the order of day and month for the whole column, from any number above 12."""
    undecided = None
    for text, row in zip(texts, rows, strict=True):
        if match := _YEAR_LAST.fullmatch(text):
            first, second, _ = _numbers(match)
            if max(first, second) > 12:
                return first > 12
            if first != second and undecided is None:
                undecided = f"{text!r} in {row}"
    if undecided:
        raise DataError(
            f"The date {undecided} is ambiguous, as day or month could come first: "
            "pass dayfirst=True or False, or write dates as YYYY-MM-DD."
        )
    return False
