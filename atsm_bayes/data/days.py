"""The day that each value of a month or quarter comes from.

Days are frames of day numbers, shaped like their values and NaN where those are. So whatever
picks a period's last value picks its day too.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from atsm_bayes.data.conventions import PERIOD_MONTHS
from atsm_bayes.data.frequency import day_numbers, period_ends, period_numbers
from atsm_bayes.data.options import Frequency

# A period's last weekday may be a holiday. Where data go on, a market may have shut for a week.
_HOLIDAY, _CLOSURE = 1, 5
# A habit of a file holds on this share of its rows.
_USUALLY = 0.9


def days_of(values: pd.DataFrame, known: pd.DataFrame | None = None) -> pd.DataFrame:
    """Each value's day: the one that is known, or else its row's date."""
    days = day_numbers(values.index)[:, None].astype(float)
    if known is not None:
        given = known.reindex(index=values.index, columns=values.columns).to_numpy(dtype=float)
        days = np.where(np.isnan(given), days, given)
    return _beside(values, days)


def days_if_early(values: pd.DataFrame, known: pd.DataFrame | None) -> pd.DataFrame | None:
    """`days_of`, or None if the dates say it all."""
    if known is None:
        return None
    days = days_of(values, known)
    return days if (days.to_numpy() < day_numbers(values.index)[:, None]).any() else None


def days_in_source(
    values: pd.DataFrame, own: Frequency | None, wanted: Frequency, stated: pd.Index | None = None
) -> pd.DataFrame:
    """The days of a table of frequency `own`. If it dates periods by their first, their ends."""
    dates = values.index if stated is None else stated
    days = day_numbers(dates)
    if stated is None and own not in ("daily", "weekly"):
        firsts = np.asarray(pd.DatetimeIndex(dates).day == 1)
        # The last row has no say, since it may be the latest day's.
        if firsts[: max(1, len(firsts) - 1)].mean() >= _USUALLY:
            period: Frequency = "monthly" if "monthly" in (own, wanted) else "quarterly"
            ends = period_ends(period_numbers(dates, period), period)
            days = np.where(firsts, day_numbers(ends), days)
    return _beside(values, days[:, None])


def latest_days(days: pd.DataFrame) -> np.ndarray:
    """By row, the latest of its days, or its date if it has no value."""
    latest = days.max(axis=1).to_numpy(dtype=float)
    return np.where(np.isnan(latest), day_numbers(days.index), latest).astype(np.int64)


def weekdays_between(earlier: ArrayLike, later: ArrayLike) -> np.ndarray:
    """How many weekdays come after one day, up to and including another. NaN if either is."""

    def count(days: ArrayLike) -> np.ndarray:
        weeks, weekday = np.divmod(np.asarray(days, dtype=float) + 3, 7)  # Day 0 was a Thursday.
        return 5 * weeks + np.minimum(weekday, 4)

    return count(later) - count(earlier)


def at_the_edge(days: pd.DataFrame) -> np.ndarray:
    """Whether each cell is its series' last value, or lies beyond that."""
    present = days.notna().to_numpy()
    return present[::-1].cumsum(axis=0)[::-1] - present == 0


def cut_short(days: pd.DataFrame) -> np.ndarray:
    """Whether each value is from too early in its period to stand for the period's end.

    Weekly data, or data taken mid-month, stop early in every period, and that is allowed for.
    """
    ends = day_numbers(days.index)
    by_row = weekdays_between(latest_days(days), ends)[:-1]
    # Too few periods show no habit.
    usual = np.quantile(by_row, _USUALLY, method="lower") if len(by_row) > 2 else 0
    allowed = np.maximum(usual, np.where(at_the_edge(days), _HOLIDAY, _CLOSURE))
    return weekdays_between(days, ends[:, None]) > allowed


def days_ahead(last: pd.Timestamp, frequency: Frequency, horizon: int) -> pd.DatetimeIndex:
    """The days that lie whole months or quarters after `last`. Month ends follow a month's end."""
    month = last + pd.offsets.MonthEnd(0)
    steps = [PERIOD_MONTHS[frequency] * ahead for ahead in range(1, horizon + 1)]
    if weekdays_between(*day_numbers(pd.DatetimeIndex([last, month]))) <= _HOLIDAY:
        return pd.DatetimeIndex([month + pd.offsets.MonthEnd(step) for step in steps])
    return pd.DatetimeIndex([last + pd.DateOffset(months=step) for step in steps])


def _beside(values: pd.DataFrame, days: np.ndarray) -> pd.DataFrame:
    missing = np.isnan(values.to_numpy(dtype=float))
    return pd.DataFrame(np.where(missing, np.nan, days), values.index, values.columns)
