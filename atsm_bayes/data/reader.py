"""Read a panel from files as their publishers and users save them."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd

from atsm_bayes.data.options import (
    Compounding,
    DecimalMark,
    Frequency,
    MaturityUnit,
    Options,
    Units,
    YieldType,
)
from atsm_bayes.data.panel import YieldPanel
from atsm_bayes.data.reading.assemble import assemble
from atsm_bayes.data.reading.sources import file_parts
from atsm_bayes.data.surveys.attach import with_surveys
from atsm_bayes.data.surveys.sources import Described
from atsm_bayes.errors import DataError

type File = str | os.PathLike[str]


def read_yields(
    path: File | Sequence[File],
    *,
    macro: File | pd.DataFrame | Sequence[File | pd.DataFrame] | None = None,
    units: Units | None = None,
    yield_type: YieldType | None = None,
    compounding: Compounding | None = None,
    frequency: Frequency | None = None,
    maturity_unit: MaturityUnit | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, float | str] | None = None,
    date_column: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    surveys: Described | Sequence[Described] | None = None,
    averaged: bool | None = None,
) -> YieldPanel:
    """Read yields from a CSV, text, Excel or Parquet file, or from several joined on date.

    Whatever is left out is inferred, and `panel.inferred` says how. What is ambiguous raises
    `DataError`, naming the option that settles it. `YieldPanel.from_frame` describes the options
    other than these.

    Parameters
    ----------
    macro
        Files or frames of macro series, each at a frequency of its own.
    surveys
        Files or frames of forecasts: tidy, wide, or the Philadelphia Fed's workbooks. To say what
        one forecasts, give it as in `{"inflation": path}`.
    sheet
        The name of a workbook's sheet.
    encoding
        Of a text file, such as "cp1252".
    delimiter
        Of a text file: one character, "tab" or "space".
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
        sheet,
        encoding,
        delimiter,
        averaged,
    )
    paths = path if isinstance(path, list | tuple) else [path]
    if not paths:
        raise DataError("The list of files is empty: name at least one.")
    parts = [part for each in paths for part in file_parts(each, options)]
    return with_surveys(YieldPanel(**assemble(parts, macro, options)), surveys, dayfirst, decimal)
