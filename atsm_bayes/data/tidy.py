"""Yields in percent and macro series, from a table with a column per series."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from atsm_bayes.data.conventions import PERIOD_MONTHS, Frequency, MaturityUnit, Units, check_option
from atsm_bayes.data.frequency import (
    align,
    check_one_date_a_period,
    infer_frequency,
    to_period_ends,
)
from atsm_bayes.data.maturities import find_maturities
from atsm_bayes.data.table import Table
from atsm_bayes.errors import DataError

# Without `units`, values outside this range are not taken to be percent.
_PLAUSIBLE_PERCENT = (-10.0, 60.0)
# Values that all lie within this range would be plausible as decimals too.
_PLAUSIBLE_DECIMAL = (-0.03, 1.0)
# Codes for missing, such as -99 and -999, lie at or below this; no yield in percent does.
_IMPOSSIBLE_PERCENT = -99.0


def interpret(
    table: Table,
    macro_table: Table | None,
    units: Units | None,
    frequency: Frequency | None,
    maturity_unit: MaturityUnit | None,
) -> tuple[pd.DataFrame, pd.DataFrame, Frequency]:
    """The yields, the macro series on the same dates (perhaps no columns) and the frequency."""
    check_option("units", units, Units)
    check_option("frequency", frequency, Frequency)
    check_option("maturity_unit", maturity_unit, MaturityUnit)

    maturities = find_maturities(table.labels, maturity_unit)
    positions = sorted(maturities, key=maturities.__getitem__)
    yields = pd.DataFrame(
        _yields_in_percent(table, positions, units),
        index=table.dates,
        columns=[maturities[position] for position in positions],
    )
    macro = _macro_series(table, (p for p in range(len(table.labels)) if p not in maturities))

    frequency = frequency or table.stated_frequency or infer_frequency(table.dates)
    if frequency is None:
        raise DataError(
            "Cannot tell the frequency from the spacing of the dates: "
            "pass frequency='daily', 'weekly', 'monthly' or 'quarterly'."
        )
    if frequency in PERIOD_MONTHS:
        check_one_date_a_period(table.dates, frequency)
        yields, macro = to_period_ends(yields, frequency), to_period_ends(macro, frequency)
    if macro_table is not None:
        macro = pd.concat([macro, _aligned_macro(macro_table, yields.index, frequency)], axis=1)
    if macro.columns.has_duplicates:
        name = macro.columns[macro.columns.duplicated()][0]
        raise DataError(f"Duplicate macro series {name!r}: rename or remove one.")
    return yields, macro, frequency


def _yields_in_percent(table: Table, positions: list[int], units: Units | None) -> np.ndarray:
    values = np.column_stack([table.numbers(position) for position in positions])
    if np.isnan(values).all():
        raise DataError("Every yield is missing: fill in the maturity columns.")

    def first_cell(chosen: np.ndarray) -> str:
        row, column = np.argwhere(chosen)[0]
        return f"{values[row, column]:g} in {table.locate(row, positions[column])}"

    if units is None:
        implausible = (values < _PLAUSIBLE_PERCENT[0]) | (values > _PLAUSIBLE_PERCENT[1])
        if implausible.any():
            raise DataError(
                f"{first_cell(implausible)} does not look like a yield in percent: "
                "pass units='basis_points' or 'percent', or correct the cell (blank if missing)."
            )
        lowest, highest = np.nanmin(values), np.nanmax(values)
        if lowest > _PLAUSIBLE_DECIMAL[0] and highest < _PLAUSIBLE_DECIMAL[1]:
            raise DataError(
                f"The yields all lie between {lowest:g} and {highest:g}, so they could be decimals "
                "or percent: pass units='decimal' or 'percent'."
            )
    percent = values
    if units == "decimal":
        percent = values * 100
    elif units == "basis_points":
        percent = values / 100
    if (impossible := percent <= _IMPOSSIBLE_PERCENT).any():
        raise DataError(
            f"{first_cell(impossible)} cannot be a yield: leave the cell blank if it is missing."
        )
    return percent


def _macro_series(table: Table, positions: Iterable[int]) -> pd.DataFrame:
    """The numeric columns among `positions`."""
    names, columns = [], []
    for position in positions:
        if table.holds_text(position):
            continue
        values = table.numbers(position)
        if table.labels[position]:
            names.append(table.labels[position])
            columns.append(values)
        elif not (np.isnan(values).all() or _are_row_numbers(values)):
            raise DataError("A column of numbers has no label: give it one, or remove it.")
    stacked = np.reshape(columns, (len(names), len(table.dates))).T
    return pd.DataFrame(stacked, index=table.dates, columns=names)


def _are_row_numbers(values: np.ndarray) -> bool:
    # pandas and R write these, with no label, unless told not to.
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)


def _aligned_macro(table: Table, dates: pd.DatetimeIndex, frequency: Frequency) -> pd.DataFrame:
    series = _macro_series(table, range(len(table.labels)))
    if series.empty:
        raise DataError("The macro table has no numeric column: add one, or leave out macro=.")
    own = table.stated_frequency or infer_frequency(table.dates)
    if own in ("monthly", "quarterly"):
        check_one_date_a_period(table.dates, own)
    aligned = align(series, own, dates, frequency)
    if aligned.isna().all(axis=None):
        raise DataError(
            f"The macro series ({table.dates[0]:%Y-%m-%d} to {table.dates[-1]:%Y-%m-%d}) have no "
            f"value on any date of the yields ({dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}): "
            "give them dates in common."
        )
    return aligned
