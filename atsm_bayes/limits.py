"""The largest inputs and results that the library accepts. Each is well above real use."""

from typing import NamedTuple

from atsm_bayes.errors import AtsmError


class LimitError(AtsmError, ValueError):
    """An input or a result is larger than the library accepts."""


class Limit(NamedTuple):
    most: int
    what: str
    remedy: str


_SMALLER_FILE = "keep only the dates and series that you need"

LIMITS = {
    "file": Limit(500_000_000, "bytes in a file", _SMALLER_FILE),
    "workbook": Limit(1_000_000_000, "bytes in an unpacked workbook", "save the sheet as CSV"),
    "cells": Limit(60_000_000, "cells in a table", _SMALLER_FILE),
    "columns": Limit(20_000, "columns in a table", _SMALLER_FILE),
    "dates": Limit(200_000, "dates", "use a shorter span or a lower frequency"),
    "maturities": Limit(4_000, "maturities", "keep fewer of them"),
    "factors": Limit(10, "factors", "three to five describe a yield curve"),
    "horizon": Limit(1_200, "periods in the horizon", "choose a shorter one"),
    "result": Limit(
        500_000_000, "numbers in one result", "ask for fewer draws, dates, maturities or periods"
    ),
}


def check_limit(name: str, value: int) -> None:
    """Raise `LimitError` if `value` is past the limit called `name`."""
    most, what, remedy = LIMITS[name]
    if value > most:
        raise LimitError(f"Too many {what} ({value:,}, and the limit is {most:,}): {remedy}.")
