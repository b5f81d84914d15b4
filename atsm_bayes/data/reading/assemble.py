"""One panel's worth of frames and conventions, from the parts that its sources give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from atsm_bayes.data.cells import folded, listing
from atsm_bayes.data.conventions import COMPOUNDINGS, PERIOD_MONTHS, STEP_YEARS
from atsm_bayes.data.frequency import align, infer_frequency, period_numbers, to_period_ends
from atsm_bayes.data.options import CHOICES, Compounding, Frequency, Options, YieldType, spell
from atsm_bayes.data.reading.series import Part, as_par_yields
from atsm_bayes.data.reading.sources import macro_parts
from atsm_bayes.data.record import Record
from atsm_bayes.errors import DataError, notify
from atsm_bayes.limits import check_limit


def assemble(parts: list[Part], macro: object, options: Options) -> dict[str, Any]:
    """The arguments of YieldPanel's constructor."""
    for source in [] if macro is None else macro if isinstance(macro, list | tuple) else [macro]:
        parts = parts + macro_parts(source, options)
    curves = [part for part in parts if not part.yields.columns.empty]
    record = Record()
    for part in parts:
        if part not in curves:
            part.record = _about_macro(part)
        record.absorb(part.record)
    _check_columns_found(curves, options)
    yield_type, compounding = _quotation(curves, options, record)
    frequency = _frequency(curves, options, record)
    for part in curves:
        _put_at_frequency(part, frequency)

    yields = _joined([(part.source, part.yields) for part in curves]).sort_index(axis=1)
    if frequency in PERIOD_MONTHS and len(curves) > 1:
        yields = to_period_ends(yields, frequency)
    check_limit("dates", len(yields))
    check_limit("maturities", yields.shape[1])
    check_limit("cells", yields.size)
    series = [
        (part.source, part.macro if part in curves else _aligned(part, yields.index, frequency))
        for part in parts
    ]
    return {
        "yields": yields,
        "macro": _joined(series).reindex(yields.index),
        "frequency": frequency,
        "yield_type": yield_type,
        "compounding": compounding,
        "record": record,
    }


def _about_macro(part: Part) -> Record:
    """A macro table's record, under one topic so that it is not taken for the yields'."""
    details = [
        f"{topic}: {'; '.join(findings)}"
        for topic, findings in part.record.inferred.items()
        if topic not in ("delimiter", "date_column") and findings != ["utf-8"]
    ]
    summary = ", ".join([f"{part.source} is {part.frequency or 'irregular'}", *details])
    return Record({"macro": [summary]}, part.record.ignored)


def _check_columns_found(curves: list[Part], options: Options) -> None:
    found = {label for part in curves for label in part.labels}
    if absent := [label for label in options.columns or () if folded(label) not in found]:
        raise DataError(f"There is no column {listing(absent)}: correct {spell('columns')}.")


def _quotation(
    curves: list[Part], options: Options, record: Record
) -> tuple[YieldType, Compounding]:
    if {part.yield_type for part in curves} >= {"par", "discount"}:
        for part in curves:
            if part.yield_type == "discount":
                part.yields, part.yield_type = as_par_yields(part.yields, record), "par"
    yield_type: YieldType = _agreed("yield_type", curves, options, "zero", record)
    allowed = COMPOUNDINGS[yield_type]
    compounding: Compounding = _agreed("compounding", curves, options, allowed[0], record)
    if compounding not in allowed:
        raise DataError(
            f"{yield_type.capitalize()} yields do not have {compounding} compounding: "
            f"pass {spell('compounding', *allowed)}, or correct {spell('yield_type')}."
        )
    return yield_type, compounding


def _agreed(name: str, curves: list[Part], options: Options, default: str, record: Record) -> Any:
    """The convention that the user gives, or else the one that the sources state."""
    if (given := getattr(options, name)) is not None:
        return given
    stated = {value: part.source for part in curves if (value := getattr(part, name))}
    if len(stated) > 1:
        sources = " and ".join(f"{source} is {value}" for value, source in stated.items())
        raise DataError(
            f"The yields are not quoted alike, as {sources}: "
            f"read them apart, or pass {spell(name)} to take them all one way."
        )
    if not stated:
        record.note(name, f"{default}, by default, as the data do not say")
    return next(iter(stated), default)


