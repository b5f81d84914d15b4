"""The frequency of a run of dates, and moving series from one frequency to another."""

import numpy as np
import pandas as pd

from atsm_bayes.data.conventions import PERIOD_MONTHS, Frequency
from atsm_bayes.data.dates import as_days
from atsm_bayes.errors import DataError


def infer_frequency(dates: pd.DatetimeIndex) -> Frequency | None:
    """The frequency of ascending dates, or None if their spacing fits none."""
    if len(dates) < 2:
        return None
    typical_days = np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D"))
    if typical_days < 5:
        return "daily"
    if typical_days < 11:
        return "weekly"
    if typical_days < 25:
        return None
    steps = np.diff(_period_numbers(dates, "monthly"))
    if steps.min() == 3 and not (steps % 3).any():
        return "quarterly"
    return "monthly" if steps.min() <= 1 else None


def check_one_date_a_period(dates: pd.DatetimeIndex, frequency: Frequency) -> None:
    """Refuse ascending dates of which two fall in the same month or quarter."""
    repeats = np.flatnonzero(np.diff(_period_numbers(dates, frequency)) == 0)
    if repeats.size:
        first, second = dates[repeats[0] : repeats[0] + 2]
        raise DataError(
            f"{first:%Y-%m-%d} and {second:%Y-%m-%d} fall in the same period of {frequency} data: "
            f"keep one, or read with frequency='daily' and call resample({frequency!r})."
        )


def to_period_ends(table: pd.DataFrame, frequency: Frequency) -> pd.DataFrame:
    """Each series' last value in each month or quarter, with a row for every period spanned."""
    numbers = _period_numbers(table.index, frequency)
    every = np.arange(numbers[0], numbers[-1] + 1)
    next_starts = ((every + 1) * PERIOD_MONTHS[frequency]).astype("datetime64[M]")
    ends = as_days(next_starts - np.timedelta64(1, "D"))
    return table.groupby(numbers).last().reindex(every).set_axis(ends)


def align(
    series: pd.DataFrame, own: Frequency | None, dates: pd.DatetimeIndex, frequency: Frequency
) -> pd.DataFrame:
    """Put series of frequency `own` on a panel's dates, filling nothing in."""
    if own in ("monthly", "quarterly"):
        # A figure stamped with the first day of its period still describes all of it.
        series = to_period_ends(series, own)
        if frequency not in PERIOD_MONTHS:
            months = _period_numbers(dates, "monthly")
            last_in_month = np.append(np.diff(months) > 0, True)
            by_month = series.set_axis(_period_numbers(series.index, "monthly"))
            series = by_month.reindex(months[last_in_month]).set_axis(dates[last_in_month])
    if frequency in PERIOD_MONTHS:
        series = to_period_ends(series, frequency)
    return series.reindex(dates)


def _period_numbers(dates: pd.Index, frequency: Frequency) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[M]").astype(np.int64) // PERIOD_MONTHS[frequency]
