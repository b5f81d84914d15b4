"""YieldPanel: yields by date and maturity, with their conventions and any macro series."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from atsm_bayes.data.cells import listing
from atsm_bayes.data.conventions import PERIOD_MONTHS, needs_no_conversion, zero_yields
from atsm_bayes.data.dates import as_days, window_span
from atsm_bayes.data.days import cut_short, days_if_early, days_of, latest_days
from atsm_bayes.data.frequency import to_period_ends
from atsm_bayes.data.maturities import requested_months
from atsm_bayes.data.notes import ReadingNotes
from atsm_bayes.data.options import (
    Compounding,
    DecimalMark,
    Frequency,
    MaturityUnit,
    Options,
    Units,
    YieldType,
    spell,
)
from atsm_bayes.data.reading.assemble import assemble, check_columns_found
from atsm_bayes.data.reading.sources import frame_parts
from atsm_bayes.data.real.attach import with_real
from atsm_bayes.data.real.timing import on_dates_of
from atsm_bayes.data.surveys.attach import with_surveys
from atsm_bayes.data.surveys.frame import survey_frame
from atsm_bayes.data.surveys.sources import Described
from atsm_bayes.data.surveys.timing import counting_rows, held_until
from atsm_bayes.errors import DataError, unknown_name

# The constructor's argument for the days of each frame.
DAYS = {"yields": "yield_days", "macro": "macro_days"}


class YieldPanel:
    """An immutable panel of yields, in percent a year, by date and maturity in months.

    Make one with `read_yields` or `YieldPanel.from_frame`. The constructor is internal: it takes
    frames that are already checked, sorted and on the same dates.
    """

    __slots__ = (
        "_averaged",
        "_compounding",
        "_frequency",
        "_macro",
        "_macro_days",
        "_real",
        "_record",
        "_surveys",
        "_yield_days",
        "_yield_type",
        "_yields",
    )

    def __init__(
        self,
        *,
        yields: pd.DataFrame,
        macro: pd.DataFrame,
        frequency: Frequency,
        yield_type: YieldType,
        compounding: Compounding,
        record: ReadingNotes | None = None,
        yield_days: pd.DataFrame | None = None,
        macro_days: pd.DataFrame | None = None,
        surveys: pd.DataFrame | None = None,
        averaged: bool | None = None,
        real: pd.DataFrame | None = None,
    ) -> None:
        self._averaged = averaged  # None if the source does not say
        self._yields = _fresh_frame(yields, _maturity_index(yields.columns))
        self._macro = _fresh_frame(macro, pd.Index(list(macro.columns), dtype="str"))
        real = yields.iloc[:, :0] if real is None else real.reindex(yields.index)
        self._real = _fresh_frame(real, _maturity_index(real.columns))
        self._yield_days = days_if_early(self._yields, yield_days)
        self._macro_days = days_if_early(self._macro, macro_days)
        self._frequency = frequency
        self._yield_type = yield_type
        self._compounding = compounding
        self._record = record or ReadingNotes()
        self._surveys = None if surveys is None else held_until(surveys, self._yields.index[-1])

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        macro: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        units: Units | None = None,
        yield_type: YieldType | None = None,
        compounding: Compounding | None = None,
        frequency: Frequency | None = None,
        maturity_unit: MaturityUnit | None = None,
        dayfirst: bool | None = None,
        columns: Mapping[str, float | str] | None = None,
        date_column: str | None = None,
        decimal: DecimalMark | None = None,
        surveys: Described | Sequence[Described] | None = None,
        averaged: bool | None = None,
        value_column: str | None = None,
        real: "pd.DataFrame | Sequence[pd.DataFrame] | YieldPanel | None" = None,
    ) -> "YieldPanel":
        """Build a panel from a frame with a column per maturity, or a row per date and maturity.

        The dates are the index or a column. Maturities are labelled like m12, 12, "3M" or "10Y",
        and other numeric columns become macro series. Options that are left out are inferred,
        and what is ambiguous raises `DataError`.

        Parameters
        ----------
        macro
            More macro series, aligned on date. They may have a frequency of their own.
        surveys
            Frames or files of forecasts, in percent a year: a row for each forecast, with columns
            date, variable, start, end and value; a column for each horizon, such as "1Y ahead" or
            "long run"; or the Philadelphia Fed's workbooks. One that names no variable is of the
            short rate, unless it is given as in `{"inflation": frame}`.
        real
            Yields of inflation-indexed bonds, with maturities, dates and gaps of their own. The
            other options settle only what these leave unstated: to read them with options of
            their own, give a panel.
        units
            Of the yields. Needed if they are all near zero, and so could be decimals or percent.
        yield_type, compounding
            Zero and continuous unless the labels say otherwise. Par yields default to semiannual.
        frequency
            Monthly or quarterly takes the period-end values of more frequent data.
        averaged
            Whether the yields are averages over each month or quarter. If it is true of daily or
            weekly data, `frequency` takes their means.
        maturity_unit
            The unit of labels that are bare numbers.
        dayfirst
            Whether 01/02/2024 is in February.
        columns
            The labels of the yield columns, each with its maturity in months or as "10Y".
        date_column
            The label of the column that holds the dates.
        value_column
            The label of the column that holds the yields, in a table with a row per date and
            maturity.
        decimal
            The decimal mark of numbers that are stored as text.
        """
        options = Options(
            units,
            yield_type,
            compounding,
            frequency,
            maturity_unit,
            dayfirst,
            columns,
            date_column,
            decimal,
            averaged=averaged,
            value_column=value_column,
        )
        check_columns_found(parts := frame_parts(frame, options), options)
        panel = with_real(cls(**assemble(parts, macro, options)), real, options)
        return with_surveys(panel, surveys, dayfirst, decimal)

    @property
    def yields(self) -> pd.DataFrame:
        """A copy of the yields: ascending dates by ascending maturities, NaN where missing."""
        return _fresh_frame(self._yields, self.maturities)

    @property
    def macro(self) -> pd.DataFrame | None:
        """A copy of the macro series on the same dates, or None if there are none."""
        if self._macro.empty:
            return None
        return _fresh_frame(self._macro, self._macro.columns.copy(deep=True))

    @property
    def real(self) -> pd.DataFrame | None:
        """A copy of the real yields on the same dates, or None if there are none.

        They are continuously compounded zero yields, however they were quoted, in percent a year
        by maturity in months.
        """
        if self._real.empty:
            return None
        return _fresh_frame(self._real, self._real.columns.copy(deep=True))

    @property
    def surveys(self) -> pd.DataFrame | None:
        """A copy of the surveys that count within the panel's dates, or None if there are none.

        A row has the `date` that ends the month of publication, the `variable`, the `start` and
        `end` of the period that is averaged (NaT for a long-run level) and the `value`. A variable
        is a continuous zero yield such as "m3", a par yield such as "m120 par", or a macro series.
        """
        if self._surveys is None:
            return None
        rows = self._held_rows()
        return survey_frame(self._surveys[(rows >= 0) & (rows < len(self._yields))])

    @property
    def dates(self) -> pd.DatetimeIndex:
        """Ascending dates. Monthly and quarterly ones are period ends, with none skipped."""
        return as_days(self._yields.index)

    @property
    def as_of(self) -> pd.DatetimeIndex:
        """For each of `dates`, the day that its yields come from: the latest, if they differ.

        Daily data that stop on 22 July give a month whose date is 31 July, as of 22 July.
        """
        if self._yield_days is None:
            return self.dates.rename("as_of")
        return as_days(latest_days(self._yield_days)).rename("as_of")

    @property
    def maturities(self) -> pd.Index:
        """Ascending maturities in months: integers if all are whole."""
        return _maturity_index(self._yields.columns)

    @property
    def frequency(self) -> Frequency:
        """One of "daily", "weekly", "monthly" and "quarterly"."""
        return self._frequency

    @property
    def yield_type(self) -> YieldType:
        """One of "zero", "par", "discount" and "forward": a month's rate, so many months ahead."""
        return self._yield_type

    @property
    def compounding(self) -> Compounding:
        """One of "continuous", "annual", "semiannual", "simple" and "actual/360".

        Par coupons are as frequent. The last is the money market's: simple, on a year of 360 days.
        """
        return self._compounding

    @property
    def averaged(self) -> bool:
        """Whether each yield is an average over its period, and not the yield of one day.

        Quarters that were taken from monthly averages hold the average of their last month.
        """
        return bool(self._averaged)

    @property
    def inferred(self) -> dict[str, str]:
        """What the reader inferred and on what grounds, mostly by the option that overrides it."""
        return {topic: "; ".join(findings) for topic, findings in self._record.inferred.items()}

    @property
    def ignored(self) -> dict[str, str]:
        """The columns, sheets and rows of numbers that the reader left out, with its reasons."""
        return dict(self._record.ignored)

    def select(
        self,
        start: object = None,
        end: object = None,
        maturities: Iterable[float | str] | None = None,
        macro: Iterable[str] | None = None,
        *,
        real: Iterable[float | str] | None = None,
    ) -> "YieldPanel":
        """Keep a window of dates, some maturities, or some macro series.

        `start` and `end` are inclusive, and "2005", "2005Q4" or "2005-12" means the whole period.
        They bound `dates`, so a month is kept only if its end is in the window.
        Macro series come in the order asked for, and `macro=[]` drops them all.
        `real` names the maturities of the real yields to keep, and `real=[]` drops them all.
        Surveys are kept if they count from one of the dates that are.

        Par yields convert more accurately with all their maturities: call `to_zero` first.
        """
        rows = self._window(start, end)
        yields, series = self._yields.loc[rows], self._macro.loc[rows]
        if maturities is not None:
            yields = yields.iloc[:, _maturity_positions(self.maturities, maturities)]
        if macro is not None:
            series = series[self._macro_names(macro)]
        indexed = self._real if real is None else self._real_at(_as_list(real))
        surveys = self._surveys
        if surveys is not None:
            held, (first, last) = self._held_rows(), np.flatnonzero(rows)[[0, -1]]
            surveys = surveys[
                ((start is None) | (held >= first)) & ((end is None) | (held <= last))
            ]
        return self._replace(yields=yields, macro=series, surveys=surveys, real=indexed)

    def resample(
        self, frequency: Literal["monthly", "quarterly"], *, mean: bool = False
    ) -> "YieldPanel":
        """Period-end values: the last observation of each series in each month or quarter.

        `as_of` keeps the days of those observations.

        Parameters
        ----------
        frequency
            Of the result.
        mean
            Average the yields over each period, which makes the panel `averaged`. Macro series
            still take their last values.

        Returns
        -------
        YieldPanel
            The panel itself if it has that frequency already.
        """
        if frequency not in PERIOD_MONTHS:
            raise unknown_name("frequency to resample to", frequency, PERIOD_MONTHS)
        if frequency == self._frequency:
            return self
        if self._frequency == "quarterly":
            raise DataError("A quarterly panel cannot be made monthly: start from monthly data.")
        panel = self._replace(
            yields=to_period_ends(self._yields, frequency, mean),
            macro=to_period_ends(self._macro, frequency),
            yield_days=to_period_ends(self._days("yields"), frequency),
            macro_days=to_period_ends(self._days("macro"), frequency),
            frequency=frequency,
            averaged=mean or (self._averaged if self._frequency == "monthly" else False),
        )
        own = "daily" if mean else self._frequency  # Months are then averaged as days are.
        return panel._replace(real=on_dates_of(panel, self._real.set_axis(self.as_of), own))

    def to_zero(self) -> "YieldPanel":
        """The panel as continuously compounded zero yields.

        Par yields are bootstrapped from the maturities present on each date.
        """
        if self._yield_type == "forward":
            raise DataError(
                "A few forward rates do not determine yields: give yields, or fit a model that "
                "takes forward rates, such as 'wu-xia', 'gaussian' or 'afns'."
            )
        if needs_no_conversion(self._yield_type, self._compounding):
            return self
        quotes = self._yields.set_axis(self.as_of)  # So that an error names the day in the file.
        zero = zero_yields(quotes, self._yield_type, self._compounding).set_axis(self.dates)
        return self._replace(yields=zero, yield_type="zero", compounding="continuous")

    def __repr__(self) -> str:
        macro = "" if self._macro.empty else f"\n  macro: {listing(self._macro.columns)}"
        if not self._real.empty:
            macro += f"\n  real maturities (months): {listing(self._real.columns)}"
        if (surveys := self.surveys) is not None:
            macro += f"\n  surveys: {listing(sorted(set(surveys['variable'])))}"
        return (
            f"<YieldPanel: {len(self._yields)} {self._frequency} dates, {self._span()}\n"
            f"  {self._yield_type} yields, {self._quoting()}\n"
            f"  maturities (months): {listing(self.maturities)}{macro}>"
        )

    def _replace(self, **changes: Any) -> "YieldPanel":
        parts = {slot.removeprefix("_"): getattr(self, slot) for slot in YieldPanel.__slots__}
        return YieldPanel(**parts | changes)

    def _quoting(self) -> str:
        return f"{self._compounding} compounding" + ", period averages" * self.averaged

    def _span(self) -> str:
        days, period = self.as_of, self._frequency.removesuffix("ly")
        remark = f" (the last {period} is unfinished)" if self._ends_early() else ""
        return f"{days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}{remark}"

    def _values(self, name: str) -> pd.DataFrame:
        """The "yields", or the "macro" series or "real" yields, which may be none. No copy."""
        return {"yields": self._yields, "macro": self._macro, "real": self._real}[name]

    def _days(self, name: str) -> pd.DataFrame:
        """The day of each of those values, as in `data.days`."""
        return days_of(self._values(name), getattr(self, f"_{DAYS[name]}"))

    def _survey_rows(self) -> np.ndarray:
        """For each of `surveys`, the position of the date from which it counts."""
        rows = self._held_rows()
        return rows[(rows >= 0) & (rows < len(self._yields))]

    def _held_rows(self) -> np.ndarray:
        """The same for all the surveys that are held, as in `surveys.timing`."""
        if self._surveys is None:
            return np.zeros(0, dtype=int)
        return counting_rows(self._surveys["date"], self.dates, self.as_of, self._frequency)

    def _ends_early(self) -> bool:
        """Whether the last month or quarter is unfinished."""
        if self._yield_days is None:
            return False
        return bool(cut_short(self._yield_days.max(axis=1).to_frame())[-1, 0])

    def _window(self, start: object, end: object) -> np.ndarray:
        dates = self._yields.index
        rows = np.ones(len(dates), dtype=bool)
        if start is not None:
            rows &= dates >= window_span(start, "start")[0]
        if end is not None:
            rows &= dates <= window_span(end, "end")[1]
        if not rows.any():
            raise DataError(
                f"No dates lie from {start or 'the start'} to {end or 'the end'}: "
                f"choose a window within {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}."
            )
        return rows

    def _real_at(self, wanted: list[float | str]) -> pd.DataFrame:
        if wanted and self._real.empty:
            raise DataError(f"The panel has no real yields: pass {spell('real')} when reading it.")
        positions = _maturity_positions(self._real.columns, wanted, "real ") if wanted else []
        return self._real.iloc[:, positions]

    def _macro_names(self, wanted: Iterable[str]) -> list[str]:
        names, known = _as_list(wanted), list(self._macro.columns)
        for name in names:
            if name not in known:
                remedy = f"choose from {listing(known, limit=40)}"
                if not known:
                    remedy = f"it has none, so pass {spell('macro')} when reading the yields"
                raise DataError(f"The panel has no macro series {name!r}: {remedy}.")
        return list(dict.fromkeys(names))


def _maturity_positions(
    maturities: pd.Index, wanted: Iterable[float | str], kind: str = ""
) -> list[int]:
    known = maturities.to_numpy(dtype=float)
    remedy = f"choose from {listing(maturities, limit=40)} (months)"
    positions = set()
    for item in _as_list(wanted):
        matches = np.flatnonzero(np.abs(known - (requested_months(item) or 0)) < 1e-4)
        if len(matches) == 0:
            raise DataError(f"The panel has no {kind}maturity {item}: {remedy}.")
        positions.add(int(matches[0]))
    if not positions:
        raise DataError(f"No maturities were selected: {remedy}.")
    return sorted(positions)


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _maturity_index(labels: pd.Index) -> pd.Index:
    months = np.array(labels, dtype=float)
    return pd.Index(months.astype(np.int64) if (months % 1 == 0).all() else months, name="maturity")


def _fresh_frame(frame: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    # DataFrame.copy would share the arrays behind the axes.
    return pd.DataFrame(frame.to_numpy(dtype=float), as_days(frame.index), columns, copy=True)