def _frequency(curves: list[Part], options: Options, record: Record) -> Frequency:
    if options.frequency is not None:
        return options.frequency
    own: set[Frequency] = {part.frequency for part in curves if part.frequency}
    if own.isdisjoint(PERIOD_MONTHS):
        dates = np.unique(np.concatenate([part.yields.index for part in curves]))
        frequency = infer_frequency(pd.DatetimeIndex(dates)) or next(iter(own), None)
    else:
        frequency = "quarterly" if "quarterly" in own else "monthly"
    if frequency is None:
        raise DataError(
            f"Cannot tell the frequency of {curves[0].source} from the spacing of its dates: "
            f"pass {spell('frequency')} with one of {', '.join(CHOICES['frequency'])}."
        )
    record.note("frequency", f"{frequency}, from the dates")
    return frequency


def _put_at_frequency(part: Part, frequency: Frequency) -> None:
    finer = part.frequency is not None and STEP_YEARS[part.frequency] < STEP_YEARS[frequency]
    if frequency not in PERIOD_MONTHS:
        if finer:
            _check_one_date_a_period(part, frequency)
        return
    if finer:
        notify(f"Took {frequency} period-end values of the {part.frequency} {part.source}.")
    else:
        _check_one_date_a_period(part, frequency)
    part.yields = to_period_ends(part.yields, frequency)
    part.macro = to_period_ends(part.macro, frequency)


def _check_one_date_a_period(part: Part, frequency: Frequency) -> None:
    dates = part.yields.index
    repeats = np.flatnonzero(np.diff(period_numbers(dates, frequency)) == 0)
    if repeats.size:
        first, second = dates[repeats[0] : repeats[0] + 2]
        raise DataError(
            f"{first:%Y-%m-%d} and {second:%Y-%m-%d} in {part.source} fall in the same period of "
            f"{frequency} data: keep one, or pass {spell('frequency', 'daily')}."
        )


def _aligned(part: Part, dates: pd.DatetimeIndex, frequency: Frequency) -> pd.DataFrame:
    if part.frequency in ("monthly", "quarterly"):
        _check_one_date_a_period(part, part.frequency)
    aligned = align(part.macro, part.frequency, dates, frequency)
    if aligned.isna().all(axis=None):
        first, last = part.macro.index[[0, -1]]
        raise DataError(
            f"The series of {part.source} ({first:%Y-%m-%d} to {last:%Y-%m-%d}) have no value on "
            f"any date of the yields ({dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}): "
            "give them dates in common."
        )
    return aligned


def _joined(frames: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """Join frames on date. Where two give the same cell, they must agree."""
    if len(frames) == 1:
        return frames[0][1]
    dates = pd.DatetimeIndex(np.unique(np.concatenate([frame.index for _, frame in frames])))
    names = pd.Index(list(dict.fromkeys(name for _, frame in frames for name in frame.columns)))
    check_limit("cells", len(dates) * len(names))
    values = np.full((len(dates), len(names)), np.nan)
    for source, frame in frames:
        block = np.ix_(dates.get_indexer(frame.index), names.get_indexer(frame.columns))
        old, new = values[block], frame.to_numpy(dtype=float)
        if (conflict := np.abs(old - new) > 1e-9).any():
            row, column = np.argwhere(conflict)[0]
            name = frame.columns[column]
            what = f"series {name!r}" if isinstance(name, str) else f"maturity of {name:g} months"
            raise DataError(
                f"Duplicate {what} with conflicting values on {frame.index[row]:%Y-%m-%d}: "
                f"{new[row, column]:g} in {source}, but {old[row, column]:g} in an earlier table: "
                "keep one."
            )
        values[block] = np.where(np.isnan(old), new, old)
    return pd.DataFrame(values, dates, names)
