"""Numbers from cells, with either decimal mark, percent signs and the marks for missing."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from atsm_bayes.data.cells import folded
from atsm_bayes.data.options import DecimalMark

_MISSING = re.compile(
    r"[.:-]*|#?n[./]?[acd]\.?( n/a)?|#nv|nan|nat|<na>|null|none|missing|(bank )?holiday"
)
# No rate or index takes these values, whatever its units.
MISSING_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0)


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '\u2019][0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("", "", ", '\u2019"),
    "comma": str.maketrans(",", ".", ". '\u2019"),
}
_PLAIN = {
    "point": re.compile(r"-?[0-9]+(\.[0-9]+)?").fullmatch,
    "comma": re.compile(r"-?[0-9]+(,[0-9]+)?").fullmatch,
}


class PercentCell(float):
    """A workbook's number that is displayed with a percent sign, as it is displayed."""


class Numbers(NamedTuple):
    """A column as floats, with the cells that are text and those that have a percent sign."""

    values: np.ndarray
    unreadable: np.ndarray
    signed: np.ndarray


def read_number(cell: object, mark: DecimalMark) -> float | None:
    """A cell's number, NaN if it is missing, or None if it is anything else."""
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return None if math.isinf(cell) else float(cell)
    text = folded(cell)
    if _MISSING.fullmatch(text):
        return math.nan
    text = text.removesuffix("%").strip()
    if negative := re.fullmatch(r"\(([^-+]+?) ?%?\)|([^-+]+)-", text):
        text = "-" + (negative[1] or negative[2])
    if not _PATTERNS[mark].fullmatch(text):
        return None
    value = float(text.translate(_TO_PLAIN[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    values = (read_number(cell, "point"), read_number(cell, "comma"))
    return any(value is not None and not math.isnan(value) for value in values)


def read_numbers(cells: np.ndarray, mark: DecimalMark) -> Numbers:
    """Read a column."""
    signed = np.zeros(len(cells), dtype=bool)
    if cells.dtype.kind == "f":
        return Numbers(np.where(np.isinf(cells), np.nan, cells), np.isinf(cells), signed)
    if (plain := _plain_column(cells, mark)) is not None:
        return read_numbers(plain, mark)
    is_plain = _PLAIN[mark]
    values: list[float] = []
    for row, cell in enumerate(cells.tolist()):
        if type(cell) is float:
            values.append(cell)
        elif type(cell) is str and (not cell or is_plain(cell)):
            values.append(float(cell.replace(",", ".") or "nan"))
        else:
            value = read_number(cell, mark)
            values.append(math.inf if value is None else value)
            signed[row] = isinstance(cell, PercentCell) or "%" in folded(cell)
    return read_numbers(np.array(values, dtype=float), mark)._replace(signed=signed)


def _plain_column(cells: np.ndarray, mark: DecimalMark) -> np.ndarray | None:
    """A text column read in one go, if it has only digits, signs, blanks and NA."""
    if cells.dtype.kind != "T":
        return None
    texts = cells.tolist()
    joined = "\n".join(texts)
    if re.search(f"[^-0-9NA\n{'.' if mark == 'point' else ','}]", joined):
        return None
    if mark == "comma":
        texts = [text.replace(",", ".") for text in texts]
    try:
        return np.array([math.nan if text in ("", "NA") else float(text) for text in texts])
    except ValueError:
        return None


def holds_text(cells: np.ndarray) -> bool:
    """Whether a column is notes or flags, as opposed to numbers with some slips among them."""
    if cells.dtype.kind == "f":
        return False
    sample = spread([cell for cell in cells.tolist() if not isinstance(cell, str) or cell], 100)
    others = [cell for cell in sample if not is_number(cell)]
    return sum(read_number(cell, "point") is None for cell in others) > len(sample) - len(others)


def decimal_evidence(columns: Sequence[np.ndarray]) -> tuple[int, int, str | None]:
    """Counts of the cells that need a point and a comma, and one like 1,234 that takes either."""
    point = comma = 0
    doubtful: str | None = None
    texts_only = [cells for cells in columns if cells.dtype.kind != "f"]
    if all(c.dtype.kind == "T" and np.strings.find(c, ",").max() < 0 for c in texts_only):
        return point, comma, doubtful
    for cells in texts_only:
        texts = [cell for cell in cells.tolist() if isinstance(cell, str)]
        for cell in {*spread(texts, 50), *spread([text for text in texts if "," in text], 50)}:
            with_point, with_comma = read_number(cell, "point"), read_number(cell, "comma")
            point += with_comma is None and with_point is not None
            comma += with_point is None and with_comma is not None
            if "," in cell and None not in (with_point, with_comma):
                doubtful = min(doubtful or cell, cell)
    return point, comma, doubtful


def spread(cells: np.ndarray | list[str], count: int) -> list[Any]:
    """Up to `count` cells, taken evenly from first to last."""
    positions = np.linspace(0, len(cells) - 1, min(count, len(cells))).round().astype(int)
    return [cells[position] for position in positions]
