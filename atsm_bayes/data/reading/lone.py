"""A table of one yield, whose maturity is in a title, a series code or the file's name."""

import re

import numpy as np

from atsm_bayes.data.cells import folded, shortened
from atsm_bayes.data.dates import read_date
from atsm_bayes.data.options import Options
from atsm_bayes.data.reading.labels import (
    OTHER_SERIES,
    code_of,
    is_metadata,
    maturity_in,
    nature_in,
)
from atsm_bayes.data.reading.long import column_called
from atsm_bayes.data.reading.numerals import is_number, read_number, spread
from atsm_bayes.data.reading.table import Column, Table

_VALUE = re.compile(
    r"((obs.)?value|price|close|last( price)?|px.last|yield|rate|wert|zuletzt|dernier|[úu]ltimo)"
    r"( ?[(\[].*)?"
)
_OF_RATES = re.compile(
    r"yield|\brates?\b|bond|bill|treasur|gilt|\bbund|jgb|zero|spot|\bpar\b|rendite|zins|rendement"
)
_MOST_TITLES = 6


def lone_series(
    table: Table, columns: list[Column], options: Options
) -> tuple[Column, float] | None:
    """The column of yields and its maturity. The words that give it join its descriptions."""
    numeric = [c for c in columns if any(map(is_number, spread(c.cells, 100)))]
    named = [column for column in numeric if _VALUE.fullmatch(folded(column.label))]
    if options.value_column is not None:
        named = [column_called(options.value_column, numeric, table)]
    elif not named and len(numeric) == 1 and not OTHER_SERIES.search(folded(numeric[0].label)):
        named = numeric
    if len(named) != 1:
        return None
    titles = [note for note in table.notes if note and not is_metadata(note)][:_MOST_TITLES]
    stem = re.sub(r" ?\(\d+\)$", "", table.file_stem)  # as a browser names a second copy
    codes = [re.sub(r"(?i)^(series|mnemonic)[^:]*: *", "", text) for text in (*titles, stem)]
    for text in [*filter(code_of, codes), *titles, stem.replace("_", " ")]:
        if months := _months_of_yield(text):
            named[0].descriptions = [*named[0].descriptions, text]
            table.record.note("columns", f"the maturity from {shortened(text, 80)!r}")
            table.titled = True
            return named[0], months
    return None


def _months_of_yield(text: str) -> float | None:
    found = maturity_in(text)
    if found is None or (OTHER_SERIES.search(found.rest) and not nature_in([text])):
        return None
    # "us10y" is a yield, and "last 10 years" is not.
    terse = len(re.sub(r"[\W\d_]", "", found.rest)) <= 3
    return found.months if terse or _OF_RATES.search(found.rest) else None


def could_be_rates(column: Column) -> bool:
    """Whether a column's values are of the size of interest rates, and are no dates or counts."""
    cells = [cell for cell in spread(column.cells, 50) if is_number(cell) and not read_date(cell)]
    values = np.array([read_number(c, "point") or read_number(c, "comma") or 0 for c in cells])
    return bool(values.size and abs(np.median(values)) < 30 and (values % 1).any())
